//! The schema change events that drivers receive.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::request::{ChangeKind, ChangeTarget, SchemaChange};
use crate::schema::{Keyspace, KeyspaceKind, Schema, Table, TableChange};

/// The events for a change to the schema `before`: the change itself, an update of everything that uses an altered
/// type and of the views that an altered table has changed, and the drop of everything in a dropped keyspace.
pub(crate) fn events(change: &SchemaChange, before: &Schema, after: &Schema) -> Vec<SchemaChange> {
    let mut targets = vec![change.target.clone()];
    match (change.kind, &change.target, before.keyspaces.get(&change.keyspace)) {
        (ChangeKind::Updated, ChangeTarget::Type(name), Some(keyspace)) => {
            targets.extend(keyspace.types_using(name).map(|user| ChangeTarget::Type(user.name.clone())));
            targets.extend(keyspace.tables_using(name).map(|user| ChangeTarget::Table(user.name.clone())));
        }
        (ChangeKind::Updated, ChangeTarget::Table(name), Some(keyspace)) => {
            let now = |view: &Table| after.keyspaces.get(&view.keyspace)?.tables.get(&view.name);
            let changed = keyspace.views_of(name).filter(|view| now(view) != Some(view));
            targets.extend(changed.map(|view| ChangeTarget::Table(view.name.clone())));
        }
        (ChangeKind::Dropped, ChangeTarget::Keyspace, Some(keyspace)) => {
            let tables = keyspace.tables.keys().cloned().map(ChangeTarget::Table);
            targets.splice(..0, tables.chain(keyspace.types.keys().cloned().map(ChangeTarget::Type)));
        }
        _ => {}
    }
    targets.into_iter().map(|target| SchemaChange { target, ..change.clone() }).collect()
}

/// The events for changes that other nodes have made. Each comes after those that it depends on. Of the tables, only
/// those in `changed` may differ.
pub(crate) fn events_between(before: &Schema, after: &Schema, changed: &[TableChange]) -> Vec<SchemaChange> {
    let mut tables = BTreeMap::<&str, [BTreeMap<_, _>; 2]>::new();
    for change in changed {
        let sides = tables.entry(&change.table().keyspace).or_default().iter_mut().zip([&change.old, &change.new]);
        sides.for_each(|(by_name, side)| by_name.extend(side.iter().map(|table| (table.name.clone(), table))));
    }
    let mut events = Vec::new();
    for name in before.keyspaces.keys().chain(after.keyspaces.keys()).collect::<BTreeSet<_>>() {
        let kind = match (before.keyspaces.get(name), after.keyspaces.get(name)) {
            (Some(old), Some(new)) if Arc::ptr_eq(old, new) => continue,
            (None, _) => ChangeKind::Created,
            (_, None) => ChangeKind::Dropped,
            _ => ChangeKind::Updated,
        };
        let none = Keyspace::new(name, KeyspaceKind::User, BTreeMap::new());
        let [old, new] = [before, after].map(|schema| schema.keyspaces.get(name).map_or(&none, |it| &**it));
        let [old_tables, new_tables] = tables.remove(name.as_str()).unwrap_or_default();
        let types = differences(&old.types, &new.types).map(|(it, kind)| (kind, ChangeTarget::Type(it.clone())));
        let tables = differences(&old_tables, &new_tables).map(|(it, kind)| (kind, ChangeTarget::Table(it.clone())));
        let itself = (!old.has_same_options(new)).then_some((kind, ChangeTarget::Keyspace));
        let changes: Vec<_> = match kind {
            ChangeKind::Dropped => tables.chain(types).chain(itself).collect(),
            _ => itself.into_iter().chain(types).chain(tables).collect(),
        };
        events.extend(changes.into_iter().map(|(kind, target)| SchemaChange { kind, keyspace: name.clone(), target }));
    }
    events
}

fn differences<'a, T: PartialEq>(
    old: &'a BTreeMap<String, T>,
    new: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = (&'a String, ChangeKind)> {
    let dropped = old.keys().filter(|name| !new.contains_key(*name)).map(|name| (name, ChangeKind::Dropped));
    dropped.chain(new.iter().filter_map(|(name, now)| match old.get(name) {
        None => Some((name, ChangeKind::Created)),
        Some(earlier) => (earlier != now).then_some((name, ChangeKind::Updated)),
    }))
}
