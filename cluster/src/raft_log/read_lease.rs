//! Which learners may be serving reads at `ONE` as they are, so that a write at `ALL` must wait for them.
//!
//! The group's own log decides, since two nodes' copies of the layout can differ. A mirror is trusted for a [`TRUST`] from
//! the start of a round, if the roster that it has then applied trusts it. So one that is added after a write has that
//! write, and one that is removed loses its trust within a [`TRUST`] of any voter's applying that.

use std::time::{Duration, Instant};

use crate::entry::Membership;
use crate::ids::ReplicaId;

pub const READ_LEASE: Duration = Duration::from_millis(500);

impl Membership {
    /// With fewer than three voters every write reaches all of them and would have to wait, so there no learner is trusted.
    pub fn grants_read_lease(&self, replica_id: ReplicaId) -> bool {
        self.members.contains(&replica_id)
            && !self.has_voter(replica_id)
            && self.voters.iter().all(|voters| voters.len() > 2)
    }

    fn read_lease_holders(&self) -> impl Iterator<Item = ReplicaId> {
        self.members.iter().copied().filter(|&replica_id| self.grants_read_lease(replica_id))
    }
}

/// The learners that earlier rosters trusted, each with when that runs out.
#[derive(Default)]
pub struct ExpiringLeases(Vec<(ReplicaId, Instant)>);

impl ExpiringLeases {
    /// Takes note that one roster has replaced another.
    pub fn replace(&mut self, old: &Membership, new: &Membership, now: Instant) {
        self.0.retain(|&(_, end)| end > now);
        self.0.extend(
            old.read_lease_holders()
                .filter(|&replica_id| !new.grants_read_lease(replica_id))
                .map(|replica_id| (replica_id, now + READ_LEASE)),
        );
    }

    /// Those whose trust has not run out, and those that the current roster trusts.
    pub fn holders(&self, membership: &Membership, now: Instant) -> Vec<ReplicaId> {
        self.0
            .iter()
            .filter(|&&(_, end)| end > now)
            .map(|&(replica_id, _)| replica_id)
            .chain(membership.read_lease_holders())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::NodeId;

    fn replica_id(node: u32) -> ReplicaId {
        ReplicaId { node: NodeId(node), epoch: 1 }
    }

    fn membership(voters: u32, learner: u32) -> Membership {
        let mut membership = Membership::of(&Vec::from_iter((1..=voters).map(replica_id)));
        membership.members.insert(replica_id(learner));
        membership
    }

    #[test]
    fn a_replaced_mirror_is_waited_for_until_its_trust_has_run_out() {
        let (old, new, now, mut expiring) =
            (membership(3, 8), membership(3, 9), Instant::now(), ExpiringLeases::default());
        assert_eq!(expiring.holders(&old, now), [replica_id(8)]);
        expiring.replace(&old, &new, now);
        expiring.replace(&new, &new, now + READ_LEASE / 2);
        assert_eq!(expiring.holders(&new, now + READ_LEASE / 2), [replica_id(8), replica_id(9)]);
        assert_eq!(expiring.holders(&new, now + READ_LEASE), [replica_id(9)]);
    }

    #[test]
    fn with_two_voters_a_mirror_is_waited_for_only_while_earlier_trust_lasts() {
        let (three, two, now, mut expiring) =
            (membership(3, 8), membership(2, 8), Instant::now(), ExpiringLeases::default());
        expiring.replace(&three, &two, now);
        assert_eq!(expiring.holders(&two, now), [replica_id(8)]);
        assert_eq!(expiring.holders(&two, now + READ_LEASE), []);
    }
}
