//! The live schema, and the one way to change it.
//!
//! Readers take a snapshot without a lock. Changes go one at a time: each is logged as one command,
//! which storage applies whole or not at all, and only then is the new snapshot published. In a cluster, other
//! nodes make changes too: those are reloaded, and one that was made on an earlier snapshot is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use terrace_storage::store::schema::SchemaHead;
use terrace_storage::{Change, Command, TableId};
use tokio::sync::{Mutex, MutexGuard};
use uuid::Uuid;

use super::{Keyspace, Roles, Schema, command, records};
use crate::timestamps::commit_wait;
use crate::topology::Topology;
use crate::{Error, Result, Store};

/// Builds the system keyspaces, which are not stored.
pub(crate) type SystemKeyspaces = fn() -> Result<BTreeMap<String, Keyspace>>;

/// Holds the current [`Schema`].
pub struct SchemaRegistry {
    current: ArcSwap<Schema>,
    /// The generation of `current`, which is stored after `current` itself.
    generation: AtomicU64,
    /// The cluster's revision that `current` was made from. It changes only while `head` is held.
    revision: AtomicU64,
    host_id: Uuid,
    system_keyspaces: SystemKeyspaces,
    /// Held for the whole of a change. `None` while a command's outcome is unknown: if that change fails, the next one
    /// finds out from the store whether it was applied.
    head: Mutex<Option<SchemaHead>>,
}

/// One keyspace while a statement changes it.
pub(crate) struct Draft<'a> {
    /// The schema before the change.
    pub schema: &'a Schema,
    /// A copy of the keyspace; `None` if it does not exist, or is to be dropped.
    pub keyspace: Option<Keyspace>,
    /// The role that makes the change, and is granted every permission on what it creates.
    pub author: Option<String>,
    next_table_id: u64,
}

impl Draft<'_> {
    /// An id that no table or index has ever had.
    pub fn new_table_id(&mut self) -> TableId {
        self.next_table_id += 1;
        TableId(self.next_table_id - 1)
    }
}

impl SchemaRegistry {
    /// Loads the schema from `store`. A new store is given a host id. `revision` must have been read first.
    pub(crate) async fn load(
        store: &dyn Store,
        revision: u64,
        system_keyspaces: SystemKeyspaces,
    ) -> Result<SchemaRegistry> {
        let revision = AtomicU64::new(revision);
        let (mut schema, head) = load(store, system_keyspaces)?;
        let head = match head {
            Some(head) => head,
            None => SchemaHead::create(store).await?,
        };
        (schema.version, schema.next_table_id) = (head.version, head.next_table_id);
        let (current, generation) = (ArcSwap::from_pointee(schema), AtomicU64::new(0));
        Ok(SchemaRegistry {
            current,
            generation,
            revision,
            host_id: head.host_id,
            system_keyspaces,
            head: Mutex::new(Some(head)),
        })
    }

    /// The current schema.
    pub fn current(&self) -> Arc<Schema> {
        self.current.load_full()
    }

    /// The current [`Schema::generation`], for the cost of one atomic load.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Identifies a standalone node, for as long as its data exists.
    pub fn host_id(&self) -> Uuid {
        self.host_id
    }

    /// Lets `edit` change the keyspace with this name, and makes that durable. Gives `None` if nothing changed.
    pub(crate) async fn change<T>(
        &self,
        topology: &dyn Topology,
        name: &str,
        edit: impl FnOnce(&mut Draft<'_>) -> Result<T>,
        warn: impl FnOnce(String),
    ) -> Result<Option<T>> {
        let (guard, head) = self.lock(topology).await?;
        let schema = self.current();
        let before = schema.keyspaces.get(name).map(Arc::as_ref);
        let mut draft =
            Draft { schema: &schema, keyspace: before.cloned(), author: None, next_table_id: head.next_table_id };
        let result = edit(&mut draft)?;
        let edited_at = topology.store().now();
        let mut changes = command::difference(before, draft.keyspace.as_ref());
        if changes.is_empty() {
            return Ok(None);
        }
        if let Some((what, tables)) = command::dropped(before, draft.keyspace.as_ref()) {
            topology.store().safeguard(format!("dropped-{what}"), tables).await?.map(warn);
        }
        let head = SchemaHead { version: Uuid::new_v4(), next_table_id: draft.next_table_id, ..head };
        changes.push(head.put());

        let mut next = Schema::clone(&schema);
        next.roles.update_grants(before, draft.keyspace.as_ref(), draft.author.as_deref());
        changes.extend(next.roles.changes_since(&schema.roles));
        match draft.keyspace {
            Some(keyspace) => next.keyspaces.insert(name.to_owned(), Arc::new(keyspace)),
            None => next.keyspaces.remove(name),
        };
        self.commit(topology, guard, changes, next, head).await?;
        // A column is dropped with the server's timestamp, and a client may add it again and write to it at once.
        commit_wait(topology.store(), edited_at, edited_at).await;
        Ok(Some(result))
    }

    /// Lets `edit` change a copy of the roles, and makes that durable.
    pub(crate) async fn change_roles(
        &self,
        topology: &dyn Topology,
        edit: impl FnOnce(&Schema, &mut Roles) -> Result<()>,
    ) -> Result<()> {
        let (guard, head) = self.lock(topology).await?;
        let schema = self.current();
        let mut next = Schema::clone(&schema);
        edit(&schema, &mut next.roles)?;
        let changes = next.roles.changes_since(&schema.roles);
        if changes.is_empty() { Ok(()) } else { self.commit(topology, guard, changes, next, head).await }
    }

    /// Logs `changes`, and then publishes the schema that they lead to.
    async fn commit(
        &self,
        topology: &dyn Topology,
        mut guard: MutexGuard<'_, Option<SchemaHead>>,
        changes: Vec<Change>,
        next: Schema,
        head: SchemaHead,
    ) -> Result<()> {
        *guard = None;
        topology.command_on(self.revision.load(Ordering::Relaxed), Command(changes)).await?;
        self.revision.fetch_add(1, Ordering::Relaxed);
        *guard = Some(head);
        self.publish(next, &head);
        Ok(())
    }

    /// Empties a stored table and its indexes.
    pub(crate) async fn truncate(
        &self,
        topology: &dyn Topology,
        keyspace: &str,
        table: &str,
        warn: impl FnOnce(String),
    ) -> Result<()> {
        let _no_new_indexes = self.lock(topology).await?;
        let ids: Vec<_> = self.current().keyspace(keyspace)?.table(table)?.stored_ids().collect();
        topology.store().safeguard(format!("truncated-{keyspace}.{table}"), ids.clone()).await?.map(warn);
        topology.store().command(Command(ids.into_iter().map(Change::TruncateTable).collect())).await
    }

    async fn lock(&self, topology: &dyn Topology) -> Result<(MutexGuard<'_, Option<SchemaHead>>, SchemaHead)> {
        let mut guard = self.head.lock().await;
        if let Some(head) = *guard {
            return Ok((guard, head));
        }
        topology.settle_failed_command().await?;
        let head = *guard.insert(self.publish_stored(topology.store())?);
        Ok((guard, head))
    }

    /// Loads what other nodes have changed. If there may be anything, returns the schema before and after.
    pub(crate) async fn reload(&self, topology: &dyn Topology) -> Result<Option<(Arc<Schema>, Arc<Schema>)>> {
        let mut guard = self.head.lock().await;
        let known = guard.map(|_| self.revision.load(Ordering::Relaxed));
        let Some(revision) = topology.newer_revision(known) else { return Ok(None) };
        let before = self.current();
        *guard = Some(self.publish_stored(topology.store())?);
        self.revision.store(revision, Ordering::Relaxed);
        Ok(Some((before, self.current())))
    }

    fn publish_stored(&self, store: &dyn Store) -> Result<SchemaHead> {
        let (schema, head) = load(store, self.system_keyspaces)?;
        let head = head.ok_or_else(|| Error::Server("the schema has vanished from the store".into()))?;
        self.publish(schema, &head);
        Ok(head)
    }

    fn publish(&self, schema: Schema, head: &SchemaHead) {
        let generation = self.generation() + 1;
        let SchemaHead { version, next_table_id, .. } = *head;
        self.current.store(Arc::new(Schema { generation, version, next_table_id, ..schema }));
        self.generation.store(generation, Ordering::Release);
    }
}

fn load(store: &dyn Store, system_keyspaces: SystemKeyspaces) -> Result<(Schema, Option<SchemaHead>)> {
    let mut keyspaces = system_keyspaces()?;
    let metadata = store.metadata();
    let head = records::load(&metadata, &mut keyspaces)?;
    let keyspaces = keyspaces.into_iter().map(|(name, keyspace)| (name, Arc::new(keyspace))).collect();
    Ok((Schema { keyspaces, roles: Roles::load(&metadata)?, ..Schema::default() }, head))
}
