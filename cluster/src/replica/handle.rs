//! The owner of a replica's parts: builds and removes them, and hands each request to the one that it concerns.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use terrace_storage::store::read_error;
use tokio::time::timeout;

use super::ReplicaContext;
use super::divergence::{self, Divergence};
use super::ingest::Ingester;
use super::lag::LagTracker;
use super::latch_lease::LatchLeases;
use super::mirror::MirrorReader;
use super::proposer::Proposer;
use super::read_index::ReadIndex;
use super::reader::Reader;
use super::rebuild::Rebuilder;
use super::snapshot_receiver::SnapshotReceiver;
use super::term_check;
use crate::entry::{Entry, EntryId, Op, Payload};
use crate::hints::HintRecorder;
use crate::message::{
    DiskHealth, LogEnd, RaftRequest, RaftResponse, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult,
    SnapshotContent,
};
use crate::node_store::{Durability, RaftRecord, Stopped};
use crate::raft::{OnIngest, OnSplit, RaftNode};
use crate::raft_log::RaftLog;

/// After this long, the sender of a Raft message has given up and has sent it again.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(60);
const UNABLE: ReplicaError = ReplicaError::Redirect(None);

pub struct Replica {
    pub log: Arc<RaftLog>,
    pub raft: Arc<RaftNode>,
    pub reader: Reader,
    pub read_index: Arc<ReadIndex>,
    pub lag: Arc<LagTracker>,
    pub proposer: Arc<Proposer>,
    pub leases: Arc<LatchLeases>,
    pub snapshot_receiver: Arc<SnapshotReceiver>,
    pub rebuilder: Arc<Rebuilder>,
    pub ingester: Arc<Ingester>,
    /// Set while a maintenance task changes the group's members, or this node's entry in the layout.
    pub is_reconfiguring: AtomicBool,
    context: Arc<ReplicaContext>,
    /// Set once the log is known to contradict the leader's. The node then stops.
    divergence: OnceLock<Divergence>,
}

impl Replica {
    /// A replica that is asleep.
    pub fn new(log: Arc<RaftLog>, context: &Arc<ReplicaContext>, on_split: OnSplit) -> Arc<Self> {
        let ReplicaContext { peers, lifecycle, engine, hints, downloader, .. } = &**context;
        let lag = Arc::new(LagTracker::new(log.clone()));
        let ingester = Arc::new(Ingester::new(log.clone(), lag.clone(), downloader.clone()));
        let shared = ingester.clone();
        let on_ingest: OnIngest = Arc::new(move |index, table, load, has_files| {
            Box::pin(shared.clone().ingest(index, table, load, has_files))
        });
        let raft = Arc::new(RaftNode::new(log.clone(), peers.clone(), lifecycle.clone(), (on_split, on_ingest)));
        let read_index = Arc::new(ReadIndex::new(log.clone(), raft.clone()));
        let leases = Arc::new(LatchLeases::new(log.clone(), raft.clone(), read_index.clone()));
        let rebuilder = Arc::new(Rebuilder::new(log.clone(), downloader.clone()));
        let parts = (log.clone(), raft.clone(), lag.clone());
        Arc::new(Self {
            reader: Reader {
                log: log.clone(),
                raft: raft.clone(),
                read_index: read_index.clone(),
                lag: lag.clone(),
                leases: leases.clone(),
                rebuilder: rebuilder.clone(),
                mirror: MirrorReader::new(log.clone(), peers.clone(), hints.clone()),
                hints: HintRecorder::new(hints.clone()),
            },
            proposer: Proposer::new(log.clone(), raft.clone(), leases.clone(), engine.clone()).into(),
            snapshot_receiver: SnapshotReceiver::new(parts, downloader.clone(), lifecycle.clone()).into(),
            log,
            raft,
            read_index,
            lag,
            leases,
            rebuilder,
            ingester,
            is_reconfiguring: AtomicBool::default(),
            context: context.clone(),
            divergence: OnceLock::new(),
        })
    }

    /// Serves a coordinator's request.
    pub async fn handle(&self, request: ReplicaRequest) -> ReplicaResult {
        match request {
            ReplicaRequest::Propose(op, lease) => Box::pin(self.proposer.propose(op, lease)).await,
            ReplicaRequest::Query(query, freshness) => self.reader.query(query, freshness).await,
            ReplicaRequest::ConfirmTerm => {
                term_check::confirm(&self.log, &self.raft).map(ReplicaResponse::TermConfirmation).ok_or(UNABLE)
            }
            ReplicaRequest::LogEnd => Ok(ReplicaResponse::LogEnd(self.log_end())),
            rare => Box::pin(self.handle_rare(rare)).await,
        }
    }

    async fn handle_rare(&self, request: ReplicaRequest) -> ReplicaResult {
        use ReplicaResponse::{Done, Number};
        let (log, done_if) = (&self.log, |is_done: bool| is_done.then_some(Done).ok_or(UNABLE));
        match request {
            ReplicaRequest::ReadIndex if self.raft.is_leader() => self.read_index.wait().await.map(Number),
            ReplicaRequest::Latch(partitions) => self.leases.grant(&partitions).await.map(Number),
            ReplicaRequest::ConfirmLease(lease) => self.leases.confirm(lease).await.map(|()| Done),
            ReplicaRequest::ReleaseLease(lease) => self.leases.take(lease).map(|_| Done),
            ReplicaRequest::WaitApplied(index) => {
                self.lag.wait_durable(index).await?;
                let voters = log.with_hard_state(|it| it.membership.1.voters.iter().flatten().copied().collect());
                Ok(ReplicaResponse::Readers { voters, learners: log.read_lease_holders() })
            }
            ReplicaRequest::StopReads(index) => {
                let stop = log
                    .update_hard_state(Vec::new(), Durability::Synced, |it| it.reads_from = it.reads_from.max(index));
                done_if(stop.await.is_ok())
            }
            ReplicaRequest::IsWarm => {
                done_if(!self.lag.is_behind() && self.context.hints.is_warm(self.lag.since_snapshot()))
            }
            ReplicaRequest::Inspect => Ok(ReplicaResponse::Log(log.hard_state().last, self.raft.membership())),
            ReplicaRequest::Export { index, depth } if !log.is_mirror() && !self.rebuilder.is_damaged() => {
                self.lag.wait_applied(index).await?;
                self.context.exports.open(log, depth).await.ok().flatten().map(ReplicaResponse::Exported).ok_or(UNABLE)
            }
            ReplicaRequest::Scrub => {
                let (trees, tokens) = (log.store.trees_in(log.namespace()), log.tokens());
                log.store.blocking.spawn(move |database| database.scrub(&trees, tokens));
                Ok(Done)
            }
            ReplicaRequest::Digests(index) => {
                self.lag.wait_applied(index).await?;
                let outcome = self.raft.digests.of_entry(index).ok_or(ReplicaError::Outdated)?.transpose();
                outcome.map(ReplicaResponse::Digests).map_err(|error| ReplicaError::Failed(read_error(error).into()))
            }
            ReplicaRequest::Rebuild(sources) if !log.is_mirror() => {
                self.rebuilder.mark_damaged(log.namespace(), Some(sources));
                Ok(Done)
            }
            ReplicaRequest::IsSound => done_if(!self.rebuilder.is_damaged()),
            _ => Err(self.raft.redirect()),
        }
    }

    /// Whether the replica leads its group, or would if that woke.
    pub fn is_in_charge(&self) -> bool {
        if self.raft.is_awake() {
            return self.raft.is_leader();
        }
        let (layout, peers, id) = (self.log.store.layout(), &self.context.peers, self.log.group);
        layout.group(id).and_then(|group| peers.first_fit(id, group.candidates().map(|it| it.node)))
            == Some(peers.own_id)
    }

    /// Whether it is asleep is read on both sides of its log, so that it was throughout.
    pub fn log_end(&self) -> LogEnd {
        let (was_awake, last) = (self.raft.is_awake(), self.log.with_hard_state(|it| it.last));
        LogEnd { replica_id: self.log.replica_id, last, is_asleep: !was_awake && !self.raft.is_awake() }
    }

    /// Takes a Raft message from another member.
    pub async fn receive(&self, message: RaftRequest) -> Option<RaftResponse> {
        match message {
            _ if self.divergence.get().is_some() => None,
            RaftRequest::Append { vote, previous, ref entries, committed, acknowledged } => {
                let known = entries.iter().map(|entry| entry.id).chain(previous).chain(committed);
                if let Some(found) = self.log.with_hard_state(|own| divergence::find(own, vote, acknowledged, known)) {
                    self.divergence.get_or_init(|| found);
                    return None;
                } else if self.has_no_room_for(entries) {
                    self.lag.set_behind(true);
                    return None;
                }
                self.observe_append(entries, committed);
                timeout(DELIVERY_TIMEOUT, self.raft.deliver(message)).await.ok()?
            }
            RaftRequest::InstallSnapshot { content: SnapshotContent::Rows { .. }, .. } => {
                Box::pin(self.snapshot_receiver.receive(message)).await
            }
            RaftRequest::Sleep(last) => {
                Box::pin(self.raft.sleep_at(last)).await;
                Some(RaftResponse::Done)
            }
            _ => timeout(DELIVERY_TIMEOUT, Box::pin(self.raft.deliver(message))).await.ok()?,
        }
    }

    /// A node whose disk is full takes no writes that its group can commit without it. That leaves it the room to flush,
    /// and to drop a table.
    #[inline]
    fn has_no_room_for(&self, entries: &[Entry]) -> bool {
        let peers = &self.context.peers;
        peers.disk_is(peers.own_id, DiskHealth::Full)
            && entries.iter().any(|entry| matches!(entry.payload, Payload::Op(Op::Write { .. })))
            && self.raft.membership().has_majority(|id| peers.disk_is(id.node, DiskHealth::Ok))
    }

    fn observe_append(&self, entries: &[Entry], committed: Option<EntryId>) {
        for entry in entries {
            if let Payload::Op(Op::Write { mutation, .. }) = &entry.payload {
                self.lag.record_write(mutation, entry.id.index);
                if self.log.is_mirror() && !self.lag.is_behind() {
                    self.reader.mirror.promote_if_new(mutation);
                }
            }
        }
        self.lag.record_commit(committed);
    }

    /// Replaces the replica's rows, if they are damaged.
    pub async fn rebuild(&self) -> Result<(), String> {
        let _folder = self.snapshot_receiver.lock_folder().await;
        self.rebuilder.run().await.map_err(|error| error.to_string())
    }

    /// The index from which transfers need the log.
    pub fn needed_from(&self) -> u64 {
        self.raft.snapshots.needed_from().min(self.rebuilder.needed_from())
    }

    /// Why the replica cannot go on, if it cannot.
    pub fn failure(&self) -> Option<String> {
        let reason = self.divergence.get().map(ToString::to_string).or_else(|| self.raft.failure())?;
        Some(format!("the replica of {} has stopped: {reason}", self.log.store.layout().name_of(self.log.group)))
    }

    /// Stops the replica, and removes its log and its rows.
    pub async fn remove(&self) -> Result<(), Stopped> {
        self.snapshot_receiver.cancel();
        self.raft.close().await;
        let (log, store) = (&self.log, &self.log.store);
        let (_applying, _trees, namespace) = (log.lock_applying().await, store.lock_trees().await, log.namespace());
        log.close();
        let records = vec![store.release_record(log.group, namespace), RaftRecord::Dropped(log.group).encode()];
        store.log_writer.write(records, None, Durability::Applied).await
    }
}
