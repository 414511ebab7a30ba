//! openraft's network: turns its RPCs into messages, and received messages back into calls of Raft.
//!
//! Every call has the deadline that openraft gives it. One that carries entries also gets the time to send and sync
//! them: openraft's deadline is that of a heartbeat, and a large entry would be sent again for ever.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, Vote as RaftVote};

use super::config::{Leader, Snapshot, Types};
use super::state_machine::StateMachine;
use super::{SnapshotSender, Transport, convert};
use crate::entry::{Entry, Vote};
use crate::ids::ReplicaId;
use crate::message::{RaftRequest, RaftResponse, SnapshotContent};
use crate::net::ConnectionKind;

pub type Raft = openraft::Raft<Types, StateMachine>;

/// How long a follower may take to sync entries.
const SYNC_TIME: Duration = Duration::from_secs(5);
/// The slowest link that entries are given time for.
const BYTES_PER_SECOND: f64 = 256e3;

/// Makes a replica's client for each other member.
pub struct NetworkFactory {
    pub transport: Arc<Transport>,
    pub snapshots: Arc<SnapshotSender>,
}

pub struct Client {
    transport: Arc<Transport>,
    snapshots: Arc<SnapshotSender>,
    to: ReplicaId,
}

impl RaftNetworkFactory<Types> for NetworkFactory {
    type Network = Client;

    async fn new_client(&mut self, to: ReplicaId, _: &EmptyNode) -> Client {
        Client { transport: self.transport.clone(), snapshots: self.snapshots.clone(), to }
    }
}

fn unreachable<E: From<Unreachable<Types>>>() -> E {
    Unreachable::from_string("no answer").into()
}

impl Client {
    async fn request_vote(
        &self,
        request: VoteRequest<Types>,
        is_pre_vote: bool,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (request.vote.into(), request.last_log_id.map(Into::into));
        let message = RaftRequest::Vote {
            vote,
            last,
            is_pre_vote,
            transfer_from: request.leadership_transfer_from.map(Into::into),
        };
        match self.transport.send(self.to, ConnectionKind::Raft, message, option.soft_ttl()).await {
            Some(RaftResponse::Voted { vote, is_granted, last }) => {
                Ok(VoteResponse::new(RaftVote::from(vote), last.map(Into::into), is_granted))
            }
            _ => Err(unreachable()),
        }
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = SnapshotContent;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let vote = Vote::from(request.vote);
        let entries: Vec<Entry> = request.entries.into_iter().map(Into::into).collect();
        let (last, bytes) = (entries.last().map(|last| last.id), entries.iter().map(Entry::size).sum::<usize>());
        let extra =
            last.map_or(Duration::ZERO, |_| SYNC_TIME + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND));
        let message = RaftRequest::Append {
            vote,
            previous: request.prev_log_id.map(Into::into),
            entries,
            committed: request.leader_commit.map(Into::into),
            acknowledged: self.transport.acknowledged(vote.term, self.to),
        };
        match self.transport.send(self.to, ConnectionKind::Raft, message, option.soft_ttl() + extra).await {
            Some(RaftResponse::Done) => {
                if last.is_some() {
                    self.transport.set_acknowledged(vote.term, self.to, last);
                }
                Ok(Ok(last.map(Into::into).or(request.prev_log_id)))
            }
            Some(RaftResponse::AppendedUpTo(id)) => Ok(Ok(id.map(Into::into))),
            // Only a request that names a previous entry can conflict.
            Some(RaftResponse::Conflict) => request
                .prev_log_id
                .map(|log_id| Err(AppendError::Conflict { log_id, hint: None }))
                .ok_or_else(unreachable),
            Some(RaftResponse::CurrentVote(vote)) => Ok(Err(AppendError::HigherVote(vote.into()))),
            _ => Err(unreachable()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false, option).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true, option).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) = ((*request.from_leader()).into(), request.last_log_id().map(|&id| id.into()));
        let message = RaftRequest::TransferLeader { vote, to: *request.to_node_id(), last };
        self.transport
            .send(self.to, ConnectionKind::Raft, message, option.soft_ttl())
            .await
            .map(|_| Ok(()))
            .ok_or_else(unreachable)
    }

    async fn full_snapshot(
        &mut self,
        vote: RaftVote<Leader>,
        Snapshot { meta, snapshot }: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (applied, membership) =
            (meta.last_log_id.map(Into::into), convert::membership_with_id(&meta.last_membership));
        let (vote, limit) = (Vote::from(vote), option.soft_ttl());
        // To install the snapshot, the follower may drop entries that it has acknowledged.
        self.transport.set_acknowledged(vote.term, self.to, None);
        let send = self.snapshots.send(self.to, (vote, applied, membership), snapshot, limit);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = send => match response {
                Some(RaftResponse::CurrentVote(theirs)) => {
                    self.transport.set_acknowledged(vote.term, self.to, applied.filter(|_| theirs == vote));
                    Ok(SnapshotResponse::new(theirs.into()))
                }
                _ => Err(unreachable()),
            },
        }
    }
}

/// Hands Raft a message. There is no response if Raft has stopped, or if the message is not for Raft.
pub async fn deliver(raft: &Raft, message: RaftRequest) -> Option<RaftResponse> {
    Some(match message {
        RaftRequest::Append { vote, previous, entries, committed, .. } => {
            let request = AppendEntriesRequest::<Types> {
                vote: vote.into(),
                prev_log_id: previous.map(Into::into),
                entries: entries.into_iter().map(Into::into).collect(),
                leader_commit: committed.map(Into::into),
            };
            let last = request.entries.last().map(|entry| entry.log_id).or(request.prev_log_id);
            match raft.append_entries(request).await.ok()? {
                Ok(matched) if matched == last => RaftResponse::Done,
                Ok(matched) => RaftResponse::AppendedUpTo(matched.map(Into::into)),
                Err(AppendError::Conflict { .. }) => RaftResponse::Conflict,
                Err(AppendError::HigherVote(vote)) => RaftResponse::CurrentVote(vote.into()),
            }
        }
        RaftRequest::Vote { vote, last, is_pre_vote, transfer_from } => {
            let request = VoteRequest {
                vote: vote.into(),
                last_log_id: last.map(Into::into),
                leadership_transfer_from: transfer_from.map(Into::into),
            };
            let response =
                if is_pre_vote { Box::pin(raft.pre_vote(request)).await } else { Box::pin(raft.vote(request)).await }
                    .ok()?;
            let last = response.last_log_id.map(Into::into);
            RaftResponse::Voted { vote: response.vote.into(), is_granted: response.vote_granted, last }
        }
        RaftRequest::TransferLeader { vote, to, last } => {
            let request = TransferLeaderRequest::new(vote.into(), to, last.map(Into::into));
            Box::pin(raft.handle_transfer_leader(request)).await.ok()?.ok()?;
            RaftResponse::Done
        }
        RaftRequest::InstallSnapshot { vote, applied, membership, content } => {
            let installed =
                Box::pin(raft.install_full_snapshot(vote.into(), convert::snapshot(applied, membership, content)));
            RaftResponse::CurrentVote(installed.await.ok()?.vote.into())
        }
        RaftRequest::Sleep(_) => return None,
    })
}
