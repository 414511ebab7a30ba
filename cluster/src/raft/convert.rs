//! Between openraft's types and those that are stored and sent.

use openraft::{EntryPayload, Vote};

use super::{Leader, LogId, Membership, RaftEntry, Snapshot, SnapshotMeta, StoredMembership};
use crate::entry::{Ballot, Entry, EntryId, Payload, Roster, Term};
use crate::message::Image;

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
    Ballot, Vote<Leader>:
        |ballot| Self { leader_id: ballot.term.into(), committed: ballot.is_won },
        |vote| Self { term: vote.leader_id.into(), is_won: vote.committed };
    EntryId, LogId:
        |id| Self::new(id.term.into(), id.index),
        |id| Self { term: id.leader_id.into(), index: id.index };
    Roster, Membership:
        |roster| Self::new_with_defaults(roster.voters, roster.members),
        |membership| Self::from(&membership);
    Entry, RaftEntry:
        |entry| Self {
            log_id: entry.id.into(),
            payload: match entry.payload {
                Payload::Blank => EntryPayload::Blank,
                Payload::Op(op) => EntryPayload::Normal(op),
                Payload::Roster(roster) => EntryPayload::Membership(roster.into()),
            },
        },
        |entry| Self {
            id: entry.log_id.into(),
            payload: match entry.payload {
                EntryPayload::Blank => Payload::Blank,
                EntryPayload::Normal(op) => Payload::Op(op),
                EntryPayload::Membership(membership) => Payload::Roster(membership.into()),
            },
        };
}

impl From<&Membership> for Roster {
    fn from(membership: &Membership) -> Self {
        Self {
            voters: membership.get_joint_config().clone(),
            members: membership.nodes().map(|(&seat, _)| seat).collect(),
        }
    }
}

pub fn stored_membership((id, roster): (Option<EntryId>, Roster)) -> StoredMembership {
    StoredMembership::new(id.map(Into::into), roster.into())
}

pub fn named_roster(stored: &StoredMembership) -> (Option<EntryId>, Roster) {
    (stored.log_id().map(Into::into), stored.membership().into())
}

pub fn snapshot(applied: Option<EntryId>, roster: (Option<EntryId>, Roster), image: Image) -> Snapshot {
    let meta = SnapshotMeta { last_log_id: applied.map(Into::into), last_membership: stored_membership(roster) };
    Snapshot { meta, snapshot: image }
}
