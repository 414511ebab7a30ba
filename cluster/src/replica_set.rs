//! The replicas that this node runs: finds them for requests, and starts and removes them as the layout says.
//!
//! Lookups take no lock. Whoever starts, stops or purges replicas holds [`ReplicaSet::lock`], but for a split, which adds
//! its second half as it is applied.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use futures_util::future::{join_all, try_join_all};
use terrace_storage::Namespace;
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::{Instant, sleep, timeout};

use crate::Result;
use crate::entry::EntryId;
use crate::ids::{GroupId, ReplicaId};
use crate::layout::{Layout, Tier};
use crate::message::{LogEnd, RaftRequest, RaftResponse, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult};
use crate::node_store::{HardState, NodeStore};
use crate::raft::OnSplit;
use crate::raft_log::RaftLog;
use crate::replica::{Replica, ReplicaContext};

/// Nodes hear of a new replica at about the same time, so a message that comes before it has started waits this long.
const START_TIMEOUT: Duration = Duration::from_millis(300);
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);
const WAIT_POLL: Duration = Duration::from_millis(10);

type Replicas = BTreeMap<GroupId, Arc<Replica>>;

pub struct ReplicaSet {
    store: Arc<NodeStore>,
    pub context: Arc<ReplicaContext>,
    on_split: OnSplit,
    tier: Tier,
    replicas: ArcSwap<Replicas>,
    started: Notify,
    lock: Mutex<()>,
}

impl ReplicaSet {
    pub fn new(store: Arc<NodeStore>, context: Arc<ReplicaContext>, tier: Tier) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            let (this, (replicas, started, lock)) = (this.clone(), Default::default());
            let on_split =
                Arc::new(move |log| this.upgrade().into_iter().for_each(|this| this.add(vec![Arc::clone(&log)])));
            Self { store, context, on_split, tier, replicas, started, lock }
        })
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
        while !self.all_owned().values().all(|it| test(it))
            && Instant::now() < deadline
            && !self.context.lifecycle.has_ended()
        {
            self.context.lifecycle.wake_maintenance();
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

    /// Wakes a replica without waiting for it. Maintenance then has it campaign, or else its election timer does.
    pub fn wake_soon(&self, replica: &Replica) {
        let (raft, lifecycle) = (replica.raft.clone(), self.context.lifecycle.clone());
        self.context
            .lifecycle
            .spawn(async move { raft.wake().await.into_iter().for_each(|_| lifecycle.wake_maintenance()) });
    }

    /// Takes the ends of another node's sleeping logs, and returns those of this one's. A replica that has more than
    /// the other wakes, so that a leader sends the rest.
    pub fn compare_logs(&self, theirs: Vec<(GroupId, Option<EntryId>)>) -> Vec<Option<LogEnd>> {
        let replicas = self.all_owned();
        let compare = |(group, last): (GroupId, Option<EntryId>)| {
            let (replica, end) = replicas.get(&group).map(|replica| (replica, replica.log_end()))?;
            (end.is_asleep && end.last > last).then(|| self.wake_soon(replica));
            Some(end)
        };
        theirs.into_iter().map(compare).collect()
    }

    /// Takes the replicas that were recovered, and removes the rows that none of them owns. Those with entries that they
    /// have yet to apply are woken.
    pub async fn resume(&self, logs: Vec<Arc<RaftLog>>) -> Result<()> {
        let mut orphans: BTreeSet<_> = self.store.database.tables().into_iter().map(|tree| tree.namespace()).collect();
        orphans.remove(&Namespace::NONE);
        for log in &logs {
            if orphans.remove(&log.namespace()) && log.depth() > 0 {
                self.store.namespaces.mark_untrimmed(log.group.keyspace, log.namespace());
            }
        }
        for namespace in orphans {
            self.store.clear(namespace).await?;
        }
        self.add(logs);
        let replicas = self.all_owned();
        let restless = replicas.values().filter(|it| it.log.group == GroupId::META || !it.log.is_at_rest());
        join_all(restless.map(|replica| replica.raft.wake()).collect::<Vec<_>>()).await;
        Ok(())
    }

    fn add(&self, logs: Vec<Arc<RaftLog>>) {
        let added: Vec<_> =
            logs.into_iter().map(|log| Replica::new(log, &self.context, self.on_split.clone())).collect();
        self.replicas.rcu(|all| all.values().chain(&added).map(|it| (it.log.group, it.clone())).collect::<Replicas>());
        self.started.notify_waiters();
        self.context.lifecycle.wake_maintenance();
    }

    /// Removes the replicas that the layout no longer gives this node. If there are any, `on_unlisted` is called once
    /// lookups no longer find them.
    pub async fn remove_unassigned(&self, layout: &Layout, on_unlisted: impl FnOnce()) -> Result<()> {
        let is_assigned = |log: &RaftLog| match layout.group(log.group) {
            Some(group) => log.group == GroupId::META || group.replicas.contains(&log.replica_id),
            // A group's own log has its split before the layout has.
            None => layout.keyspaces.contains_key(&log.group.keyspace),
        };
        let replicas = self.all_owned();
        let unassigned: Replicas =
            replicas.iter().filter(|it| !is_assigned(&it.1.log)).map(|it| (*it.0, it.1.clone())).collect();
        if !unassigned.is_empty() {
            let mut stays = |id: &GroupId, _: &mut Arc<Replica>| !unassigned.contains_key(id);
            self.replicas.rcu(|all| {
                let mut rest = Replicas::clone(all);
                rest.retain(&mut stays);
                rest
            });
            on_unlisted();
            try_join_all(unassigned.values().map(|replica| replica.remove())).await?;
        }
        Ok(())
    }

    /// Creates the replicas that the layout gives this node, and that it does not have yet. Returns whether it is waiting
    /// for any to be split off another.
    pub async fn start_assigned(&self, layout: &Layout) -> Result<bool> {
        let (store, own_id, mut logs, mut is_waiting) = (&self.store, self.context.peers.own_id, Vec::new(), false);
        let trees_lock = store.lock_trees().await;
        for (id, group) in layout.groups() {
            let Some(replica_id) = group.replica_on(own_id).filter(|_| !store.namespaces.has_replica(id)) else {
                continue;
            };
            if store.namespaces.is_yet_to_split_off(id, layout.slices) {
                is_waiting = true;
                continue;
            }
            let new =
                HardState::new(id, replica_id, store.new_namespace(self.tier == Tier::Ssd), &group.initial_voters);
            let depth = if new.applied.is_some() { group.initial_depth } else { group.depth };
            logs.push(RaftLog::new(store.clone(), HardState { depth, ..new }));
        }
        drop(trees_lock);
        if !logs.is_empty() {
            try_join_all(logs.iter().map(|log| log.persist_hard_state())).await?;
            self.add(logs);
        }
        Ok(is_waiting)
    }

    /// Restarts this node's replica of a group as its only member.
    async fn force_sole_voter(&self, group: GroupId) -> Result<()> {
        let _lock = self.lock().await;
        let Some(replica) = self.get(group) else { return Ok(()) };
        tracing::warn!("taking over {} without a majority", self.store.layout().name_of(group));
        Ok(replica.raft.force_sole_voter().await?)
    }

    pub async fn stop_all(&self) {
        join_all(self.all_owned().values().map(|replica| replica.raft.close())).await;
    }
}
