//! The live schema, and the one way to change it.
//!
//! Readers take a snapshot without a lock. Changes go one at a time: each is logged as one command,
//! which storage applies whole or not at all, and only then is the new snapshot published. In a cluster, other
//! nodes make changes too: their commands are replayed here, and one that was made on an earlier snapshot is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use terrace_storage::store::schema::SchemaHead;
use terrace_storage::{Change, Command};
use tokio::sync::{Mutex, MutexGuard};
use uuid::Uuid;

use super::draft::{KeyspaceChange, Spares};
use super::{Draft, Keyspace, Roles, Schema, StagedTables, StoredTables, TableChange, command, records};
use crate::timestamps::commit_wait;
use crate::topology::Topology;
use crate::{Error, Result, Store};

/// An entry that exists once no index has a hidden table.
const ATTACHED_INDEXES_KEY: &str = "schema/attached-indexes";

/// Builds the system keyspaces, which are not stored.
pub(crate) type SystemKeyspaces = fn() -> Result<BTreeMap<String, Keyspace>>;

/// Holds the current [`Schema`].
pub struct SchemaRegistry {
    current: ArcSwap<Schema>,
    /// The tables of `current`, which are stored after `current` itself.
    tables: ArcSwap<StoredTables>,
    /// The generation of `current`, which is stored after `current` itself.
    generation: AtomicU64,
    /// The last generation that changed a keyspace's options or types. It is stored before `current`.
    keyspace_generation: AtomicU64,
    host_id: Uuid,
    system_keyspaces: SystemKeyspaces,
    /// Held for the whole of a change.
    state: Mutex<State>,
}

struct State {
    head: SchemaHead,
    /// The cluster's revision that `current` was made from.
    revision: u64,
    /// Whether the commands after `revision` can be replayed on `current`. Not so if it was loaded while the store went
    /// on to later revisions, since it may have some of those.
    can_replay: bool,
    /// Whether the last command's outcome is unknown. The next change then finds out from the store.
    is_in_doubt: bool,
    spares: Spares,
    /// The tables whose compaction options are known to be stored.
    checked: StoredTables,
}

impl SchemaRegistry {
    /// Loads the schema from `store`. A new store is given a host id. `revision` must have been read first.
    pub(crate) async fn load(
        store: &dyn Store,
        revision: u64,
        system_keyspaces: SystemKeyspaces,
    ) -> Result<SchemaRegistry> {
        let (mut schema, head) = load(store, system_keyspaces)?;
        let can_replay = is_latest(store, revision);
        let head = match head {
            Some(head) => head,
            None => SchemaHead::create(store).await?,
        };
        (schema.version, schema.next_table_id) = (head.version, head.next_table_id);
        let (spares, checked) = Default::default();
        Ok(SchemaRegistry {
            tables: ArcSwap::from_pointee(StoredTables::of(&schema)),
            current: ArcSwap::from_pointee(schema),
            generation: AtomicU64::new(0),
            keyspace_generation: AtomicU64::new(0),
            host_id: head.host_id,
            system_keyspaces,
            state: Mutex::new(State { head, revision, can_replay, is_in_doubt: false, spares, checked }),
        })
    }

    /// The current schema.
    pub fn current(&self) -> Arc<Schema> {
        self.current.load_full()
    }

    /// The stored tables of the current schema.
    pub(crate) fn tables(&self) -> Arc<StoredTables> {
        self.tables.load_full()
    }

    /// The current [`Schema::generation`], for the cost of one atomic load.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// No later generation has changed the options or types of a keyspace, up to any snapshot that was taken first.
    pub(crate) fn keyspace_generation(&self) -> u64 {
        self.keyspace_generation.load(Ordering::Acquire)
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
        let (mut state, schema) = (self.lock(topology).await?, self.current());
        let mut draft = Draft::new(&schema, name, &mut state.spares);
        let edited = edit(&mut draft);
        let edited_at = topology.store().now();
        let head = SchemaHead { version: Uuid::new_v4(), next_table_id: draft.next_table_id, ..state.head };
        let (truncated, also) = (draft.truncated.take(), std::mem::take(&mut draft.also));
        let (author, change, mut next) = (draft.author.take(), draft.finish(), Schema::clone(&schema));
        let logged: Result<_> = async {
            let (result, mut changes) = (edited?, command::difference(&change));
            changes.extend(truncated.iter().map(|table| Change::TruncateTable(table.id)));
            changes.extend(also);
            if change.before.is_some() && change.after.is_none() {
                changes.extend(StagedTables::load(topology.store())?.discard(|it| it.keyspace == name));
            }
            if changes.is_empty() {
                return Ok(None);
            }
            let dropped = command::dropped(&change).map(|(what, tables)| (format!("dropped-{what}"), tables));
            let views = change.tables.iter().flat_map(TableChange::dropped_ids);
            let emptied = truncated.map(|it| (format!("truncated-{name}.{}", it.name), views.chain([it.id]).collect()));
            if let Some((cause, tables)) = dropped.or(emptied) {
                topology.store().safeguard(cause, tables).await?.map(warn);
            }
            changes.push(head.put());
            next.roles.update_grants(&change, author.as_deref());
            changes.extend(next.roles.changes_since(&schema.roles));
            state.commit(topology, changes).await.map(|()| Some(result))
        }
        .await;
        if !matches!(logged, Ok(Some(_))) {
            state.spares.keep_abandoned(change);
            return logged;
        }
        state.head = head;
        self.publish_change(&state, next, &change);
        state.spares.keep_replaced(change);
        drop((schema, state));
        // A column is dropped with the server's timestamp, and a client may add it again and write to it at once.
        commit_wait(topology.store(), edited_at, edited_at).await;
        logged
    }

    /// Lets `edit` change a copy of the roles, and makes that durable.
    pub(crate) async fn change_roles(
        &self,
        topology: &dyn Topology,
        edit: impl FnOnce(&Schema, &mut Roles) -> Result<()>,
    ) -> Result<()> {
        let (mut state, schema) = (self.lock(topology).await?, self.current());
        let mut next = Schema::clone(&schema);
        edit(&schema, &mut next.roles)?;
        let changes = next.roles.changes_since(&schema.roles);
        if !changes.is_empty() {
            state.commit(topology, changes).await?;
            self.publish(&state, next, StoredTables::clone(&self.tables()));
        }
        Ok(())
    }

    /// Brings what an earlier release has left up to date: stores the compaction options that are missing, and drops the
    /// hidden tables of indexes. Only the tables that have changed since the last success are looked at.
    ///
    /// This is a change like any other, so it cannot overwrite the options of an `ALTER TABLE` on any node.
    pub(crate) async fn upgrade_stored(&self, topology: &dyn Topology) -> Result<()> {
        let (mut state, tables) = (self.lock(topology).await?, self.tables());
        let is_missing = |change: &Change| match change {
            Change::PutMetadata(key, value) => topology.store().metadata_entry(key).as_ref() != Some(value),
            Change::DeleteMetadata(key) => topology.store().metadata_entry(key).is_some(),
            _ => false,
        };
        let unchecked = tables.changes_since(&state.checked);
        let mut changes: Vec<_> = unchecked.iter().flat_map(command::compaction_entries).filter(is_missing).collect();
        let has_indexes = unchecked.iter().any(|change| !change.table().indexes.is_empty());
        if has_indexes && topology.store().metadata_entry(ATTACHED_INDEXES_KEY).is_none() {
            changes.extend(command::drop_index_tables(&unchecked, topology.store()));
            changes.push(Change::PutMetadata(ATTACHED_INDEXES_KEY.into(), Vec::new()));
        }
        if topology.revision() > state.revision {
            return Err(Error::Outdated);
        } else if !changes.is_empty() {
            // The schema is the same whether or not this is applied, so a failure leaves no doubt.
            topology.command_on(state.revision, Command(changes)).await?;
            state.revision += 1;
        }
        state.checked = StoredTables::clone(&tables);
        Ok(())
    }

    /// Empties a stored table. The snapshot that is taken first has its views too.
    pub(crate) async fn truncate(
        &self,
        topology: &dyn Topology,
        keyspace: &str,
        table: &str,
        warn: impl FnOnce(String),
    ) -> Result<()> {
        let _no_changes = self.lock(topology).await?;
        let ids: Vec<_> = self.current().keyspace(keyspace)?.with_views(table)?.map(|table| table.id).collect();
        let command = Command(vec![Change::TruncateTable(ids[0])]);
        topology.store().safeguard(format!("truncated-{keyspace}.{table}"), ids).await?.map(warn);
        topology.store().command(command).await
    }

    async fn lock(&self, topology: &dyn Topology) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock().await;
        if state.is_in_doubt {
            topology.settle_failed_command().await?;
            self.publish_stored(&mut state, topology.store())?;
            state.is_in_doubt = false;
        }
        Ok(state)
    }

    /// Loads what other nodes have changed. For each schema that this publishes, `on_change` is given the one before,
    /// the new one, and the tables that may differ.
    pub(crate) async fn reload(
        &self,
        topology: &dyn Topology,
        mut on_change: impl FnMut(&Schema, &Schema, &[TableChange]),
    ) -> Result<()> {
        let (mut state, store) = (self.state.lock().await, topology.store());
        let known = Some(state.revision).filter(|_| !state.is_in_doubt);
        let Some(revision) = topology.newer_revision(known) else { return Ok(()) };
        let mut notify = |before: Arc<Schema>, tables: Arc<StoredTables>| {
            on_change(&before, &self.current(), &self.tables().changes_since(&tables));
        };
        for command in store.commands_since(state.revision).filter(|_| state.can_replay).unwrap_or_default() {
            let (before, tables) = (self.current(), self.tables());
            if state.revision >= revision || self.replay(&mut state, &command).is_err() {
                break;
            }
            state.revision += 1;
            notify(before, tables);
        }
        if state.revision != revision || !state.can_replay {
            let (before, tables) = (self.current(), self.tables());
            self.publish_stored(&mut state, store)?;
            (state.revision, state.can_replay) = (revision, is_latest(store, revision));
            notify(before, tables);
        }
        state.is_in_doubt = false;
        Ok(())
    }

    /// Publishes the schema that a command of another node leads to. Replaying the last command again does no harm.
    fn replay(&self, state: &mut State, command: &Command) -> Result<()> {
        let (schema, tables) = (self.current(), self.tables());
        // No keyspace has the empty name, so a command that changes none gets an empty draft.
        let name = records::keyspace_in(command, &tables).unwrap_or_default();
        let (mut draft, mut next) = (Draft::new(&schema, &name, &mut state.spares), Schema::clone(&schema));
        next.roles.replay(command)?;
        state.head = records::replay(command, &tables, &mut draft)?.unwrap_or(state.head);
        let change = draft.finish();
        self.publish_change(state, next, &change);
        state.spares.keep_replaced(change);
        Ok(())
    }

    fn publish_stored(&self, state: &mut State, store: &dyn Store) -> Result<()> {
        let (schema, head) = load(store, self.system_keyspaces)?;
        state.head = head.ok_or_else(|| Error::Server("the schema has vanished from the store".into()))?;
        state.spares = Spares::default();
        self.keyspace_generation.store(self.generation() + 1, Ordering::Release);
        let tables = StoredTables::of(&schema);
        self.publish(state, schema, tables);
        Ok(())
    }

    fn publish_change(&self, state: &State, mut next: Schema, change: &KeyspaceChange) {
        match &change.after {
            Some(keyspace) => next.keyspaces.insert(change.name.clone(), keyspace.clone()),
            None => next.keyspaces.remove(&change.name),
        };
        if change.redefines_keyspace() {
            self.keyspace_generation.store(self.generation() + 1, Ordering::Release);
        }
        let mut tables = StoredTables::clone(&self.tables());
        change.tables.iter().for_each(|table| tables.apply(table));
        self.publish(state, next, tables);
    }

    fn publish(&self, state: &State, schema: Schema, mut tables: StoredTables) {
        let generation = self.generation() + 1;
        let SchemaHead { version, next_table_id, .. } = state.head;
        tables.next_table_id = next_table_id;
        self.current.store(Arc::new(Schema { generation, version, next_table_id, ..schema }));
        self.tables.store(Arc::new(tables));
        self.generation.store(generation, Ordering::Release);
    }
}

impl State {
    /// Logs `changes` as the next revision.
    async fn commit(&mut self, topology: &dyn Topology, changes: Vec<Change>) -> Result<()> {
        self.is_in_doubt = true;
        topology.command_on(self.revision, Command(changes)).await?;
        (self.revision, self.is_in_doubt) = (self.revision + 1, false);
        Ok(())
    }
}

fn load(store: &dyn Store, system_keyspaces: SystemKeyspaces) -> Result<(Schema, Option<SchemaHead>)> {
    let mut keyspaces = system_keyspaces()?;
    let metadata = store.metadata();
    let head = records::load(&metadata, &mut keyspaces)?;
    let keyspaces = keyspaces.into_iter().map(|(name, keyspace)| (name, Arc::new(keyspace))).collect();
    Ok((Schema { keyspaces, roles: Roles::load(&metadata)?, ..Schema::default() }, head))
}

/// Whether the store is known to be still at this revision. Its metadata may have the next command already.
fn is_latest(store: &dyn Store, revision: u64) -> bool {
    store.commands_since(revision).is_some_and(|commands| commands.is_empty())
}
