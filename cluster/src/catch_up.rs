//! Brings this node's replicas up to date before a snapshot, which would otherwise pass stale rows off as a backup.

use std::time::Duration;

use futures_util::future::join_all;
use terrace_cql::Store;
use terrace_storage::TableId;
use tokio::time::{Instant, sleep, timeout_at};

use crate::error::refuse;
use crate::ids::GroupId;
use crate::layout::Layout;
use crate::{Cluster, Result};

const POLL: Duration = Duration::from_millis(50);
/// A node that has just come back may take this long to see that the others are up.
const FIRST_CONTACT: Duration = Duration::from_secs(3);
/// How long a `DROP` or a `TRUNCATE` waits for a node that is behind.
const SAFEGUARD_PATIENCE: Duration = Duration::from_secs(1);

impl Cluster {
    /// Waits until this node has the schema, and every write to its slices of a keyspace or of all keyspaces, that was
    /// acknowledged before the call. Refuses if that takes longer than `patience`, or if a majority is down.
    pub async fn catch_up_replicas(&self, keyspace: Option<&str>, patience: Duration) -> Result<()> {
        let is_wanted = |layout: &Layout, id| keyspace.is_none_or(|name| layout.keyspace_named(name) == Some(id));
        self.catch_up_where(is_wanted, patience).await?;
        Ok(self.engine()?.follow_store().await?)
    }

    /// Takes this node's snapshot of tables that are about to go. One that is behind takes it all the same, and warns.
    pub(crate) async fn safeguard_here(
        &self,
        cause: String,
        tables: Vec<TableId>,
    ) -> terrace_cql::Result<Option<String>> {
        let (database, mut stale) = (&self.store.database, None);
        if database.needs_safeguard(&tables) {
            let keyspace_of = |layout: &Layout, table| layout.tables.get(table).map(|table| table.keyspace);
            let is_wanted = |layout: &Layout, id| tables.iter().any(|table| keyspace_of(layout, table) == Some(id));
            if let Err(error) = self.catch_up_where(is_wanted, SAFEGUARD_PATIENCE).await {
                tracing::warn!(cause, "a snapshot may lack the latest writes: {error}");
                stale = Some(format!("The snapshot on {} may lack the latest writes: {error}", self.own.cql_address));
            }
        }
        Ok(Store::safeguard(database, cause, tables).await?.or(stale))
    }

    async fn catch_up_where(&self, has_keyspace: impl Fn(&Layout, u32) -> bool, patience: Duration) -> Result<()> {
        let start = Instant::now();
        self.catch_up_group(GroupId::META, start, patience).await?;
        let layout = self.store.layout_full();
        // Among its replicas may be some that it has lost while it was away. Their rows must go.
        let hosted = self.replicas.load().keys().copied().collect::<Vec<_>>();
        let groups = layout.groups().filter(|(id, group)| group.replica_on(self.id()).is_some() || hosted.contains(id));
        let groups = groups.map(|(id, _)| id).filter(|&id| id != GroupId::META && has_keyspace(&layout, id.keyspace));
        let waits: Vec<_> = groups.map(|id| self.catch_up_group(id, start, patience)).collect();
        join_all(waits).await.into_iter().collect::<Result<()>>()?;
        // A replica leaves the list before its rows are removed, which happens under this lock.
        drop(self.hosting.lock().await);
        Ok(())
    }

    async fn catch_up_group(&self, id: GroupId, start: Instant, patience: Duration) -> Result<()> {
        loop {
            let (layout, replica) = (self.store.layout_full(), self.replica(id));
            let Some(group) = layout.group(id) else { return Ok(()) };
            match (group.replica_on(self.id()), replica) {
                (None, None) => return Ok(()),
                (Some(replica_id), Some(replica)) if replica.log.replica_id == replica_id => {
                    if let Ok(Ok(_)) = timeout_at(start + patience, replica.barrier()).await {
                        return Ok(replica.discard_partial_snapshot().await?);
                    }
                }
                _ => {}
            }
            let (name, has_majority) = (layout.name_of(id), group.has_majority(|node| self.peers().is_up(node)));
            if !has_majority && start.elapsed() >= FIRST_CONTACT.min(patience) {
                refuse!("this node cannot tell whether it is current, as no majority of the replicas of {name} is up");
            } else if start.elapsed() >= patience {
                refuse!("this node is behind, and is still catching up on {name}");
            }
            sleep(POLL).await;
        }
    }
}
