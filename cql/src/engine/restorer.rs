//! The schema's side of a restore or an import.
//!
//! Tables are *staged*, filled by the caller, and then *published*: one command puts them in the schema, in place of any with
//! their names. So a restore that fails or is cut short changes no table. Views are built anew.

use std::collections::BTreeSet;
use std::sync::Arc;

use terrace_storage::store::{WriteKind, WriteOptions};
use terrace_storage::{Command, Mutation, PartitionKey, Read, RowSelection, Scan, Span, TableId, Timestamp, Token};
use uuid::Uuid;

use super::schema_sync::SchemaSync;
use crate::ddl::{self, restore};
use crate::schema::{Draft, Keyspace, KeyspaceKind, Roles, Schema, StagedTables, Table, definition};
use crate::services::Services;
use crate::syntax::ast::Resource;
use crate::{Consistency, ReadOptions, Result, ensure, invalid, view};

/// How often a restore looks whether its views are built, in microseconds.
const VIEW_POLL: Timestamp = 100_000;

/// Some tables of one saved keyspace, and where they go.
#[derive(Clone)]
pub struct KeyspaceRestore {
    /// The keyspace, from [`Schema::from_metadata`].
    pub saved: Arc<Keyspace>,
    /// The keyspace that they go to.
    pub name: String,
    /// Each table with the name that it gets. None is a view.
    pub tables: Vec<(Arc<Table>, String)>,
    /// Whether the types that no table uses go there too.
    pub is_whole: bool,
}

/// Changes the schema for a restore. It checks no permission.
pub struct Restorer<'a> {
    pub(super) services: &'a Services,
    pub(super) schema_sync: &'a SchemaSync,
}

impl Restorer<'_> {
    /// The schema, with all that other nodes have changed.
    pub async fn current_schema(&self) -> Result<Arc<Schema>> {
        self.schema_sync.change_latest(|| async { Ok(self.services.schema.current()) }).await
    }

    /// Fails if the tables could not be published as the schema is now.
    pub fn check(&self, restore: &KeyspaceRestore) -> Result<()> {
        let mut keyspace = match self.services.schema.current().keyspaces.get(&restore.name) {
            Some(live) => Keyspace::clone(live),
            None => restore::keyspace_like(&restore.saved, &restore.name, &self.services.node.datacenter)?,
        };
        self.add_tables(&mut keyspace, restore, &vec![TableId(0); restore.tables.len()], &mut || TableId(0))
    }

    /// Fails unless the rows of a saved table mean the same in a live one.
    pub fn check_mergeable(&self, saved: &Table, live: &Table) -> Result<()> {
        restore::check_mergeable(saved, live)
    }

    /// Whether a table has any live row.
    pub async fn has_rows(&self, table: &Table) -> Result<bool> {
        let (store, table, slice) =
            (&self.services.store, table.id, RowSelection { rows: 64, ..RowSelection::default() });
        let how = ReadOptions { consistency: Consistency::Quorum, since: store.now(), home: None };
        let (mut from, now) = (PartitionKey::before(Token::MIN), store.now() / 1_000_000);
        loop {
            let page = store.scan(Scan { table, from, last_token: Token::MAX, slice: slice.clone() }, how).await?;
            let last = page.partitions.last().filter(|_| !page.done).map(|(key, _)| key.after());
            for (key, mut piece) in page.partitions {
                loop {
                    if piece.partition.view().rows(Span::ALL).any(|row| row.is_live(now)) {
                        return Ok(true);
                    }
                    let Some(range) = piece.rest else { break };
                    let slice = RowSelection { range, ..slice.clone() };
                    piece = store.read(Read { table, key: key.clone(), slice, bypass_cache: true }, how).await?;
                }
            }
            let Some(next) = last else { return Ok(false) };
            from = next;
        }
    }

    /// Creates the keyspace if it does not exist, and an empty tree for each table. Returns the ids of those.
    pub async fn stage(&self, restore: &KeyspaceRestore) -> Result<Vec<TableId>> {
        let staged = self.change(&restore.name, |draft| {
            if draft.keyspace().is_none() {
                *draft.keyspace() =
                    Some(restore::keyspace_like(&restore.saved, &restore.name, &self.services.node.datacenter)?);
            }
            let stage = |(saved, name): &(Arc<Table>, String)| {
                let mut table = Table::clone(saved);
                (table.id, table.keyspace, table.name) = (draft.new_table_id(), restore.name.clone(), name.clone());
                table
            };
            let tables: Vec<_> = restore.tables.iter().map(stage).collect();
            draft.also = StagedTables::load(&*self.services.store)?.add(&tables, self.services.host_id());
            Ok(tables.into_iter().map(|table| table.id).collect())
        });
        staged.await.map(Option::unwrap_or_default)
    }

    /// Puts staged tables in the schema. Those that they replace get an automatic snapshot first, whose warning is returned.
    pub async fn publish(&self, restore: &KeyspaceRestore, ids: &[TableId]) -> Result<Option<String>> {
        let schema = self.current_schema().await?;
        let live = |name: &String| Some(schema.keyspaces.get(&restore.name)?.tables.get(name)?.id);
        let replaced: Vec<_> = restore.tables.iter().filter_map(|(_, name)| live(name)).collect();
        let warning = match replaced.is_empty() {
            true => None,
            false => self.services.store.safeguard(format!("replaced-{}", restore.name), replaced).await?,
        };
        let publish = |draft: &mut Draft<'_>| {
            let handed_over = StagedTables::load(&*self.services.store)?.hand_over(ids.iter().copied());
            let (Some(handed_over), Some(mut keyspace)) = (handed_over, draft.whole_keyspace().take()) else {
                return Err(invalid!("the keyspace {} was dropped during the restore", restore.name));
            };
            let outcome = self.add_tables(&mut keyspace, restore, ids, &mut || draft.new_table_id());
            *draft.whole_keyspace() = Some(keyspace);
            draft.also.push(handed_over);
            outcome
        };
        self.change(&restore.name, publish).await.map(|_| warning)
    }

    fn add_tables(
        &self,
        keyspace: &mut Keyspace,
        KeyspaceRestore { saved, tables, is_whole, name }: &KeyspaceRestore,
        ids: &[TableId],
        new_id: &mut dyn FnMut() -> TableId,
    ) -> Result<()> {
        ensure!(keyspace.kind == KeyspaceKind::User, "{name} is a keyspace of the system");
        restore::add_types(keyspace, saved, |_| *is_whole)?;
        let live = self.services.schema.tables();
        tables.iter().zip(ids).try_for_each(|((table, name), &id)| {
            restore::add_table(keyspace, (saved, table), (name, id), new_id, &|uuid| live.with_uuid(uuid).is_some())
        })
    }

    /// Drops the staged tables of this node, and of nodes that have left. No restore may be running on this one.
    pub async fn discard_staged(&self) -> Result<()> {
        let (store, own) = (&*self.services.store, self.services.host_id());
        let is_abandoned =
            |host_id| host_id == own || self.services.topology.peers().iter().all(|it| it.host_id != host_id);
        if StagedTables::load(store)?.iter().any(|table| is_abandoned(table.host_id)) {
            let discard = |draft: &mut Draft<'_>| {
                draft.also = StagedTables::load(store)?.discard(|table| is_abandoned(table.host_id));
                Ok(())
            };
            self.change("", discard).await?;
        }
        Ok(())
    }

    /// Drops a keyspace that a restore which failed has created, unless it has been given a table or a type since.
    pub async fn drop_if_empty(&self, name: &str) -> Result<()> {
        let drop = |draft: &mut Draft<'_>| {
            let is_staging = StagedTables::load(&*self.services.store)?.iter().any(|table| table.keyspace == name);
            draft.whole_keyspace().take_if(|it| it.tables.is_empty() && it.types.is_empty() && !is_staging);
            Ok(())
        };
        self.change(name, drop).await.map(|_| ())
    }

    /// Notes that a live table is being given rows behind the back of the log and of its views, which are built anew. To be
    /// called before and after.
    pub async fn note_load(&self, keyspace: &str, name: &str) -> Result<()> {
        let note = |draft: &mut Draft<'_>| {
            let mut table = Table::clone(draft.schema.keyspace(keyspace)?.table(name)?);
            table.last_load = Some(Uuid::new_v4());
            draft.keyspace_for(name).iter_mut().for_each(|keyspace| keyspace.put_table(table.clone()));
            view::renew(draft, keyspace, name, Timestamp::MIN)
        };
        self.change(keyspace, note).await.map(|_| ())
    }

    /// The command that gives an empty store this table, in which to write SSTables for it.
    pub async fn definition(&self, keyspace: &str, name: &str) -> Result<Command> {
        let schema = self.current_schema().await?;
        let (keyspace, table) = schema.keyspace(keyspace).and_then(|it| Ok((it, it.table(name)?)))?;
        ensure!(keyspace.kind == KeyspaceKind::User && table.view().is_none(), "{name} is no table of a user");
        Ok(Command(definition(keyspace, table)))
    }

    /// Writes rows as they are, at `QUORUM`. Views follow.
    pub async fn write(&self, mutation: Mutation) -> Result<()> {
        let options = WriteOptions { consistency: Consistency::Quorum, kind: WriteKind::UnloggedBatch, schema: 0 };
        self.services.commit(mutation, options, None, (None, self.services.store.now())).await
    }

    /// Gives back the saved permissions on what has been restored under its own name. With `is_everything`, that covers the
    /// roles that do not exist, and all their permissions.
    pub async fn restore_roles(&self, saved: &Roles, restored: &[KeyspaceRestore], is_everything: bool) -> Result<()> {
        let in_place = || restored.iter().filter(|it| it.name == it.saved.name);
        let keyspaces: BTreeSet<_> = in_place().filter(|it| it.is_whole).map(|it| it.name.as_str()).collect();
        let tables = in_place().flat_map(|it| it.tables.iter()).filter(|(table, name)| table.name == *name);
        let tables: BTreeSet<_> = tables.map(|(it, _)| Resource::Table(it.keyspace.clone(), it.name.clone())).collect();
        let is_restored = |on: &Resource| tables.contains(on) || on.keyspace().is_some_and(|it| keyspaces.contains(it));
        let edit = |schema: &Schema, roles: &mut Roles| {
            if is_everything {
                roles.restore_roles(saved);
            }
            let schema = Schema { roles: roles.clone(), ..schema.clone() };
            roles.restore_grants(saved, |on| (is_everything || is_restored(on)) && on.check_exists(&schema).is_ok());
            Ok(())
        };
        let Services { schema, topology, .. } = self.services;
        self.schema_sync.change_latest(|| schema.change_roles(&**topology, edit)).await?;
        topology.await_schema_agreement().await
    }

    /// Waits until the views of the restored tables are built, or have been dropped.
    pub async fn wait_for_views(&self, restore: &KeyspaceRestore) {
        self.wait_for_views_of(&restore.name, |base| restore.tables.iter().any(|(_, name)| name == base)).await;
    }

    /// Like [`Restorer::wait_for_views`], for the tables of a keyspace whose names pass a test.
    pub async fn wait_for_views_of(&self, keyspace: &str, is_restored: impl Fn(&str) -> bool) {
        let Services { schema, views, store, .. } = self.services;
        let is_unbuilt = |it: &Arc<Table>| it.view().is_some_and(|view| is_restored(&view.base)) && !views.is_built(it);
        while schema.current().keyspaces.get(keyspace).is_some_and(|it| it.tables.values().any(is_unbuilt)) {
            store.wait_until(store.now() + VIEW_POLL).await;
        }
    }

    /// Changes one keyspace, and tells clients and the other nodes.
    async fn change<T>(&self, keyspace: &str, edit: impl Fn(&mut Draft<'_>) -> Result<T>) -> Result<Option<T>> {
        let Services { schema, topology, .. } = self.services;
        let change = || async {
            let (before, tables) = (schema.current(), schema.tables());
            let outcome = schema.change(&**topology, keyspace, &edit, drop).await?;
            Ok((outcome, ddl::events_between(&before, &schema.current(), &schema.tables().changes_since(&tables))))
        };
        let (outcome, events) = self.schema_sync.change_latest(change).await?;
        self.schema_sync.announce(events).await?;
        topology.await_schema_agreement().await.map(|()| outcome)
    }
}
