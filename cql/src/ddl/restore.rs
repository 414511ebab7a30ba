//! Puts the definitions of saved tables into a keyspace, with their types, indexes and views.
//!
//! Column ids stay as they were, since the saved SSTables use them.

use std::sync::Arc;

use terrace_storage::TableId;
use uuid::Uuid;

use super::rules::{check_keyspace_name, check_table_name};
use super::{index, replication};
use crate::schema::{Column, Keyspace, KeyspaceKind, Table, expand_user_types, mentions};
use crate::syntax::parse_type;
use crate::types::{Field, Type, UserType};
use crate::{Result, ensure};

/// An empty keyspace like a saved one. Its copies go to this datacenter.
pub(crate) fn keyspace_like(saved: &Keyspace, name: &str, datacenter: &str) -> Result<Keyspace> {
    check_keyspace_name(name)?;
    let replication = replication::moved_to(&saved.replication, datacenter);
    Ok(Keyspace { durable_writes: saved.durable_writes, ..Keyspace::new(name, KeyspaceKind::User, replication) })
}

/// Adds the saved types that pass a test, unless the keyspace has them. One that it has may have gained fields since.
pub(crate) fn add_types(keyspace: &mut Keyspace, saved: &Keyspace, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
    for UserType { name, fields, .. } in
        saved.sorted_types().into_iter().map(|it| &**it).filter(|it| is_wanted(&it.name))
    {
        let field = |it: &Field| Ok(Field { name: it.name.clone(), ty: moved(&it.ty, keyspace)? });
        let fields = fields.iter().map(field).collect::<Result<Vec<_>>>()?;
        let new = || Arc::new(UserType { keyspace: keyspace.name.clone(), name: name.clone(), fields: fields.clone() });
        let found = keyspace.types.get(name).cloned().unwrap_or_else(new);
        ensure!(
            found.fields.len() >= fields.len() && found.fields.iter().zip(&fields).all(|(a, b)| a.ty == b.ty),
            "the type {name} has other fields in the keyspace {} than in the backup; restore into another keyspace, with --as",
            keyspace.name
        );
        keyspace.types.insert(name.clone(), found);
    }
    Ok(())
}

fn moved(ty: &Type, keyspace: &Keyspace) -> Result<Type> {
    keyspace.resolve_type(&parse_type(&ty.to_string())?)
}

/// Adds a saved table under a name and an id, in place of any table with that name. It has its views if it keeps its name.
/// `new_id` gives ids, and `is_taken` says whether another table has a UUID.
pub(crate) fn add_table(
    keyspace: &mut Keyspace,
    (saved_keyspace, saved): (&Keyspace, &Table),
    (name, id): (&str, TableId),
    new_id: &mut dyn FnMut() -> TableId,
    is_taken: &dyn Fn(Uuid) -> bool,
) -> Result<()> {
    add_types(keyspace, saved_keyspace, |name| saved.columns().iter().any(|column| mentions(&column.ty, name)))?;
    let views: Vec<_> = saved_keyspace.views_of(&saved.name).filter(|_| name == saved.name).collect();
    let place = format!("{}.{name}", keyspace.name);
    ensure!(keyspace.view(name).is_none(), "{place} is a view; restore under another name, with --as");
    for view in keyspace.views_of(name) {
        let is_saved = views.iter().any(|saved| saved.name == view.name);
        ensure!(is_saved, "{place} has the view {}, which would not be restored; drop that first", view.name);
    }
    for view in &views {
        let is_free = keyspace.tables.get(&view.name).is_none_or(|it| it.view().is_some_and(|view| view.base == name));
        ensure!(is_free, "{place} had a view {}, and that name is taken; restore under another name", view.name);
    }

    let mut table = copy(keyspace, saved, (name, id), is_taken)?;
    table.last_load = Some(Uuid::new_v4());
    for mut index in std::mem::take(&mut table.indexes) {
        keyspace.put_table(table.clone());
        if name != saved.name || keyspace.index(&index.name).is_some() {
            index.name = index::unused_name(keyspace, &table, index.column_of(saved));
        }
        index.id = new_id();
        table.indexes.push(index);
    }
    table.indexes.sort_by(|a, b| a.name.cmp(&b.name));
    keyspace.put_table(table);
    for saved in views {
        let mut view = copy(keyspace, saved, (&saved.name, new_id()), is_taken)?;
        view.view.iter_mut().for_each(|view| (view.base_id, view.renew_at) = (id, None));
        keyspace.put_table(view);
    }
    Ok(())
}

fn copy(
    keyspace: &Keyspace,
    saved: &Table,
    (name, id): (&str, TableId),
    is_taken: &dyn Fn(Uuid) -> bool,
) -> Result<Table> {
    check_table_name(name)?;
    let is_in_place = (saved.keyspace.as_str(), saved.name.as_str()) == (keyspace.name.as_str(), name);
    let uuid = keyspace.tables.get(name).map(|live| live.uuid);
    let uuid = uuid.or((is_in_place && !is_taken(saved.uuid)).then_some(saved.uuid)).unwrap_or_else(Uuid::new_v4);
    let mut table = saved.clone();
    (table.id, table.uuid, table.keyspace, table.name) = (id, uuid, keyspace.name.clone(), name.into());
    table.is_altered |= keyspace.tables.contains_key(name);
    table.edit_columns(|columns| {
        columns.iter_mut().try_for_each(|column| moved(&column.ty, keyspace).map(|ty| column.ty = ty))
    })?;
    Ok(table)
}

/// Fails unless the rows of a saved table mean the same in a live one.
pub(crate) fn check_mergeable(saved: &Table, live: &Table) -> Result<()> {
    let place = format!("{}.{}", live.keyspace, live.name);
    let advice = "restore beside it with --as, or in its place with --overwrite";
    ensure!(live.view().is_none(), "{place} is a view");
    let shape = |it: &Column| (expand_user_types(&it.ty), it.kind, it.position, it.order);
    let has_same_key = saved.primary_key().iter().map(shape).eq(live.primary_key().iter().map(shape));
    ensure!(
        has_same_key && saved.is_compact == live.is_compact,
        "{place} has another primary key than was saved; {advice}"
    );
    for column in saved.columns().iter().filter(|column| !column.is_primary_key()) {
        let is_there =
            live.column_by_id(column.id).is_some_and(|it| it.name == column.name && shape(it) == shape(column));
        let is_dropped = live.dropped_columns.iter().any(|it| it.id == column.id && it.name == column.name);
        ensure!(is_there || is_dropped, "{place} has not got the column {} as it was saved; {advice}", column.name);
    }
    for column in &saved.dropped_columns {
        let is_dropped = live.dropped_columns.iter().any(|it| it.id == column.id && it.dropped_at >= column.dropped_at);
        ensure!(
            is_dropped,
            "the saved table may have cells of {}, which {place} has not dropped; {advice}",
            column.name
        );
    }
    Ok(())
}
