//! Authorizes a schema change or a `TRUNCATE`, and dispatches it by kind.

use super::rules::{absent, check_keyspace_name, existing};
use super::{alter_table, copy_table, create_table, index, keyspace, refusals, user_type, view};
use crate::context::Context;
use crate::request::{ChangeKind, ChangeTarget, Outcome, SchemaChange};
use crate::schema::{Draft, keyspace_of};
use crate::syntax::ast::{Change, Ddl, ObjectKind, Properties, QualifiedName};
use crate::{Result, access, ensure, invalid};

/// Runs a statement that changes the schema, with `current` as the keyspace in use.
pub(crate) async fn execute(ddl: &Ddl, current: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
    let (keyspace, _) = subject_of(&ddl.change, current)?;
    let edit = |draft: &mut Draft<'_>| {
        if let Some(rights) = cx.rights(draft.schema)? {
            access::check_ddl(&ddl.change, keyspace, current, &rights, draft.schema)?;
            draft.author = Some(rights.role.clone());
        }
        refusals::protect_system(&ddl.change, keyspace, draft.schema)?;
        check_keyspace_name(keyspace)?;
        match ddl.change {
            Change::Drop(ObjectKind::Table, _) => cx.check_drop_truncate_table()?,
            Change::DropKeyspace(_) => cx.check_drop_keyspace()?,
            _ => {}
        }
        let event = apply(ddl, keyspace, current, draft, cx)?;
        if let Some((ChangeKind::Created, ChangeTarget::Table(name))) = &event
            && draft.schema.keyspaces.get(keyspace).is_some_and(|keyspace| !keyspace.tables.contains_key(name))
        {
            cx.check_table_count(name, draft.schema)?;
        }
        Ok(event)
    };
    Ok(match cx.services.schema.change(cx.topology(), keyspace, edit, |it| cx.warn(it)).await?.flatten() {
        Some((kind, target)) => Outcome::SchemaChange(SchemaChange { kind, keyspace: keyspace.to_owned(), target }),
        None => Outcome::Void,
    })
}

/// Runs `TRUNCATE`. On either table of `system_traces`, it forgets every trace.
pub(crate) async fn truncate(name: &QualifiedName, current: Option<&str>, cx: &Context<'_>) -> Result<Outcome> {
    let schema = cx.schema();
    if let Some(rights) = cx.rights(&schema)? {
        access::check_truncate(name, current, &rights, &schema)?;
    }
    let table = schema.table(name, current)?;
    cx.check_drop_truncate_table()?;
    match (table.is_virtual, table.keyspace.as_str()) {
        (false, _) => {
            ensure!(table.view().is_none(), "{name} is a view, and is emptied only with its table");
            let timeout = cx.services.guardrails.load().truncate_timeout;
            cx.services.views.truncate(table, timeout, |it| cx.warn(it)).await?;
        }
        (true, "system_traces") => cx.services.traces.clear(),
        (true, _) => return Err(schema.refuse_write(table)),
    }
    Ok(Outcome::Void)
}

/// If a change has created a view, waits briefly for its build.
pub(crate) async fn wait_for_new_view(change: &SchemaChange, cx: &Context<'_>) {
    if let (ChangeKind::Created, ChangeTarget::Table(name)) = (change.kind, &change.target)
        && let Some(view) = cx.schema().keyspaces.get(&change.keyspace).and_then(|it| it.view(name)).cloned()
    {
        cx.services.views.wait_for_build(&view).await;
    }
}

/// The keyspace that a change is made in, and the name within it that the statement gives, if any.
pub(crate) fn subject_of<'a>(change: &'a Change, current: Option<&'a str>) -> Result<(&'a str, Option<&'a str>)> {
    let name = match change {
        Change::CreateKeyspace(name, _) | Change::AlterKeyspace(name, _) | Change::DropKeyspace(name) => {
            return Ok((name, None));
        }
        Change::CreateTable(create) => &create.name,
        Change::CopyTable(copy) => &copy.name,
        Change::CreateView(create) => &create.name,
        Change::CreateIndex(create) => &create.table,
        Change::AlterTable(name, _)
        | Change::CreateType(name, _)
        | Change::AlterType(name, _)
        | Change::Drop(_, name)
        | Change::CreateUnsupported(_, name)
        | Change::AlterView(name)
        | Change::AlterViewOptions(name, _)
        | Change::CreateTrigger(name)
        | Change::DropTrigger(_, name) => name,
    };
    Ok((keyspace_of(name, current)?, Some(&name.name)))
}

/// Edits the draft. Returns the event to announce if the draft has changed.
fn apply(
    &Ddl { ref change, guarded }: &Ddl,
    keyspace: &str,
    current: Option<&str>,
    draft: &mut Draft<'_>,
    cx: &Context<'_>,
) -> Result<Option<(ChangeKind, ChangeTarget)>> {
    use ChangeKind::{Created, Dropped, Updated};
    let table = |name: &QualifiedName| ChangeTarget::Table(name.name.clone());
    let user_type = |name: &QualifiedName| ChangeTarget::Type(name.name.clone());
    let event = match change {
        Change::CreateKeyspace(name, properties) => {
            keyspace::create(draft, name, properties, guarded, cx)?;
            (Created, ChangeTarget::Keyspace)
        }
        Change::CreateTable(create) => {
            let id = draft.new_table_id();
            let (schema, keyspace) = (draft.schema, existing(draft.keyspace_for(&create.name.name), keyspace)?);
            create_table::create(schema, keyspace, id, create, guarded, cx)?;
            (Created, table(&create.name))
        }
        Change::CopyTable(copy) => {
            let source = draft.schema.table(&copy.source, current)?;
            copy_table::create(draft, keyspace, source, copy, guarded, cx)?;
            (Created, table(&copy.name))
        }
        Change::CreateView(create) => {
            let base_keyspace = keyspace_of(&create.base, current.or(Some(keyspace)))?;
            ensure!(base_keyspace == keyspace, "a view must be in the keyspace of its table");
            let id = draft.new_table_id();
            let (schema, keyspace) = (draft.schema, existing(draft.keyspace_for(&create.name.name), keyspace)?);
            view::create(schema, keyspace, id, create, guarded, cx)?;
            (Created, table(&create.name))
        }
        Change::CreateType(name, fields) => {
            user_type::create(existing(draft.keyspace(), keyspace)?, &name.name, fields, guarded)?;
            (Created, user_type(name))
        }
        Change::CreateIndex(create) => {
            let id = draft.new_table_id();
            index::create(existing(draft.keyspace_for(&create.table.name), keyspace)?, id, create, guarded)?;
            (Updated, table(&create.table))
        }
        Change::CreateUnsupported(kind, _) => return Err(refusals::unsupported(*kind)),
        Change::CreateTrigger(_) => return Err(refusals::no_triggers()),

        // What is left is ALTER and DROP, whose IF EXISTS also covers the keyspace.
        _ if guarded && draft.keyspace().is_none() => return Ok(None),
        Change::AlterKeyspace(_, properties) => {
            keyspace::alter(existing(draft.keyspace(), keyspace)?, properties, cx)?;
            (Updated, ChangeTarget::Keyspace)
        }
        Change::DropKeyspace(_) => {
            existing(draft.keyspace(), keyspace)?;
            *draft.whole_keyspace() = None;
            (Dropped, ChangeTarget::Keyspace)
        }
        Change::AlterTable(name, how) => {
            alter_table::alter(draft, keyspace, &name.name, how, guarded, cx)?;
            (Updated, table(name))
        }
        Change::AlterType(name, how) => {
            user_type::alter(existing(draft.whole_keyspace(), keyspace)?, &name.name, how, guarded)?;
            (Updated, user_type(name))
        }
        Change::Drop(ObjectKind::Table, name) => {
            let keyspace = existing(draft.keyspace_for(&name.name), keyspace)?;
            ensure!(keyspace.view(&name.name).is_none(), "{name} is a view; use DROP MATERIALIZED VIEW");
            if let Some(view) = keyspace.views_of(&name.name).next() {
                return Err(invalid!("{name} has the view {}; drop that first", view.name));
            }
            match keyspace.tables.remove(&name.name) {
                Some(_) => (Dropped, table(name)),
                None => return absent("table", &name.name, guarded),
            }
        }
        Change::Drop(ObjectKind::Type, name) => {
            user_type::drop(existing(draft.keyspace(), keyspace)?, &name.name, guarded)?;
            (Dropped, user_type(name))
        }
        Change::Drop(ObjectKind::Index, name) => {
            let Some(table) = existing(draft.keyspace(), keyspace)?.index(&name.name).map(|it| it.0.clone()) else {
                return absent("index", &name.name, guarded);
            };
            index::drop(existing(draft.keyspace_for(&table.name), keyspace)?, &table, &name.name);
            (Updated, ChangeTarget::Table(table.name.clone()))
        }
        Change::Drop(ObjectKind::View, name) => {
            view::drop(existing(draft.keyspace_for(&name.name), keyspace)?, &name.name, guarded)?;
            (Dropped, table(name))
        }
        Change::AlterViewOptions(name, properties) => {
            view::alter(existing(draft.keyspace_for(&name.name), keyspace)?, &name.name, properties, guarded)?;
            (Updated, table(name))
        }
        Change::Drop(kind, name) => return absent(kind.name(), &name.name, guarded),
        Change::AlterView(name) => {
            view::alter(existing(draft.keyspace_for(&name.name), keyspace)?, &name.name, &Properties::new(), guarded)?;
            (Updated, table(name))
        }
        Change::DropTrigger(name, _) => return absent("trigger", name, guarded),
    };
    Ok(Some(event))
}
