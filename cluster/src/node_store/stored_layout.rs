//! The layout as it is kept among the metadata, so that a change to one table stores neither all tables nor all groups.
//!
//! ```text
//! cluster/layout    the layout; written again only when its nodes, keyspaces or groups change
//! cluster/revision  its revision and its last table; written with each change
//! ```
//!
//! The tables are not stored: the names of the database's own trees give them. Without the second entry the first is
//! whole, tables included. That is how a node starts, and how a snapshot of the schema and an earlier release have it.

use terrace_storage::{Change, Database, Namespace, TableId};

use super::keys::{LAYOUT_KEY, REVISION_KEY};
use crate::layout::Layout;

/// The stored layout; `None` if there is none, or it is damaged.
pub fn load_layout(database: &Database) -> Option<Layout> {
    let mut layout: Layout = crate::decode_stored(&database.metadata_entry(LAYOUT_KEY)?)?;
    let Some(counters) = database.metadata_entry(REVISION_KEY) else { return Some(layout) };
    layout.tables.clear();
    for table in database.tables().into_iter().filter(|tree| tree.namespace() == Namespace::NONE) {
        layout.apply_schema_change(&Change::PutTable(table, database.table_options(table)?));
    }
    (layout.revision, layout.last_table) = crate::decode_stored::<(u64, TableId)>(&counters)?;
    Some(layout)
}

/// The changes that store a layout whole.
pub fn put_whole_layout(layout: &Layout) -> [Change; 2] {
    [
        Change::PutMetadata(LAYOUT_KEY.into(), crate::encode_stored(layout, 0)),
        Change::DeleteMetadata(REVISION_KEY.into()),
    ]
}

/// The changes that store `new` in place of `old`. They must be in the command that creates and drops its tables.
pub fn put_layout(old: &Layout, new: &Layout) -> Vec<Change> {
    let without_tables =
        |layout: &Layout| Layout { revision: 0, tables: Default::default(), last_table: TableId(0), ..layout.clone() };
    let counters = crate::encode_stored(&(new.revision, new.last_table), 0);
    let rest = Some(without_tables(new)).filter(|rest| *rest != without_tables(old));
    let rest = rest.map(|rest| Change::PutMetadata(LAYOUT_KEY.into(), crate::encode_stored(&rest, 0)));
    rest.into_iter().chain([Change::PutMetadata(REVISION_KEY.into(), counters)]).collect()
}
