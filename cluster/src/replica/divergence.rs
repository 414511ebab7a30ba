//! Notices that some node has lost entries which it had synced.
//!
//! Raft rules that out, and does not look for it. It happens when a node is started on an earlier copy of its files, or
//! when a disk reports syncs that it has not made. Replicas could then disagree for ever, so the node that finds its
//! log at odds with its leader's stops, and the operator decides whose data to keep.

use crate::entry::{EntryId, Vote};
use crate::node_store::HardState;

/// How a follower's log differs from what Raft guarantees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Divergence {
    #[error(
        "it has lost entries that it had acknowledged, so this node's files are from an earlier time, or its disk does \
         not keep what is synced; start it on its latest files, or on empty directories to replace it"
    )]
    Reverted,
    #[error(
        "it has applied writes that its leader lacks, so another node has lost what it had synced; to keep those writes, \
         stop the other nodes and run `terrace admin removenode --force` here; to give them up, start this node on empty \
         directories"
    )]
    Forked,
}

/// Compares a follower's state with a leader's message: the last entry that the follower has `acknowledged` to that
/// leader, and any entries that are `known` to be in the leader's log.
pub fn find(
    own: &HardState,
    leader: Vote,
    acknowledged: Option<EntryId>,
    mut known: impl Iterator<Item = EntryId>,
) -> Option<Divergence> {
    // A leader that has been replaced may have any entries, and its successor may have removed some of the follower's.
    let latest = own.vote.map(|vote| vote.term).max(own.applied.map(|applied| applied.term));
    if Some(leader.term) < latest {
        return None;
    } else if own.last < acknowledged {
        return Some(Divergence::Reverted);
    }
    // Within one log, terms never fall as indexes rise.
    let applied = own.applied?;
    let excludes_applied = |id: EntryId| {
        id.index <= applied.index && id.term > applied.term || id.index >= applied.index && id.term < applied.term
    };
    known.any(excludes_applied).then_some(Divergence::Forked)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::entry::Term;

    fn id(number: u64, index: u64) -> EntryId {
        EntryId { term: Term { number, ..Term::default() }, index }
    }

    /// The follower has voted in term 3, has applied entry 10 of term 2, and has two more.
    fn check(leader: u64, acknowledged: Option<EntryId>, known: EntryId) -> Option<Divergence> {
        let vote = |number| Vote { term: id(number, 0).term, is_committed: true };
        let (applied, last) = (Some(id(2, 10)), Some(id(2, 12)));
        let own = HardState { vote: Some(vote(3)), applied, last, ..HardState::default() };
        find(&own, vote(leader), acknowledged, [known].into_iter())
    }

    #[test]
    fn a_leader_may_replace_only_what_is_not_applied() {
        for fits in [id(1, 9), id(2, 3), id(2, 10), id(2, 40), id(3, 11)] {
            assert_eq!(check(3, Some(id(2, 12)), fits), None, "{fits:?}");
        }
        for forks in [id(3, 10), id(3, 4), id(1, 10), id(1, 11)] {
            assert_eq!(check(3, None, forks), Some(Divergence::Forked), "{forks:?}");
            assert_eq!(check(2, None, forks), None, "{forks:?} from a replaced leader");
        }
    }

    #[test]
    fn a_log_never_ends_before_what_its_leader_was_told() {
        assert_eq!(check(3, Some(id(3, 11)), id(2, 10)), Some(Divergence::Reverted));
        assert_eq!(check(4, Some(id(4, 13)), id(2, 10)), Some(Divergence::Reverted));
        assert_eq!(check(2, Some(id(2, 13)), id(2, 10)), None);
    }
}
