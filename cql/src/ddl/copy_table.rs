//! `CREATE TABLE ... LIKE`, which copies a table's columns, masks and options, and by choice its indexes.

use terrace_storage::ColumnId;
use uuid::Uuid;

use super::create_table::check_uuid_is_free;
use super::rules::{check_table_name, existing};
use super::{index, options};
use crate::context::Context;
use crate::schema::{Column, Draft, Index, Table, expand_user_types};
use crate::syntax::ast::CopyTable;
use crate::syntax::parse_type;
use crate::{Error, Result, ensure};

/// `source` is the table to copy, and `name` is the keyspace of the copy.
pub(super) fn create(
    draft: &mut Draft<'_>,
    name: &str,
    source: &Table,
    statement: &CopyTable,
    guarded: bool,
    cx: &Context<'_>,
) -> Result<()> {
    let (schema, id) = (draft.schema, draft.new_table_id());
    let indexes: Vec<_> =
        source.indexes.iter().filter(|_| statement.with_indexes).map(|index| (index, draft.new_table_id())).collect();
    let keyspace = existing(draft.keyspace_for(&statement.name.name), name)?;
    if keyspace.tables.contains_key(&statement.name.name) {
        let exists = Error::AlreadyExists { keyspace: name.into(), table: statement.name.name.as_str().into() };
        return if guarded { Ok(()) } else { Err(exists) };
    }
    ensure!(source.view().is_none() && !source.is_virtual, "LIKE copies a table, and not a view or a system table");
    let copy = |column: &Column| {
        let ty = keyspace.resolve_type(&parse_type(&column.ty.to_string())?)?;
        ensure!(
            expand_user_types(&ty) == expand_user_types(&column.ty),
            "the type of {} has other fields in the keyspace {name}",
            column.name
        );
        Ok(Column { ty, dropped_at: None, ..column.clone() })
    };
    let columns = source.columns().iter().map(copy).collect::<Result<_>>()?;
    let mut table = Table::new(id, Uuid::new_v4(), name, &statement.name.name, columns);
    let has_column = |id: &ColumnId| source.column_by_id(*id).is_some();
    table.masks = source.masks.iter().filter(|(id, _)| has_column(id)).map(|(id, mask)| (*id, mask.clone())).collect();
    table.is_compact = source.is_compact;
    table.options = options::for_altered_table(&statement.properties, &source.options)?;
    options::check_fit(&table)?;
    check_table_name(&table.name)?;
    check_uuid_is_free(&table, schema, cx)?;
    for (original, id) in indexes {
        keyspace.put_table(table.clone());
        let name = index::unused_name(keyspace, &table, original.column_of(source));
        table.indexes.push(Index { name, id, ..original.clone() });
    }
    table.indexes.sort_by(|a, b| a.name.cmp(&b.name));
    keyspace.put_table(table);
    Ok(())
}
