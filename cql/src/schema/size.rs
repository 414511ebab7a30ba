//! Limits on types, which are spelled out in full with every result. A short name can stand for a great many parts.

use super::Table;
use crate::types::Type;
use crate::{Result, ensure};

/// How deep a type may nest, counting the fields of its user-defined types.
const MAX_TYPE_DEPTH: usize = 32;
/// How many types a type may be made of, counted likewise.
const MAX_TYPE_PARTS: usize = 16_384;
/// How many types the columns of a table may be made of, dropped ones included.
const MAX_TABLE_PARTS: usize = 65_536;
/// How many types the columns of a result may be made of, and likewise the markers of a statement.
const MAX_STATEMENT_PARTS: usize = 4 * MAX_TABLE_PARTS;
/// A name counts as one more part for each this many of its bytes.
const NAME_BYTES_A_PART: usize = 64;

/// Refuses a type that is too deep or too large.
pub(crate) fn check_size(ty: &Type) -> Result<()> {
    check_parts("a type", MAX_TYPE_PARTS, MAX_TYPE_DEPTH, [("", ty)])
}

/// Refuses a table whose types, taken together, are too large.
pub(crate) fn check_table_size(table: &Table) -> Result<()> {
    let dropped = table.dropped_columns.iter().filter(|column| table.column_by_id(column.id).is_none());
    let columns = table.columns().iter().map(|column| (column.name.as_str(), &column.ty));
    let columns = columns.chain(dropped.map(|column| ("", &column.ty)));
    check_parts("the types of a table", MAX_TABLE_PARTS, MAX_TYPE_DEPTH, columns)
}

/// Refuses the columns of a result, or the markers of a statement, if their types together are too large.
pub(crate) fn check_statement_size<'a>(specs: impl IntoIterator<Item = (&'a str, &'a Type)>) -> Result<()> {
    check_parts("the types of a statement's results or markers", MAX_STATEMENT_PARTS, usize::MAX, specs)
}

fn check_parts<'a>(
    what: &str,
    limit: usize,
    max_depth: usize,
    named: impl IntoIterator<Item = (&'a str, &'a Type)>,
) -> Result<()> {
    let (mut parts, mut pending) = (0, Vec::new());
    for (name, ty) in named {
        parts += name.len() / NAME_BYTES_A_PART;
        pending.push((ty, 1));
        while let Some((ty, depth)) = pending.pop() {
            ensure!(depth <= max_depth, "types can nest at most {max_depth} deep");
            parts += 1;
            if let Type::Udt { definition, .. } = ty {
                let names = definition.fields.iter().map(|field| &field.name).chain([&definition.name]);
                parts += names.map(|name| name.len() / NAME_BYTES_A_PART).sum::<usize>();
            }
            ensure!(parts <= limit, "{what} can have at most {limit} parts, counting the fields of user types");
            pending.extend(ty.children().into_iter().map(|child| (child, depth + 1)));
        }
    }
    Ok(())
}
