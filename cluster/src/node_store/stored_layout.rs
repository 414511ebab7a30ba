//! The layout as it is kept among the metadata, so that a change stores neither all tables nor all groups.
//!
//! ```text
//! cluster/layout       the layout; written again only when its nodes or rings change
//! cluster/keyspace/ID  a keyspace and its groups
//! cluster/revision     the layout's revision and its last table; written with each change
//! ```
//!
//! The tables are not stored: the names of the database's own trees give them. Without the last entry the first is
//! whole. That is how a node starts, and how a snapshot of the schema and the first release have it.

use std::sync::Arc;

use terrace_storage::{Change, Database, Namespace, TableId};

use super::keys::{KEYSPACE_PREFIX, LAYOUT_KEY, REVISION_KEY};
use crate::layout::{Layout, LayoutV1};

/// The version byte of a layout. All else that a node stores is still of the first.
const FORMAT: u8 = 2;

pub fn decode_layout(bytes: &[u8]) -> Option<Layout> {
    match bytes.strip_prefix(&[FORMAT]) {
        Some(body) => postcard::from_bytes(body).ok(),
        None => crate::decode_stored::<LayoutV1>(bytes).map(Into::into),
    }
}

fn put(layout: &Layout) -> Change {
    Change::PutMetadata(LAYOUT_KEY.into(), crate::encode(&(FORMAT, layout)))
}

/// The stored layout; `None` if there is none, or it is damaged.
pub fn load_layout(database: &Database) -> Option<Layout> {
    let mut layout = decode_layout(&database.metadata_entry(LAYOUT_KEY)?)?;
    let Some(counters) = database.metadata_entry(REVISION_KEY) else { return Some(layout) };
    for (key, value) in database.metadata() {
        let Some(id) = key.strip_prefix(KEYSPACE_PREFIX) else { continue };
        layout.keyspaces.insert(id.parse().ok()?, crate::decode_stored(&value)?);
    }
    for table in database.tables().into_iter().filter(|tree| tree.namespace() == Namespace::NONE) {
        layout.apply_schema_change(&Change::PutTable(table, database.table_options(table)?));
    }
    (layout.revision, layout.last_table) = crate::decode_stored::<(u64, TableId)>(&counters)?;
    Some(layout)
}

/// The changes that store a layout whole, in a database that has no entries of keyspaces.
pub fn put_whole_layout(layout: &Layout) -> [Change; 2] {
    [put(layout), Change::DeleteMetadata(REVISION_KEY.into())]
}

/// The changes that store `new` in place of `old`. They must be in the command that creates and drops its tables.
pub fn put_layout(database: &Database, old: &Layout, new: &Layout) -> Vec<Change> {
    let (nothing, key) = (Layout::default(), |id| format!("{KEYSPACE_PREFIX}{id}"));
    let old = if database.metadata_entry(REVISION_KEY).is_some() { old } else { &nothing };
    let rest_of = |layout: &Layout| {
        let (revision, keyspaces, tables, last_table) = Default::default();
        Layout { revision, keyspaces, tables, last_table, ..layout.clone() }
    };
    let mut changes = Vec::from_iter(Some(rest_of(new)).filter(|rest| *rest != rest_of(old)).map(|rest| put(&rest)));
    let dropped = old.keyspaces.keys().filter(|id| !new.keyspaces.contains_key(id));
    changes.extend(dropped.map(|id| Change::DeleteMetadata(key(id))));
    for (id, keyspace) in &new.keyspaces {
        if !old.keyspaces.get(id).is_some_and(|old| Arc::ptr_eq(old, keyspace) || old == keyspace) {
            changes.push(Change::PutMetadata(key(id), crate::encode_stored(keyspace, 0)));
        }
    }
    changes.push(Change::PutMetadata(REVISION_KEY.into(), crate::encode_stored(&(new.revision, new.last_table), 0)));
    changes
}
