//! The schema: keyspaces, tables, user-defined types and indexes.
//!
//! A [`Schema`] is an immutable snapshot. A change makes a new one, which shares every keyspace and
//! table that it did not touch: a table is unchanged exactly when its `Arc` is the same.

mod catalog;
mod command;
mod index;
mod keyspace;
mod options;
mod records;
mod resolve;
mod size;
mod snapshot;
mod table;
mod user_types;

pub use catalog::Catalog;
pub(crate) use catalog::Draft;
pub use index::{Index, IndexKind, IndexTarget};
pub use keyspace::{Keyspace, KeyspaceKind};
pub use options::{OptionMap, TableOptions};
pub(crate) use size::{check_size, check_specs_size, check_table_size};
pub use snapshot::{Schema, keyspace_of};
pub use table::{Column, ColumnKind, DroppedColumn, Table};
pub use terrace_storage::store::schema::replication_in;
pub(crate) use user_types::{expand_user_types, mentions};
