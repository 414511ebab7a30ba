//! A replica's Raft. It is *asleep* while its group is idle, and then has no task, timer or message.
//!
//! To Raft, sleep is a stop and waking a restart, so neither can harm it. A replica sleeps only once it has applied its whole
//! log. Any Raft message wakes it, and so does a request that needs a leader. The leader goes to sleep first, and tells the
//! other members.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use tokio::sync::{Mutex, MutexGuard, watch};
use tokio::time::timeout;

use super::instance::Instance;
use super::log_storage::{LogStorage, Start};
use super::network::NetworkFactory;
use super::state_machine::StateMachine;
use super::{Digests, OnIngest, OnSplit, SnapshotSender, Transport};
use crate::entry::{EntryId, Membership, Op, Proposal, Term};
use crate::feature_level;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::lifecycle::Lifecycle;
use crate::message::{RaftRequest, RaftResponse, ReplicaError};
use crate::metrics::METRICS;
use crate::net::{ConnectionKind, Peers};
use crate::node_store::Stopped;
use crate::raft_log::RaftLog;

/// A member that lacks no more entries than this has caught up.
const CAUGHT_UP_LAG: u64 = 500;
/// How long a request waits for the election that it has started.
const ELECTION_WAIT: Duration = Duration::from_millis(500);
/// How long a leader waits for the other members to go to sleep, before it can be woken again.
const SLEEP_WAIT: Duration = Duration::from_millis(500);

pub struct RaftNode {
    log: Arc<RaftLog>,
    pub transport: Arc<Transport>,
    pub snapshots: Arc<SnapshotSender>,
    pub digests: Arc<Digests>,
    lifecycle: Arc<Lifecycle>,
    on_split: OnSplit,
    on_ingest: OnIngest,
    /// Notified when an instance has stopped.
    stops: watch::Sender<()>,
    instance: ArcSwapOption<Instance>,
    is_awake: AtomicBool,
    is_used: AtomicBool,
    /// Held while an instance starts or stops. It says whether the replica has been stopped for good.
    is_closed: Mutex<bool>,
    /// Held by an instance's state machine.
    turn: Arc<Mutex<()>>,
    failure: OnceLock<String>,
}

impl RaftNode {
    /// A Raft that is asleep.
    pub fn new(
        log: Arc<RaftLog>,
        peers: Arc<Peers>,
        lifecycle: Arc<Lifecycle>,
        (on_split, on_ingest): (OnSplit, OnIngest),
    ) -> Self {
        let transport = Arc::new(Transport::new(log.group, peers));
        let snapshots = Arc::new(SnapshotSender::new(log.clone(), transport.clone()));
        let (digests, stops, instance, is_awake, is_used, is_closed, turn, failure) = Default::default();
        Self {
            log,
            transport,
            snapshots,
            digests,
            lifecycle,
            on_split,
            on_ingest,
            stops,
            instance,
            is_awake,
            is_used,
            is_closed,
            turn,
            failure,
        }
    }

    fn peers(&self) -> &Peers {
        &self.transport.peers
    }

    #[inline]
    pub fn is_awake(&self) -> bool {
        self.is_awake.load(Relaxed)
    }

    /// The running instance. The replica does not go to sleep while it is held.
    pub fn instance(&self) -> Option<Arc<Instance>> {
        self.instance.load_full()
    }

    /// Records that the group is not idle.
    #[inline]
    pub fn touch(&self) {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
    }

    /// Whether it has been touched since the last call.
    pub fn take_is_used(&self) -> bool {
        self.is_used.swap(false, Relaxed)
    }

    /// The running instance, which is started if need be. `None` once the replica has been stopped for good.
    pub async fn wake(self: &Arc<Self>) -> Option<Arc<Instance>> {
        self.touch();
        if let Some(instance) = self.instance() {
            return Some(instance);
        }
        // A start must not be abandoned halfway.
        let this = self.clone();
        tokio::spawn(async move { this.start(&*this.is_closed.lock().await).await }).await.ok()?
    }

    async fn start(&self, &is_closed: &bool) -> Option<Arc<Instance>> {
        if is_closed || self.instance.load().is_some() {
            return self.instance();
        }
        let (log, _turn) = (self.log.clone(), self.turn.clone().lock_owned().await);
        // Raft takes all that its log has for synced.
        log.sync().await.ok()?;
        let start = if log.group == GroupId::META { Start::Following } else { Start::Leaderless };
        let network = NetworkFactory { transport: self.transport.clone(), snapshots: self.snapshots.clone() };
        let state = StateMachine {
            log: log.clone(),
            digests: self.digests.clone(),
            on_split: self.on_split.clone(),
            on_ingest: self.on_ingest.clone(),
            stopped: self.stops.subscribe(),
            _turn,
        };
        let started = Instance::start(network, LogStorage(log, start), state).await;
        let instance = Arc::new(started.map_err(|error| self.failure.get_or_init(|| error)).ok()?);
        let lifecycle = self.lifecycle.clone();
        self.lifecycle.spawn(instance.on_change(move || lifecycle.wake_maintenance()));
        if self.lifecycle.is_retiring() {
            instance.disable_elections();
        }
        self.instance.store(Some(instance.clone()));
        self.is_awake.store(true, Relaxed);
        METRICS.wakes.increment(1);
        Some(instance)
    }

    /// Wakes the replica for a request that needs a leader. If it is the one to lead, it has itself elected at once.
    #[inline]
    pub async fn wake_for_request(self: &Arc<Self>) {
        self.touch();
        if self.instance.load().as_ref().is_none_or(|instance| instance.leader().is_none()) {
            Box::pin(self.wake_and_campaign()).await;
        }
    }

    async fn wake_and_campaign(self: &Arc<Self>) {
        let was_awake = self.instance.load().is_some();
        if let Some(instance) = self.wake().await
            && self.is_preferred()
            && !self.lifecycle.is_retiring()
        {
            if !was_awake {
                instance.campaign().await;
            }
            let _ = timeout(ELECTION_WAIT, instance.wait_for_leader()).await;
        }
    }

    /// On an idle leader: has the whole group go to sleep, if all members that are up have the whole log.
    pub async fn sleep_with_members(&self) {
        let (is_closed, mut members) = (self.is_closed.lock().await, self.membership().members);
        members.retain(|&id| id != self.log.replica_id && self.peers().is_up(id.node));
        let have_all =
            self.instance.load().as_ref().is_some_and(|it| members.iter().all(|&id| it.lag_of(id) == Some(0)));
        if have_all && self.stop_if_at_rest(&is_closed).await {
            let last = self.log.with_hard_state(|it| it.last);
            let tell =
                |&id: &ReplicaId| self.transport.send(id, ConnectionKind::Raft, RaftRequest::Sleep(last), SLEEP_WAIT);
            join_all(members.iter().map(tell).collect::<Vec<_>>()).await;
        }
    }

    /// Goes to sleep, if the log ends with this entry and the replica does not lead.
    pub async fn sleep_at(&self, last: Option<EntryId>) {
        let is_closed = self.is_closed.lock().await;
        if !self.is_leader() && self.log.with_hard_state(|it| it.last) == last {
            self.stop_if_at_rest(&is_closed).await;
        }
    }

    /// Returns whether the replica has gone to sleep.
    async fn stop_if_at_rest(&self, is_closed: &MutexGuard<'_, bool>) -> bool {
        let Some(instance) = (self.log.group != GroupId::META).then(|| self.instance.swap(None)).flatten() else {
            return false;
        };
        if Arc::strong_count(&instance) > 1 || !self.log.is_at_rest() {
            self.instance.store(Some(instance));
            return false;
        }
        instance.stop().await;
        drop(instance);
        // Raft may have taken a message that was queued for it.
        if !self.log.is_at_rest() {
            return self.start(is_closed).await.is_none();
        }
        self.is_awake.store(false, Relaxed);
        self.log.shrink();
        true
    }

    /// Stops Raft for good.
    pub async fn close(&self) {
        let mut is_closed = self.is_closed.lock().await;
        *is_closed = true;
        self.stop().await;
    }

    async fn stop(&self) {
        self.is_awake.store(false, Relaxed);
        if let Some(instance) = self.instance.swap(None) {
            instance.stop().await;
            self.stops.send_replace(());
        }
    }

    /// Restarts Raft with this replica as the only member.
    pub async fn force_sole_voter(&self) -> Result<(), Stopped> {
        let is_closed = self.is_closed.lock().await;
        self.stop().await;
        self.log.force_sole_voter().await?;
        self.start(&is_closed).await.map(drop).ok_or(Stopped)
    }

    /// This replica's term, if it takes itself for the leader. Another may have been elected meanwhile.
    #[inline]
    pub fn leader_term(&self) -> Option<Term> {
        self.instance.load().as_ref()?.leader_term()
    }

    #[inline]
    pub fn is_leader(&self) -> bool {
        self.leader_term().is_some()
    }

    /// The last known leader, if its node is up.
    pub fn leader(&self) -> Option<NodeId> {
        self.instance.load().as_ref()?.leader().map(|leader| leader.node).filter(|&node| self.peers().is_up(node))
    }

    /// The node that should lead: the first of the voters that is fit to.
    pub fn preferred(&self) -> Option<NodeId> {
        let (layout, membership) = (self.log.store.layout(), self.membership());
        let Some(group) = layout.group(self.log.group) else {
            return membership.voters.first()?.first().map(|id| id.node);
        };
        let voters = group.target_voters.iter().chain(&group.replicas).filter(|&&id| membership.has_voter(id));
        self.peers().first_fit(self.log.group, voters.map(|id| id.node))
    }

    pub fn is_preferred(&self) -> bool {
        self.preferred() == Some(self.peers().own_id)
    }

    /// The error that sends a request on to the leader, or else to another node that should become it.
    pub fn redirect(&self) -> ReplicaError {
        ReplicaError::Redirect(self.leader().or_else(|| self.preferred().filter(|&node| node != self.peers().own_id)))
    }

    /// The latest membership in the log, committed or not.
    pub fn membership(&self) -> Membership {
        let running = self.instance.load().as_ref().map(|instance| instance.membership());
        running.unwrap_or_else(|| self.log.with_hard_state(|it| it.membership.1.clone()))
    }

    /// Whether a majority of the latest membership is up.
    pub fn is_majority_up(&self) -> bool {
        self.membership().has_majority(|id| self.peers().is_up(id.node))
    }

    /// On a leader: whether a member is up, and has all of the log but perhaps its very end.
    pub fn has_caught_up(&self, member: ReplicaId) -> bool {
        let lag = self.instance.load().as_ref().and_then(|instance| instance.lag_of(member));
        lag.is_some_and(|lag| lag <= CAUGHT_UP_LAG) && self.peers().is_up(member.node)
    }

    /// Why Raft has stopped, if it has failed.
    pub fn failure(&self) -> Option<String> {
        self.failure.get().cloned().or_else(|| self.instance.load().as_ref()?.failure())
    }

    /// Proposes an operation in `term`, and returns the index of its entry once that is applied here. `guard` is
    /// dropped only when the outcome is known, even if the future is dropped first.
    pub async fn propose(&self, op: Op, term: Term, guard: impl Send + 'static) -> Result<u64, ReplicaError> {
        let (store, instance) = (&self.log.store, self.instance().ok_or(ReplicaError::Redirect(None))?);
        let time = (store.layout().feature_level >= feature_level::GROWTH).then(|| store.database.env().clock.now());
        instance.propose(Proposal(op, time), term, guard).await
    }

    /// Hands Raft a message from another member.
    pub async fn deliver(self: &Arc<Self>, message: RaftRequest) -> Option<RaftResponse> {
        self.wake().await?.deliver(message).await
    }

    /// Purges the entries up to an index. In a running instance, that takes effect by the second call.
    pub async fn purge_up_to(&self, index: u64) {
        let Ok(_is_closed) = self.is_closed.try_lock() else { return };
        if let Some(instance) = self.instance() {
            instance.purge_up_to(index).await;
        } else if let Some(id) = self.log.id_of(index) {
            // It takes effect at once, so nothing needs to wait for the disk.
            drop(self.log.purge(id));
        }
    }
}
