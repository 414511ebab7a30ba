//! The schema: keyspaces, tables, user-defined types and indexes.
//!
//! A [`Schema`] is an immutable snapshot. A change makes a new one, which shares every keyspace and
//! table that it did not touch: a table is unchanged exactly when its `Arc` is the same.

mod index;
mod keyspace;
mod options;
mod resolve;
mod snapshot;
mod table;

pub use index::{Index, IndexKind, IndexTarget};
pub use keyspace::{Keyspace, KeyspaceKind};
pub use options::{OptionMap, TableOptions};
pub use snapshot::{Schema, keyspace_of};
pub use table::{Column, ColumnKind, DroppedColumn, Table};
