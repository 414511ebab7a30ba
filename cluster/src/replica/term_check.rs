//! Raft's ReadIndex in one exchange, for a group whose members are not changing.
//!
//! If a majority were all still in one term after a read began, then no later leader had committed anything by then. So
//! the read needs only what the leader of that term had announced. A follower of three voters is such a majority with
//! its leader, where openraft would have the leader ask the others in turn.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;

use crate::ids::ReplicaId;
use crate::message::{ReplicaRequest, ReplicaResponse, ReplicaResult, Request, TermConfirmation};
use crate::net::ConnectionKind;
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;

/// The voters that a majority does not need are asked only after this long.
const SPARE_DELAY: Duration = Duration::from_millis(5);

/// This replica's term and membership, unless the membership is changing.
pub fn confirm(log: &RaftLog, raft: &RaftNode) -> Option<TermConfirmation> {
    raft.touch();
    let (term, membership, applied) =
        log.if_membership_stable(|it| Some((it.vote?.term, it.membership.0?, it.applied?)))?;
    let leads = applied.term == term && raft.leader_term() == Some(term);
    let index = leads.then(|| applied.index.max(raft.transport.announced_commit()));
    Some(TermConfirmation { replica_id: log.replica_id, term, membership, index })
}

/// An index that covers all committed entries, if a majority confirms this replica's term. Otherwise Raft must be
/// asked.
pub async fn read_index(log: &RaftLog, raft: &RaftNode) -> Option<u64> {
    let (own, peers) = (confirm(log, raft)?, &*raft.transport.peers);
    let voters = log.if_membership_stable(|it| match &it.membership.1.voters[..] {
        [voters] if it.membership.0 == Some(own.membership) => Some(Vec::from_iter(voters.iter().copied())),
        _ => None,
    })?;
    let (mut needed, mut index) = (voters.len() / 2 + 1 - usize::from(voters.contains(&own.replica_id)), own.index);
    let leader_suffices = needed == 1 && index.is_none();
    let mut others: Vec<_> = voters
        .iter()
        .copied()
        .filter(|&id| id != own.replica_id && (!leader_suffices || id == own.term.leader))
        .collect();
    // All groups of a node start with the same others, so that their messages share packets.
    others.sort_by_key(|id| (index.is_none() && *id != own.term.leader, !peers.is_up(id.node), id.node < peers.own_id));
    let (request, first) =
        (&Request::Replica(log.group, ReplicaRequest::ConfirmTerm), needed.max(index.is_none().into()));
    let ask = |(position, id): (usize, ReplicaId)| async move {
        if position >= first {
            sleep(SPARE_DELAY).await;
        }
        peers.call::<ReplicaResult>(id.node, ConnectionKind::Raft, request).await
    };
    let mut responses: FuturesUnordered<_> = others.into_iter().enumerate().map(ask).collect();
    while needed > 0 || index.is_none() {
        if let Ok(Ok(ReplicaResponse::TermConfirmation(other))) = responses.next().await?
            && (other.term, other.membership) == (own.term, own.membership)
            && voters.contains(&other.replica_id)
        {
            (needed, index) = (needed.saturating_sub(1), index.or(other.index));
        }
    }
    index
}
