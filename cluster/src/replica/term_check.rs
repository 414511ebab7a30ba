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
use crate::ids::ReplicaId;
use crate::message::{ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::net::ConnectionKind;

/// What a replica stands by.
#[derive(Serialize, Deserialize)]
pub struct TermConfirmation {
    replica_id: ReplicaId,
    term: Term,
    /// The entry that named the members, which is the last of its kind in the log.
    membership: EntryId,
    /// From the leader: an index that covers all that any replica has applied.
    index: Option<u64>,
}

impl Replica {
    pub(super) fn attest(&self) -> Option<TermConfirmation> {
        let (term, membership, applied) =
            self.log.if_membership_stable(|it| Some((it.vote?.term, it.membership.0?, it.applied?)))?;
        let leads = applied.term == term && self.term() == Some(term);
        let index = leads.then(|| applied.index.max(self.transport.last_announced()));
        Some(TermConfirmation { replica_id: self.log.replica_id, term, membership, index })
    }

    /// An index that covers all that has been committed; or `None`, and then Raft must be asked.
    pub(super) async fn attested_index(&self) -> Option<u64> {
        let (own, peers) = (self.attest()?, &self.transport.context.peers);
        let voters = self.log.if_membership_stable(|it| match &it.membership.1.voters[..] {
            [voters] if it.membership.0 == Some(own.membership) => Some(Vec::from_iter(voters.iter().copied())),
            _ => None,
        })?;
        let (mut lacking, mut index) =
            (voters.len() / 2 + 1 - usize::from(voters.contains(&own.replica_id)), own.index);
        let leader_will_do = lacking == 1 && index.is_none();
        let witnesses = voters
            .iter()
            .filter(|&&replica_id| replica_id != own.replica_id && (!leader_will_do || replica_id == own.term.leader));
        let request = &Request::Replica(self.log.group, ReplicaRequest::ConfirmTerm);
        let mut answers: FuturesUnordered<_> = witnesses
            .map(|replica_id| peers.call::<ReplicaResult>(replica_id.node, ConnectionKind::Raft, request))
            .collect();
        while lacking > 0 || index.is_none() {
            if let Ok(Ok(ReplicaResponse::TermConfirmation(other))) = answers.next().await?
                && (other.term, other.membership) == (own.term, own.membership)
                && voters.contains(&other.replica_id)
            {
                (lacking, index) = (lacking.saturating_sub(1), index.or(other.index));
            }
        }
        index
    }
}
