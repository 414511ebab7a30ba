//! Conversions between openraft's types and those that are stored and sent.

use openraft::{EntryPayload, Vote as RaftVote};

use super::config::{Leader, LogId, RaftEntry, RaftMembership, Snapshot, SnapshotMeta, StoredMembership};
use crate::entry::{Entry, EntryId, Membership, Payload, Proposal, Term, Vote};
use crate::message::SnapshotContent;

macro_rules! both_ways {
    ($($ours:ty, $theirs:ty: |$a:ident| $to_theirs:expr, |$b:ident| $to_ours:expr;)*) => {$(
        impl From<$ours> for $theirs {
            fn from($a: $ours) -> Self {
                $to_theirs
            }
        }

        impl From<$theirs> for $ours {
            fn from($b: $theirs) -> Self {
                $to_ours
            }
        }
    )*};
}

both_ways! {
    Term, Leader:
        |term| Self { term: term.number, node_id: term.leader },
        |id| Self { number: id.term, leader: id.node_id };
    Vote, RaftVote<Leader>:
        |vote| Self { leader_id: vote.term.into(), committed: vote.is_committed },
        |vote| Self { term: vote.leader_id.into(), is_committed: vote.committed };
    EntryId, LogId:
        |id| Self::new(id.term.into(), id.index),
        |id| Self { term: id.leader_id.into(), index: id.index };
    Membership, RaftMembership:
        |membership| Self::new_with_defaults(membership.voters, membership.members),
        |membership| Self::from(&membership);
    Entry, RaftEntry:
        |entry| Self {
            log_id: entry.id.into(),
            payload: match entry.payload {
                Payload::Blank => EntryPayload::Blank,
                Payload::Op(op) => EntryPayload::Normal(Proposal(op, entry.time)),
                Payload::Membership(membership) => EntryPayload::Membership(membership.into()),
            },
        },
        |entry| Self {
            id: entry.log_id.into(),
            time: if let EntryPayload::Normal(Proposal(_, time)) = entry.payload { time } else { None },
            payload: match entry.payload {
                EntryPayload::Blank => Payload::Blank,
                EntryPayload::Normal(Proposal(op, _)) => Payload::Op(op),
                EntryPayload::Membership(membership) => Payload::Membership(membership.into()),
            },
        };
}

impl From<&RaftMembership> for Membership {
    fn from(membership: &RaftMembership) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            members: membership.nodes().map(|(&replica_id, _)| replica_id).collect(),
        }
    }
}

pub fn stored_membership((id, membership): (Option<EntryId>, Membership)) -> StoredMembership {
    StoredMembership::new(id.map(Into::into), membership.into())
}

pub fn membership_with_id(stored: &StoredMembership) -> (Option<EntryId>, Membership) {
    (stored.log_id().map(Into::into), stored.membership().into())
}

pub fn snapshot(
    applied: Option<EntryId>,
    membership: (Option<EntryId>, Membership),
    content: SnapshotContent,
) -> Snapshot {
    let meta = SnapshotMeta { last_log_id: applied.map(Into::into), last_membership: stored_membership(membership) };
    Snapshot { meta, snapshot: content }
}
