//! Raft's messages on the links: how they are sent, and how they are taken.
//!
//! Every call has the deadline that openraft gives it. One that carries entries also gets the time to send and sync
//! them: openraft's deadline is that of a heartbeat, and a large entry would be sent again for ever.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, Vote};

use super::{Leader, Raft, Snapshot, Types, convert};
use crate::entry::{Ballot, Entry};
use crate::ids::Seat;
use crate::link::Lane;
use crate::message::{Acknowledgement, Image, Notice};
use crate::replica::Outlet;

/// How long a follower may take to sync entries.
const SYNC_TIME: Duration = Duration::from_secs(5);
/// The slowest link that entries are given time for.
const BYTES_PER_SECOND: f64 = 256e3;

/// Makes a replica's way to each other member.
pub struct Network(pub Arc<Outlet>);

pub struct Route {
    outlet: Arc<Outlet>,
    to: Seat,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Route;

    async fn new_client(&mut self, to: Seat, _: &EmptyNode) -> Route {
        Route { outlet: self.0.clone(), to }
    }
}

fn unreachable<E: From<Unreachable<Types>>>() -> E {
    Unreachable::from_string("no answer").into()
}

impl Route {
    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        is_trial: bool,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (ballot, last) = (request.vote.into(), request.last_log_id.map(Into::into));
        let notice = Notice::Vote { ballot, last, is_trial, is_handover: request.leadership_transfer };
        match self.outlet.notify(self.to, Lane::Raft, notice, option.soft_ttl()).await {
            Some(Acknowledgement::Voted { ballot, is_granted, last }) => {
                Ok(VoteResponse::new(Vote::from(ballot), last.map(Into::into), is_granted))
            }
            _ => Err(unreachable()),
        }
    }
}

impl RaftNetworkV2<Types> for Route {
    type SnapshotData = Image;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let ballot = Ballot::from(request.vote);
        let entries: Vec<Entry> = request.entries.into_iter().map(Into::into).collect();
        let (last, bytes) = (entries.last().map(|last| last.id), entries.iter().map(Entry::size).sum::<usize>());
        let extra =
            last.map_or(Duration::ZERO, |_| SYNC_TIME + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND));
        let notice = Notice::Append {
            ballot,
            previous: request.prev_log_id.map(Into::into),
            entries,
            committed: request.leader_commit.map(Into::into),
            acknowledged: self.outlet.acknowledged(ballot.term, self.to),
        };
        match self.outlet.notify(self.to, Lane::Raft, notice, option.soft_ttl() + extra).await {
            Some(Acknowledgement::Done) => {
                if last.is_some() {
                    self.outlet.set_acknowledged(ballot.term, self.to, last);
                }
                Ok(AppendEntriesResponse::Success)
            }
            Some(Acknowledgement::AppendedUpTo(id)) => Ok(AppendEntriesResponse::PartialSuccess(id.map(Into::into))),
            Some(Acknowledgement::Conflict) => Ok(AppendEntriesResponse::Conflict),
            Some(Acknowledgement::Ballot(ballot)) => Ok(AppendEntriesResponse::HigherVote(ballot.into())),
            _ => Err(unreachable()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, false, option).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, true, option).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (ballot, last) = ((*request.from_leader()).into(), request.last_log_id().map(|&id| id.into()));
        let notice = Notice::HandOver { ballot, to: *request.to_node_id(), last };
        self.outlet.notify(self.to, Lane::Raft, notice, option.soft_ttl()).await.map(|_| Ok(())).ok_or_else(unreachable)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<Leader>,
        Snapshot { meta, snapshot }: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (applied, roster) = (meta.last_log_id.map(Into::into), convert::named_roster(&meta.last_membership));
        let (ballot, limit) = (Ballot::from(vote), option.soft_ttl());
        let send = async {
            let image = match snapshot {
                Image::Rows { area, fence } => {
                    Image::Rows { area: self.outlet.stream(self.to, area, applied, limit).await?, fence }
                }
                schema => schema,
            };
            // To install it, the follower may drop entries that it has acknowledged.
            self.outlet.set_acknowledged(ballot.term, self.to, None);
            self.outlet.notify(self.to, Lane::Bulk, Notice::Install { ballot, applied, roster, image }, limit).await
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            answer = send => match answer {
                Some(Acknowledgement::Ballot(theirs)) => {
                    self.outlet.set_acknowledged(ballot.term, self.to, applied.filter(|_| theirs == ballot));
                    Ok(SnapshotResponse::new(theirs.into()))
                }
                _ => Err(unreachable()),
            },
        }
    }
}

impl Notice {
    /// Gives it to Raft. There is no answer if Raft has stopped, or if it is not for Raft.
    pub async fn deliver(self, raft: &Raft) -> Option<Acknowledgement> {
        Some(match self {
            Self::Append { ballot, previous, entries, committed, .. } => {
                let request = AppendEntriesRequest {
                    vote: ballot.into(),
                    prev_log_id: previous.map(Into::into),
                    entries: entries.into_iter().map(Into::into).collect(),
                    leader_commit: committed.map(Into::into),
                };
                match raft.append_entries(request).await.ok()? {
                    AppendEntriesResponse::Success => Acknowledgement::Done,
                    AppendEntriesResponse::PartialSuccess(id) => Acknowledgement::AppendedUpTo(id.map(Into::into)),
                    AppendEntriesResponse::Conflict => Acknowledgement::Conflict,
                    AppendEntriesResponse::HigherVote(vote) => Acknowledgement::Ballot(vote.into()),
                }
            }
            Self::Vote { ballot, last, is_trial, is_handover } => {
                let request = VoteRequest {
                    vote: ballot.into(),
                    last_log_id: last.map(Into::into),
                    leadership_transfer: is_handover,
                };
                let answer =
                    if is_trial { Box::pin(raft.pre_vote(request)).await } else { Box::pin(raft.vote(request)).await }
                        .ok()?;
                let last = answer.last_log_id.map(Into::into);
                Acknowledgement::Voted { ballot: answer.vote.into(), is_granted: answer.vote_granted, last }
            }
            Self::HandOver { ballot, to, last } => {
                let request = TransferLeaderRequest::new(ballot.into(), to, last.map(Into::into));
                Box::pin(raft.handle_transfer_leader(request)).await.ok()?.ok()?;
                Acknowledgement::Done
            }
            Self::Install { ballot, applied, roster, image } => {
                let installed =
                    Box::pin(raft.install_full_snapshot(ballot.into(), convert::snapshot(applied, roster, image)));
                Acknowledgement::Ballot(installed.await.ok()?.vote.into())
            }
            Self::Begin | Self::Stage(..) => return None,
        })
    }
}
