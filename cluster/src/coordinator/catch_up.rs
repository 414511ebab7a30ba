//! Brings this node's replicas up to date before a snapshot, which would otherwise pass stale rows off as a backup.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use terrace_storage::TableId;
use terrace_storage::store::{self, Store};
use tokio::time::{Instant, sleep, timeout_at};

use crate::Result;
use crate::error::refuse;
use crate::ids::GroupId;
use crate::layout::Layout;
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

const POLL: Duration = Duration::from_millis(50);
/// A node that has just come back may take this long to see that the others are up.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
/// How long a `DROP` or a `TRUNCATE` waits for a node that is behind.
const AUTO_SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(1);

pub struct CatchUp {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    /// Names this node in a warning.
    pub cql_address: SocketAddr,
}

impl CatchUp {
    /// Catches up on the metadata group, and on one keyspace or all.
    pub async fn keyspace(&self, keyspace: Option<&str>, limit: Duration) -> Result<()> {
        let is_wanted = |layout: &Layout, id| keyspace.is_none_or(|name| layout.keyspace_named(name) == Some(id));
        self.keyspaces_where(is_wanted, limit).await
    }

    /// Takes this node's snapshot of tables that are about to be dropped or truncated. A node that cannot catch up
    /// takes it all the same, and returns a warning.
    pub async fn auto_snapshot(&self, cause: String, tables: Vec<TableId>) -> store::Result<Option<String>> {
        let (database, mut stale) = (&self.store.database, None);
        if database.needs_auto_snapshot(&tables) {
            let keyspace_of = |layout: &Layout, table| layout.tables.get(table).map(|table| table.keyspace);
            let is_wanted = |layout: &Layout, id| tables.iter().any(|table| keyspace_of(layout, table) == Some(id));
            if let Err(error) = self.keyspaces_where(is_wanted, AUTO_SNAPSHOT_TIMEOUT).await {
                tracing::warn!(cause, "a snapshot may lack the latest writes: {error}");
                stale = Some(format!("The snapshot on {} may lack the latest writes: {error}", self.cql_address));
            }
        }
        Ok(Store::safeguard(database, cause, tables).await?.or(stale))
    }

    async fn keyspaces_where(&self, is_wanted: impl Fn(&Layout, u32) -> bool, limit: Duration) -> Result<()> {
        let start = Instant::now();
        self.group(GroupId::META, start, limit).await?;
        // A replica that has caught up may have applied a split, and then its second half must catch up too.
        let mut done = BTreeSet::new();
        loop {
            let pending: Vec<_> = self.own_groups(&is_wanted).into_iter().filter(|&id| done.insert(id)).collect();
            if pending.is_empty() {
                break;
            }
            let waits: Vec<_> = pending.into_iter().map(|id| self.group(id, start, limit)).collect();
            join_all(waits).await.into_iter().collect::<Result<()>>()?;
        }
        // A replica leaves the set before its rows are removed, which happens under this lock.
        let _replicas = self.replicas.lock().await;
        Ok(self.store.trim().await?)
    }

    /// The node may still run replicas that it lost while it was away. Their rows must go.
    fn own_groups(&self, is_wanted: impl Fn(&Layout, u32) -> bool) -> Vec<GroupId> {
        let (layout, running) = (self.store.layout(), self.replicas.all());
        let assigned = layout.groups().filter(|(_, it)| it.replica_on(self.peers.own_id).is_some()).map(|(id, _)| id);
        assigned
            .chain(running.keys().copied())
            .filter(|&id| id != GroupId::META && is_wanted(&layout, id.keyspace))
            .collect()
    }

    async fn group(&self, id: GroupId, start: Instant, limit: Duration) -> Result<()> {
        loop {
            let (layout, replica) = (self.store.layout_owned(), self.replicas.get(id));
            let Some(group) = layout.group(id) else {
                // The second half of a slice is in its own log before it is in the layout.
                if replica.is_none() || !layout.keyspaces.contains_key(&id.keyspace) || start.elapsed() >= limit {
                    return Ok(());
                }
                sleep(POLL).await;
                continue;
            };
            match (group.replica_on(self.peers.own_id), replica) {
                (None, None) => return Ok(()),
                (Some(assigned), Some(replica)) if replica.log.replica_id == assigned => {
                    if let Ok(Ok(_)) = timeout_at(start + limit, replica.read_index.wait()).await {
                        return Ok(());
                    }
                }
                _ => {}
            }
            let (name, has_majority) = (layout.name_of(id), group.has_majority(|node| self.peers.is_up(node)));
            if !has_majority && start.elapsed() >= FIRST_CONTACT.min(limit) {
                refuse!("this node cannot tell whether it is current, as no majority of the replicas of {name} is up");
            } else if start.elapsed() >= limit {
                refuse!("this node is behind, and is still catching up on {name}");
            }
            sleep(POLL).await;
        }
    }
}
