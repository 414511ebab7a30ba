//! The owner of a replica's parts: starts and stops them, and hands each request to the one that it concerns.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use terrace_storage::Namespace;
use tokio::time::timeout;

use super::ReplicaContext;
use super::divergence::{self, Divergence};
use super::lag::LagTracker;
use super::latch_lease::LatchLeases;
use super::mirror::MirrorReader;
use super::proposer::Proposer;
use super::read_index::ReadIndex;
use super::reader::Reader;
use super::snapshot_receiver::SnapshotReceiver;
use super::term_check;
use crate::Result;
use crate::entry::{Entry, EntryId, Op, Payload};
use crate::hints::{HintRecorder, SharedHints};
use crate::message::{
    RaftRequest, RaftResponse, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, SnapshotContent,
};
use crate::node_store::{Durability, RaftRecord, Stopped};
use crate::raft::{RaftNode, SnapshotSender, Transport};
use crate::raft_log::RaftLog;

/// After this long, the sender of a Raft message has given up and has sent it again.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Replica {
    pub log: Arc<RaftLog>,
    pub raft: Arc<RaftNode>,
    pub reader: Reader,
    pub read_index: Arc<ReadIndex>,
    pub lag: Arc<LagTracker>,
    pub proposer: Proposer,
    pub leases: Arc<LatchLeases>,
    pub snapshot_sender: Arc<SnapshotSender>,
    pub snapshot_receiver: SnapshotReceiver,
    /// Set while a maintenance task changes the group's members, or this node's entry in the layout.
    pub is_reconfiguring: AtomicBool,
    transport: Arc<Transport>,
    hints: Arc<SharedHints>,
    /// Set once the log is known to contradict the leader's. The node then stops.
    divergence: OnceLock<Divergence>,
}

impl Replica {
    pub async fn start(log: Arc<RaftLog>, context: &ReplicaContext) -> Result<Arc<Self>> {
        let ReplicaContext { peers, engine, hints, snapshot_permits } = context;
        let transport = Arc::new(Transport::new(log.group, peers.clone()));
        let snapshot_sender = Arc::new(SnapshotSender::new(log.clone(), transport.clone(), snapshot_permits.clone()));
        let raft = Arc::new(RaftNode::start(log.clone(), transport.clone(), snapshot_sender.clone()).await?);
        let read_index = Arc::new(ReadIndex::new(log.clone(), raft.clone(), transport.clone()));
        let lag = Arc::new(LagTracker::new(log.clone()));
        let leases = Arc::new(LatchLeases::new(log.clone(), raft.clone(), read_index.clone()));
        Ok(Arc::new(Self {
            reader: Reader {
                log: log.clone(),
                raft: raft.clone(),
                read_index: read_index.clone(),
                lag: lag.clone(),
                leases: leases.clone(),
                mirror: MirrorReader::new(log.clone(), peers.clone(), hints.clone()),
                hints: HintRecorder::new(hints.clone()),
            },
            proposer: Proposer::new(log.clone(), raft.clone(), leases.clone(), engine.clone()),
            snapshot_receiver: SnapshotReceiver::new(log.clone(), raft.clone(), lag.clone()),
            log,
            raft,
            read_index,
            lag,
            leases,
            snapshot_sender,
            is_reconfiguring: AtomicBool::default(),
            transport,
            hints: hints.clone(),
            divergence: OnceLock::new(),
        }))
    }

    /// Serves a coordinator's request.
    pub async fn handle(&self, request: ReplicaRequest) -> ReplicaResult {
        use ReplicaResponse::{Done, Number};
        match request {
            ReplicaRequest::Propose(op, lease) => Box::pin(self.proposer.propose(op, lease)).await,
            ReplicaRequest::Query(query, freshness) => self.reader.query(query, freshness).await,
            ReplicaRequest::ReadIndex if self.raft.is_leader() => self.read_index.wait().await.map(Number),
            ReplicaRequest::ReadIndex | ReplicaRequest::ForceSoleVoter => Err(self.raft.redirect()),
            ReplicaRequest::Latch(partitions) => Box::pin(self.leases.grant(&partitions)).await.map(Number),
            ReplicaRequest::ConfirmLease(lease) => self.leases.confirm(lease).await.map(|()| Done),
            ReplicaRequest::ReleaseLease(lease) => self.leases.take(lease).map(|_| Done),
            ReplicaRequest::WaitApplied(index) => {
                self.lag.wait_durable(index).await?;
                Ok(ReplicaResponse::ReadLeaseHolders(self.log.read_lease_holders()))
            }
            ReplicaRequest::ConfirmTerm => term_check::confirm(&self.log, &self.raft, &self.transport)
                .map(ReplicaResponse::TermConfirmation)
                .ok_or(ReplicaError::Redirect(None)),
            ReplicaRequest::IsWarm => {
                self.hints.is_warm(self.lag.since_snapshot()).then_some(Done).ok_or(ReplicaError::Redirect(None))
            }
            ReplicaRequest::Inspect => Ok(ReplicaResponse::Log(self.log.hard_state().last, self.raft.membership())),
        }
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
                }
                self.observe_append(entries, committed);
                timeout(DELIVERY_TIMEOUT, self.raft.deliver(message)).await.ok()?
            }
            RaftRequest::BeginSnapshot
            | RaftRequest::SnapshotRows(..)
            | RaftRequest::InstallSnapshot { content: SnapshotContent::Rows { .. }, .. } => {
                Box::pin(self.snapshot_receiver.receive(message)).await
            }
            _ => timeout(DELIVERY_TIMEOUT, Box::pin(self.raft.deliver(message))).await.ok()?,
        }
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

    /// Why the replica cannot go on, if it cannot.
    pub fn failure(&self) -> Option<String> {
        let stopped = self.raft.failure();
        let reason = self.divergence.get().map(ToString::to_string).or(stopped)?;
        Some(format!("the replica of {} has stopped: {reason}", self.log.store.layout().name_of(self.log.group)))
    }

    /// Stops the replica, and removes its log and its rows.
    pub async fn remove(&self) -> Result<(), Stopped> {
        self.raft.stop().await;
        let (store, mut staging) = (&self.log.store, self.snapshot_receiver.lock_staging().await);
        let (_trees, namespace) = (store.lock_trees().await, self.log.namespace());
        self.log.close();
        let namespaces =
            [namespace].into_iter().chain(staging.take()).filter(|&namespace| namespace != Namespace::NONE);
        let dropped = RaftRecord::Dropped(self.log.group).encode();
        let records = namespaces.map(|namespace| store.clear_record(namespace)).chain([dropped]);
        store.log_writer.write(records.collect(), None, Durability::Applied).await
    }
}
