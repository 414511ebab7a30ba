//! One keyspace while it is changed.
//!
//! A published keyspace is immutable, and copying its map would cost in proportion to its tables. So the version that
//! a change replaces is kept as a *spare*. The next change brings the spare up to date in the few tables that it lacks,
//! and edits that. Only if there is no spare, or a reader still holds it, is the keyspace copied.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use terrace_storage::{Change, TableId};

use super::{Keyspace, Schema, Table, TableChange};

/// A copy of one keyspace, which notes the tables that are edited in it.
pub(crate) struct Draft<'a> {
    /// The schema before the change.
    pub schema: &'a Schema,
    /// The role that makes the change, and is granted every permission on what it creates.
    pub author: Option<String>,
    /// A table to empty with the same command. A cluster cannot do that.
    pub truncated: Option<Arc<Table>>,
    /// Further changes to log with the same command.
    pub also: Vec<Change>,
    pub(super) name: String,
    pub(super) next_table_id: u64,
    /// `None` if the keyspace does not exist, or is to be dropped.
    keyspace: Option<Keyspace>,
    /// The names of the tables that may have been edited; `None` if any may.
    edited: Option<BTreeSet<String>>,
}

/// The outcome of a [`Draft`].
pub(super) struct KeyspaceChange {
    pub name: String,
    pub before: Option<Arc<Keyspace>>,
    pub after: Option<Arc<Keyspace>>,
    pub tables: Vec<TableChange>,
}

/// For some keyspaces, another version, and the names of the tables in which it differs from the published one.
#[derive(Default)]
pub(super) struct Spares(HashMap<String, (Arc<Keyspace>, Vec<String>)>);

impl<'a> Draft<'a> {
    pub(super) fn new(schema: &'a Schema, name: &str, spares: &mut Spares) -> Self {
        let keyspace = schema.keyspaces.get(name).map(|current| spares.copy_of(current));
        let (name, next_table_id) = (name.to_owned(), schema.next_table_id);
        let (author, truncated, also) = Default::default();
        Self { schema, author, truncated, also, name, next_table_id, keyspace, edited: Some(BTreeSet::new()) }
    }

    /// An id that no table or index has ever had.
    pub fn new_table_id(&mut self) -> TableId {
        self.next_table_id += 1;
        TableId(self.next_table_id - 1)
    }

    /// The keyspace, to create it or to edit its options and types. Its tables must stay as they are.
    pub fn keyspace(&mut self) -> &mut Option<Keyspace> {
        &mut self.keyspace
    }

    /// The keyspace, to create, edit or drop the table with this name and no other.
    pub fn keyspace_for(&mut self, table: &str) -> &mut Option<Keyspace> {
        if let Some(edited) = &mut self.edited {
            edited.insert(table.to_owned());
        }
        &mut self.keyspace
    }

    /// The keyspace, to edit any of its tables or to drop it.
    pub fn whole_keyspace(&mut self) -> &mut Option<Keyspace> {
        self.edited = None;
        &mut self.keyspace
    }

    pub(super) fn finish(self) -> KeyspaceChange {
        let (before, after) = (self.schema.keyspaces.get(&self.name).cloned(), self.keyspace.map(Arc::new));
        let all_names = || before.iter().chain(&after).flat_map(|keyspace| keyspace.tables.keys()).cloned().collect();
        let change = |name: String| {
            let [old, new] = [&before, &after].map(|keyspace| keyspace.as_ref()?.tables.get(&name).cloned());
            (old.as_ref().map(Arc::as_ptr) != new.as_ref().map(Arc::as_ptr)).then_some(TableChange { old, new })
        };
        let tables = self.edited.unwrap_or_else(all_names).into_iter().filter_map(change).collect();
        KeyspaceChange { name: self.name, before, after, tables }
    }
}

impl KeyspaceChange {
    /// Whether the keyspace itself has changed, apart from its tables.
    pub fn redefines_keyspace(&self) -> bool {
        match (&self.before, &self.after) {
            (Some(before), Some(after)) => !before.has_same_options(after) || before.types != after.types,
            (before, after) => before.is_some() != after.is_some(),
        }
    }
}

impl Spares {
    /// Keeps the version of a keyspace that a change has replaced.
    pub fn keep_replaced(&mut self, change: KeyspaceChange) {
        self.keep(change.name, change.after.and(change.before), &change.tables);
    }

    /// Keeps the version of a keyspace that a change would have led to.
    pub fn keep_abandoned(&mut self, change: KeyspaceChange) {
        self.keep(change.name, change.before.and(change.after), &change.tables);
    }

    fn keep(&mut self, name: String, spare: Option<Arc<Keyspace>>, differences: &[TableChange]) {
        let stale = || differences.iter().map(|change| change.table().name.clone()).collect();
        match spare {
            Some(spare) => self.0.insert(name, (spare, stale())),
            None => self.0.remove(&name),
        };
    }

    fn copy_of(&mut self, current: &Keyspace) -> Keyspace {
        let unshared = |(spare, stale)| Some((Arc::<Keyspace>::into_inner(spare)?, stale));
        let Some((spare, stale)) = self.0.remove(&current.name).and_then(unshared) else { return current.clone() };
        let Keyspace { name, mut tables, types, .. } = spare;
        for name in stale {
            match current.tables.get(&name) {
                Some(table) => tables.insert(name, table.clone()),
                None => tables.remove(&name),
            };
        }
        let types = if types == current.types { types } else { current.types.clone() };
        let (kind, replication, durable_writes) = (current.kind, current.replication.clone(), current.durable_writes);
        Keyspace { name, kind, replication, durable_writes, tables, types }
    }
}
