//! The replicas that this node runs: finds them for requests, and starts and removes them as the layout says.
//!
//! Lookups take no lock. Whoever starts, stops or purges replicas holds [`ReplicaSet::lock`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use futures_util::future::{join_all, try_join_all};
use terrace_storage::Namespace;
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{Instant, sleep, timeout};

use crate::Result;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Layout, Tier};
use crate::lifecycle::Lifecycle;
use crate::message::{RaftRequest, RaftResponse, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult};
use crate::node_store::{HardState, NodeStore};
use crate::raft_log::RaftLog;
use crate::replica::{Replica, ReplicaContext};

/// Nodes hear of a new replica at about the same time, so a message that comes before it has started waits this long.
const START_TIMEOUT: Duration = Duration::from_millis(300);
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
const WAIT_POLL: Duration = Duration::from_millis(10);

type Replicas = BTreeMap<GroupId, Arc<Replica>>;

pub struct ReplicaSet {
    store: Arc<NodeStore>,
    lifecycle: Arc<Lifecycle>,
    context: ReplicaContext,
    tier: Tier,
    replicas: ArcSwap<Replicas>,
    started: Notify,
    lock: Mutex<()>,
}

impl ReplicaSet {
    pub fn new(store: Arc<NodeStore>, lifecycle: Arc<Lifecycle>, context: ReplicaContext, tier: Tier) -> Self {
        let (replicas, started, lock) = Default::default();
        Self { store, lifecycle, context, tier, replicas, started, lock }
    }

    #[inline]
    pub fn get(&self, group: GroupId) -> Option<Arc<Replica>> {
        self.replicas.load().get(&group).cloned()
    }

    /// All replicas, for a brief look.
    #[inline]
    pub fn all(&self) -> Guard<Arc<Replicas>> {
        self.replicas.load()
    }

    /// All replicas, to be kept across a wait.
    pub fn all_owned(&self) -> Arc<Replicas> {
        self.replicas.load_full()
    }

    pub async fn lock(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().await
    }

    /// Whether this node takes itself for the leader of a group.
    pub fn leads(&self, group: GroupId) -> bool {
        self.all().get(&group).is_some_and(|replica| replica.raft.is_leader())
    }

    /// Whether a majority of the metadata group is up by its own log, which is ahead of the layout after a quorum
    /// recovery.
    pub fn has_metadata_quorum(&self) -> bool {
        let membership = self.get(GroupId::META).map(|replica| replica.raft.membership()).unwrap_or_default();
        !membership.voters.is_empty() && membership.has_majority(|id| self.context.peers.is_up(id.node))
    }

    /// Keeps waking maintenance until every replica passes a test, the node ends or a few seconds have passed.
    pub async fn wait_for_all(&self, test: impl Fn(&Replica) -> bool) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while !self.all_owned().values().all(|it| test(it)) && Instant::now() < deadline && !self.lifecycle.has_ended()
        {
            self.lifecycle.wake_maintenance();
            sleep(WAIT_POLL).await;
        }
    }

    /// Serves a coordinator's request with this node's replica of a group.
    pub async fn handle(&self, group: GroupId, request: ReplicaRequest) -> ReplicaResult {
        match request {
            ReplicaRequest::ForceSoleVoter => {
                let outcome = Box::pin(self.force_sole_voter(group)).await;
                outcome.map(|()| ReplicaResponse::Done).map_err(|_| ReplicaError::InDoubt)
            }
            request => self.get(group).ok_or(ReplicaError::Redirect(None))?.handle(request).await,
        }
    }

    /// Hands a Raft message to the replica that it is for.
    pub async fn receive(&self, group: GroupId, id: ReplicaId, message: RaftRequest) -> Option<RaftResponse> {
        let replica = match self.get(group).filter(|replica| replica.log.replica_id == id) {
            Some(replica) => replica,
            None => timeout(START_TIMEOUT, Box::pin(self.wait_for_start(group, id))).await.ok()?,
        };
        replica.receive(message).await
    }

    async fn wait_for_start(&self, group: GroupId, id: ReplicaId) -> Arc<Replica> {
        loop {
            let started = self.started.notified();
            match self.get(group).filter(|replica| replica.log.replica_id == id) {
                Some(replica) => return replica,
                None => started.await,
            }
        }
    }

    /// Starts the replicas that were recovered, and removes the rows of snapshots that never arrived whole.
    pub async fn resume(&self, logs: Vec<Arc<RaftLog>>) -> Result<()> {
        let mut orphans: BTreeSet<_> = self.store.database.tables().into_iter().map(|tree| tree.namespace()).collect();
        orphans
            .retain(|&namespace| namespace != Namespace::NONE && logs.iter().all(|log| log.namespace() != namespace));
        for namespace in orphans {
            self.store.clear(namespace).await?;
        }
        self.start(logs).await
    }

    async fn start(&self, logs: Vec<Arc<RaftLog>>) -> Result<()> {
        let started = try_join_all(logs.into_iter().map(|log| Replica::start(log, &self.context))).await?;
        for replica in &started {
            let lifecycle = self.lifecycle.clone();
            self.lifecycle.spawn(replica.raft.on_change(move || lifecycle.wake_maintenance()));
        }
        let mut replicas = Arc::unwrap_or_clone(self.all_owned());
        replicas.extend(started.into_iter().map(|replica| (replica.log.group, replica)));
        self.replicas.store(Arc::new(replicas));
        self.started.notify_waiters();
        Ok(())
    }

    /// Removes the replicas that the layout no longer gives this node. If there are any, `on_unlisted` is called once
    /// lookups no longer find them.
    pub async fn remove_unassigned(&self, layout: &Layout, on_unlisted: impl FnOnce()) -> Result<()> {
        let is_assigned = |log: &RaftLog| {
            log.group == GroupId::META
                || layout.group(log.group).is_some_and(|it| it.replicas.contains(&log.replica_id))
        };
        let replicas = self.all_owned();
        let unassigned: Vec<_> = replicas.values().filter(|replica| !is_assigned(&replica.log)).collect();
        if !unassigned.is_empty() {
            let assigned = replicas.iter().filter(|(_, replica)| is_assigned(&replica.log));
            self.replicas.store(Arc::new(assigned.map(|(&id, replica)| (id, replica.clone())).collect()));
            on_unlisted();
            try_join_all(unassigned.into_iter().map(|replica| replica.remove())).await?;
        }
        Ok(())
    }

    /// Creates the replicas that the layout gives this node, and that it does not run yet.
    pub async fn start_assigned(&self, layout: &Layout) -> Result<()> {
        let mut logs = Vec::new();
        for (id, group) in layout.groups().filter(|(id, _)| !self.all().contains_key(id)) {
            let Some(replica_id) = group.replica_on(self.context.peers.own_id) else { continue };
            let namespace = self.store.new_namespace(self.tier == Tier::Ssd);
            logs.push(RaftLog::new(
                self.store.clone(),
                HardState::new(id, replica_id, namespace, &group.initial_voters),
            ));
        }
        if !logs.is_empty() {
            try_join_all(logs.iter().map(|log| log.persist_hard_state())).await?;
            self.start(logs).await?;
        }
        Ok(())
    }

    /// Restarts this node's replica of a group as its only member.
    async fn force_sole_voter(&self, group: GroupId) -> Result<()> {
        let _lock = self.lock().await;
        let Some(replica) = self.get(group) else { return Ok(()) };
        tracing::warn!("taking over {} without a majority", self.store.layout().name_of(group));
        replica.raft.stop().await;
        replica.log.force_sole_voter().await?;
        self.start(vec![replica.log.clone()]).await
    }

    pub async fn stop_all(&self) {
        join_all(self.all_owned().values().map(|replica| replica.raft.stop())).await;
    }
}
