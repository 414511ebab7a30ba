//! Runs a replica for each seat that this node has, and removes the others.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use terrace_storage::Area;

use crate::ids::GroupId;
use crate::layout::{Layout, Tier};
use crate::raft_log::{HardState, RaftLog};
use crate::replica::Replica;
use crate::{Cluster, Result};

impl Cluster {
    /// Starts the replicas that were recovered, and removes the rows of snapshots that never arrived whole.
    pub(crate) async fn resume(&self, logs: Vec<Arc<RaftLog>>) -> Result<()> {
        let mut strays: BTreeSet<_> = self.store.database.tables().into_iter().map(|tree| tree.area()).collect();
        strays.retain(|&namespace| namespace != Area::NONE && logs.iter().all(|log| log.namespace() != namespace));
        for namespace in strays {
            self.store.clear(namespace).await?;
        }
        self.start_replicas(logs).await
    }

    async fn start_replicas(&self, logs: Vec<Arc<RaftLog>>) -> Result<()> {
        let started = try_join_all(logs.into_iter().map(|log| Replica::start(log, self.context.clone()))).await?;
        for replica in &started {
            let cluster = self.shared();
            self.spawn(replica.on_change(move || cluster.stir.notify_one()));
        }
        let mut replicas = Arc::unwrap_or_clone(self.replicas.load_full());
        replicas.extend(started.into_iter().map(|replica| (replica.log.group, replica)));
        self.replicas.store(Arc::new(replicas));
        self.replicas_changed.notify_waiters();
        Ok(())
    }

    pub(super) async fn host(&self, layout: &Layout) -> Result<()> {
        let is_seated = |log: &RaftLog| {
            log.group == GroupId::META
                || layout.group(log.group).is_some_and(|it| it.replicas.contains(&log.replica_id))
        };
        let replicas = self.replicas.load_full();
        let unseated: Vec<_> = replicas.values().filter(|replica| !is_seated(&replica.log)).collect();
        if !unseated.is_empty() {
            let seated = replicas.iter().filter(|(_, replica)| is_seated(&replica.log));
            self.replicas.store(Arc::new(seated.map(|(&id, replica)| (id, replica.clone())).collect()));
            self.leaders.lock().clear();
            try_join_all(unseated.into_iter().map(|replica| replica.remove())).await?;
        }

        let mut logs = Vec::new();
        for (id, group) in layout.groups().filter(|(id, _)| !self.replicas.load().contains_key(id)) {
            let hard_state = |replica_id| {
                HardState::new(
                    id,
                    replica_id,
                    self.store.new_namespace(self.own.tier == Tier::Ssd),
                    &group.initial_voters,
                )
            };
            logs.extend(
                group.replica_on(self.id()).map(|replica_id| RaftLog::new(self.store.clone(), hard_state(replica_id))),
            );
        }
        if !logs.is_empty() {
            try_join_all(logs.iter().map(|log| log.persist_hard_state())).await?;
            self.start_replicas(logs).await?;
        }
        Ok(())
    }

    /// Makes this node's replica of a group its only member.
    pub(crate) async fn seize(&self, group: GroupId) -> Result<()> {
        let _hosting = self.hosting.lock().await;
        let Some(replica) = self.replica(group) else { return Ok(()) };
        tracing::warn!("taking over {} without a majority", self.store.layout().name_of(group));
        replica.seize().await?;
        self.start_replicas(vec![replica.log.clone()]).await
    }
}
