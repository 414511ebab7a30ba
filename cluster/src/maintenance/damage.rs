//! Finds the replicas that have damaged SSTables, tells the other nodes of them, and has them rebuilt one at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::ids::GroupId;
use crate::lifecycle::Lifecycle;
use crate::net::Peers;
use crate::node_store::{BatchTable, NodeStore};
use crate::replica::Replica;
use crate::replica_set::ReplicaSet;

const TICK: Duration = Duration::from_millis(250);
/// The pause after a rebuild has failed, which doubles with each further failure.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));

pub struct DamageWatcher {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
}

impl DamageWatcher {
    pub async fn run(self) {
        tokio::join!(self.watch(), self.rebuild());
    }

    async fn watch(&self) {
        loop {
            sleep(TICK).await;
            let replicas = self.replicas.all();
            for (tree, tokens) in self.store.database.damaged_ranges() {
                let is_affected = |replica: &&Arc<Replica>| match BatchTable::with_id(tree.without_namespace()) {
                    Some(table) => table == self.store.batch_table(replica.log.group),
                    None => {
                        tokens.start() <= replica.log.tokens().end() && replica.log.tokens().start() <= tokens.end()
                    }
                };
                let owners = replicas.values().filter(|replica| replica.log.namespace() == tree.namespace());
                owners.filter(is_affected).for_each(|replica| replica.rebuilder.mark_damaged(tree.namespace(), None));
            }
            let groups =
                |test: fn(&Replica) -> bool| Vec::from_iter(replicas.iter().filter(|it| test(it.1)).map(|it| *it.0));
            let (damaged, fetching) = (groups(|it| it.rebuilder.is_damaged()), groups(|it| it.ingester.is_fetching()));
            let old = self.peers.own_health();
            if (&damaged, &fetching) != (&old.damaged, &old.fetching) {
                self.peers.set_own_health(|health| (health.damaged, health.fetching) = (damaged, fetching));
                self.lifecycle.wake_maintenance();
            }
        }
    }

    async fn rebuild(&self) {
        // When each replica whose rebuild has failed is tried again, and the pause before that.
        let mut failed = BTreeMap::<GroupId, (Instant, Duration)>::new();
        loop {
            sleep(TICK).await;
            let damaged = self.peers.own_health().damaged;
            failed.retain(|id, _| damaged.contains(id));
            for id in damaged {
                let last = failed.get(&id).copied();
                let replica = self
                    .replicas
                    .get(id)
                    .filter(|it| it.rebuilder.is_damaged() && last.is_none_or(|it| it.0 <= Instant::now()));
                let Some(replica) = replica else { continue };
                let name = self.store.layout().name_of(id);
                match replica.rebuild().await {
                    Ok(()) => info!("rebuilt {name} from another replica"),
                    Err(reason) => {
                        warn!("this node's replica of {name} is damaged, and cannot be rebuilt yet: {reason}");
                        let pause = last.map_or(RETRY.0, |(_, pause)| RETRY.1.min(2 * pause));
                        failed.insert(id, (Instant::now() + pause, pause));
                    }
                }
            }
        }
    }
}
