//! Raft's ReadIndex in one exchange, for a group whose members are not changing.
//!
//! If a majority were all still in one term after a read began, then no later leader had committed anything by then. So
//! the read needs only what the leader of that term had made known. A follower of three voters is such a majority with
//! its leader, where openraft would have the leader ask the others in turn.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};

use super::Replica;
use crate::entry::{EntryId, Term};
use crate::ids::Seat;
use crate::link::Lane;
use crate::message::{Answer, Ask, Outcome, Request};

/// What a replica stands by.
#[derive(Serialize, Deserialize)]
pub struct Attestation {
    seat: Seat,
    term: Term,
    /// The entry that named the members, which is the last of its kind in the log.
    roster: EntryId,
    /// From the leader: an index that covers all that any replica has applied.
    index: Option<u64>,
}

impl Replica {
    pub(super) fn attest(&self) -> Option<Attestation> {
        let (term, roster, applied) = self.book.if_steady(|it| Some((it.ballot?.term, it.roster.0?, it.applied?)))?;
        let leads = applied.term == term && self.term() == Some(term);
        let index = leads.then(|| applied.index.max(self.outlet.last_announced()));
        Some(Attestation { seat: self.book.seat, term, roster, index })
    }

    /// An index that covers all that has been committed; or `None`, and then Raft must be asked.
    pub(super) async fn attested_index(&self) -> Option<u64> {
        let (own, peers) = (self.attest()?, &self.outlet.site.peers);
        let voters = self.book.if_steady(|it| match &it.roster.1.voters[..] {
            [voters] if it.roster.0 == Some(own.roster) => Some(Vec::from_iter(voters.iter().copied())),
            _ => None,
        })?;
        let (mut lacking, mut index) = (voters.len() / 2 + 1 - usize::from(voters.contains(&own.seat)), own.index);
        let leader_will_do = lacking == 1 && index.is_none();
        let witnesses = voters.iter().filter(|&&seat| seat != own.seat && (!leader_will_do || seat == own.term.leader));
        let request = &Request::Ask(self.book.group, Ask::Attest);
        let mut answers: FuturesUnordered<_> =
            witnesses.map(|seat| peers.call::<Outcome>(seat.node, Lane::Raft, request)).collect();
        while lacking > 0 || index.is_none() {
            if let Ok(Ok(Answer::Attestation(other))) = answers.next().await?
                && (other.term, other.roster) == (own.term, own.roster)
                && voters.contains(&other.seat)
            {
                (lacking, index) = (lacking.saturating_sub(1), index.or(other.index));
            }
        }
        index
    }
}
