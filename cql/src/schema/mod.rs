//! The schema: keyspaces, tables, user-defined types, indexes and roles.
//!
//! A [`Schema`] is an immutable snapshot. A change makes a new one, which shares every keyspace and table that it did
//! not touch: a table is unchanged exactly when its `Arc` is the same. The `registry` holds the current snapshot, and
//! logs each change as a `command` on the stored `records`.

mod command;
mod index;
mod keyspace;
mod options;
mod records;
mod registry;
mod resolve;
mod resource;
mod roles;
mod size;
mod snapshot;
mod table;
mod type_class;
mod user_types;

pub use index::{Index, IndexKind, IndexTarget};
pub use keyspace::{Keyspace, KeyspaceKind};
pub(crate) use options::MAX_TTL;
pub use options::{OptionMap, TableOptions};
pub use registry::SchemaRegistry;
pub(crate) use registry::{Draft, SystemKeyspaces};
pub use roles::Roles;
pub(crate) use roles::{MAX_ROLE_NAME, Role};
pub(crate) use size::{check_size, check_statement_size, check_table_size};
pub use snapshot::{Schema, keyspace_of};
pub use table::{Column, ColumnKind, DroppedColumn, Table};
pub use type_class::type_of_class;
pub(crate) use user_types::{expand_user_types, mentions};

pub use crate::compat::schema::*;
