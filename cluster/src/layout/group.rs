//! The replicas of one Raft group, and how far they are from where they belong.

use serde::{Deserialize, Serialize};

use crate::ids::{NodeId, ReplicaId};

/// The replicas of a Raft group. The group's own log has the last word on who votes, and on its depth.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// The voters that the group started with, empty. All other replicas are split off another, or are sent a snapshot.
    pub initial_voters: Vec<ReplicaId>,
    pub initial_depth: u8,
    /// How often the group's slice has been halved.
    pub depth: u8,
    /// The replicas that should vote, with the preferred leader first.
    pub target_voters: Vec<ReplicaId>,
    /// The replicas that should get the log without a vote: the mirrors of a slice, or all other nodes for the metadata
    /// group.
    pub learners: Vec<ReplicaId>,
    /// The last of the learners, if it is a new mirror that takes no reads until hints have warmed it.
    pub warming: Option<ReplicaId>,
    /// The epoch in which `target_voters` last got other members.
    pub target_epoch: u32,
    /// The voters when the group was last settled. They have all the data.
    pub settled_voters: Vec<ReplicaId>,
    /// Every replica that runs: those above, and any that was a target in between, since it may have become a voter.
    pub replicas: Vec<ReplicaId>,
}

impl Group {
    pub fn replica_on(&self, node: NodeId) -> Option<ReplicaId> {
        self.replicas.iter().copied().find(|id| id.node == node)
    }

    /// The mirror that takes the slice's reads.
    #[inline]
    pub fn mirror(&self) -> Option<ReplicaId> {
        self.learners.first().copied().filter(|&first| Some(first) != self.warming)
    }

    /// Whether the group's voters are where they belong, and it has no replica that it does not need.
    pub fn is_settled(&self) -> bool {
        let is_needed = |id| self.target_voters.contains(id) || self.learners.contains(id);
        self.settled_voters == self.target_voters && self.replicas.iter().all(is_needed)
    }

    /// Whether the nodes that pass the test have a majority of the settled voters.
    pub fn has_majority(&self, test: impl Fn(NodeId) -> bool) -> bool {
        2 * self.settled_voters.iter().filter(|id| test(id.node)).count() > self.settled_voters.len()
    }

    /// The replicas that may vote, in the order in which they should lead. Some come more than once.
    pub fn candidates(&self) -> impl Iterator<Item = ReplicaId> + Clone {
        let staying = self.target_voters.iter().filter(|id| self.settled_voters.contains(id));
        staying.chain(&self.settled_voters).chain(&self.target_voters).copied()
    }

    /// Makes these nodes the targets. With `stays`, a new mirror is warmed first, and the old one serves meanwhile if its
    /// node passes that test.
    pub(super) fn set_target(
        &mut self,
        (voters, learners): (&[NodeId], &[NodeId]),
        epoch: u32,
        stays: Option<&dyn Fn(NodeId) -> bool>,
    ) {
        let replica_id = |&node| self.replica_on(node).unwrap_or(ReplicaId { node, epoch });
        let (target_voters, mut learners): (Vec<_>, Vec<_>) =
            (voters.iter().map(replica_id).collect(), learners.iter().map(replica_id).collect());
        let has_same_voters = target_voters.len() == self.target_voters.len()
            && target_voters.iter().all(|id| self.target_voters.contains(id));
        let (is_new, stays_settled) = (self.settled_voters.is_empty(), has_same_voters && self.is_settled());
        if !has_same_voters {
            self.target_epoch = epoch;
        }
        let old_mirror = self.mirror();
        self.warming = learners.first().copied().filter(|&new| stays.is_some() && !is_new && Some(new) != old_mirror);
        if let Some((old, _)) = old_mirror.zip(stays).filter(|(old, stays)| self.warming.is_some() && stays(old.node)) {
            learners.insert(0, old);
        }
        let added: Vec<_> = target_voters.iter().chain(&learners).filter(|id| !self.replicas.contains(id)).collect();
        self.replicas.extend(added);
        (self.target_voters, self.learners) = (target_voters, learners);
        if is_new {
            (self.initial_voters, self.initial_depth) = (self.target_voters.clone(), self.depth);
        }
        if is_new || stays_settled {
            self.settle();
        }
    }

    pub(super) fn settle(&mut self) {
        self.settled_voters = self.target_voters.clone();
        self.replicas = [&self.target_voters[..], &self.learners].concat();
    }

    /// Removes the mirrors that fail the test.
    pub(super) fn retain_mirrors(&mut self, keep: impl Fn(ReplicaId) -> bool) {
        self.replicas.retain(|&id| keep(id) || !self.learners.contains(&id));
        self.learners.retain(|&id| keep(id));
        self.warming = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes<const N: usize>(ids: [u32; N]) -> [NodeId; N] {
        ids.map(NodeId)
    }

    fn aim(group: &mut Group, voters: [u32; 2], epoch: u32) {
        group.set_target((&nodes(voters), &[]), epoch, None);
    }

    #[test]
    fn a_replica_stays_until_its_group_has_settled_without_it() {
        let mut group = Group::default();
        [([1, 2], 1), ([1, 3], 2), ([1, 4], 3)].into_iter().for_each(|(voters, epoch)| aim(&mut group, voters, epoch));
        assert_eq!(group.replicas.iter().map(|id| id.node).collect::<Vec<_>>(), nodes([1, 2, 3, 4]));
        assert_eq!((group.target_epoch, group.is_settled(), &group.settled_voters), (3, false, &group.initial_voters));

        group.settle();
        aim(&mut group, [2, 1], 4);
        assert_eq!(
            group.target_voters,
            [ReplicaId { node: NodeId(2), epoch: 4 }, ReplicaId { node: NodeId(1), epoch: 1 }]
        );
    }

    #[test]
    fn another_preferred_leader_moves_nothing() {
        let mut group = Group::default();
        aim(&mut group, [1, 2], 1);
        aim(&mut group, [2, 1], 2);
        assert!(group.is_settled());
    }

    #[test]
    fn the_old_mirror_serves_while_the_new_one_is_warmed_unless_its_node_is_gone() {
        let mut group = Group::default();
        let mut mirror_on = |node, epoch, stays| {
            group.set_target((&nodes([1]), &nodes([node])), epoch, Some(&|_| stays));
            [group.mirror(), group.warming].map(|id| id.map(|id| id.node.0))
        };
        assert_eq!(mirror_on(7, 1, true), [Some(7), None]);
        assert_eq!(mirror_on(8, 2, true), [Some(7), Some(8)]);
        assert_eq!(mirror_on(7, 3, true), [Some(7), None]);
        assert_eq!(mirror_on(9, 4, false), [None, Some(9)]);
    }
}
