//! Read leases: which learners may be serving reads at `ONE` without asking the leader, so that a write at `ALL` must
//! wait for them.
//!
//! The group's own log decides, since two nodes' copies of the layout can differ. A mirror has a lease for
//! [`READ_LEASE`] from the start of a ReadIndex round, if the membership that it has then applied grants it one. So a
//! mirror that is added after a write has that write, and one that is removed loses its lease within [`READ_LEASE`] of
//! any voter's applying that.

use std::time::Duration;

use tokio::time::Instant;

use crate::entry::Membership;
use crate::ids::ReplicaId;

pub const READ_LEASE: Duration = Duration::from_millis(500);

/// The learners to which earlier memberships granted leases, each with the time at which its lease runs out.
#[derive(Default)]
pub struct ExpiringLeases(Vec<(ReplicaId, Instant)>);

impl ExpiringLeases {
    /// Records that one membership has replaced another.
    pub fn replace(&mut self, old: &Membership, new: &Membership, now: Instant) {
        self.0.retain(|&(_, end)| end > now);
        self.0
            .extend(old.read_lease_holders().filter(|&id| !new.grants_read_lease(id)).map(|id| (id, now + READ_LEASE)));
    }

    /// The learners whose old leases have not run out, and those to which the current membership grants one.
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
    fn a_replaced_mirror_is_waited_for_until_its_lease_has_run_out() {
        let (old, new, now, mut expiring) =
            (membership(3, 8), membership(3, 9), Instant::now(), ExpiringLeases::default());
        assert_eq!(expiring.holders(&old, now), [replica_id(8)]);
        expiring.replace(&old, &new, now);
        expiring.replace(&new, &new, now + READ_LEASE / 2);
        assert_eq!(expiring.holders(&new, now + READ_LEASE / 2), [replica_id(8), replica_id(9)]);
        assert_eq!(expiring.holders(&new, now + READ_LEASE), [replica_id(9)]);
    }

    #[test]
    fn with_two_voters_a_mirror_is_waited_for_only_while_an_earlier_lease_lasts() {
        let (three, two, now, mut expiring) =
            (membership(3, 8), membership(2, 8), Instant::now(), ExpiringLeases::default());
        expiring.replace(&three, &two, now);
        assert_eq!(expiring.holders(&two, now), [replica_id(8)]);
        assert_eq!(expiring.holders(&two, now + READ_LEASE), []);
    }
}
