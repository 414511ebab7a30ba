//! The schema: keyspaces, tables, user-defined types, indexes, views and roles.
//!
//! A [`Schema`] is an immutable snapshot. A change makes a new one, which shares every keyspace and table that it did
//! not touch: a table is unchanged exactly when its `Arc` is the same. The `registry` holds the current snapshot, and
//! logs each change as a `command` on the stored `records`.
//!
//! A change to one table costs the same however many there are. It is made on a `draft` that reuses an earlier copy of
//! the keyspace, and the components that follow the schema ask `stored_tables` what has changed.
//!
//! The tables that a restore is filling are `staged` outside the schema.

mod command;
mod compaction;
mod draft;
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
mod staged;
mod stored_tables;
mod table;
mod type_class;
mod user_types;
mod view;

pub(crate) use command::definition;
pub(crate) use compaction::{parse_scaling, parse_size};
pub(crate) use draft::Draft;
pub use index::{Index, IndexKind, IndexTarget};
pub use keyspace::{Keyspace, KeyspaceKind};
pub(crate) use options::MAX_TTL;
pub use options::{OptionMap, TableOptions};
pub use registry::SchemaRegistry;
pub(crate) use registry::SystemKeyspaces;
pub use roles::Roles;
pub(crate) use roles::{MAX_ROLE_NAME, Role};
pub(crate) use size::{check_size, check_statement_size, check_table_size};
pub use snapshot::{Schema, keyspace_of};
pub(crate) use staged::StagedTables;
pub(crate) use stored_tables::{StoredTables, TableChange};
pub(crate) use table::Mask;
pub use table::{Column, ColumnKind, DroppedColumn, Table};
pub use type_class::type_of_class;
pub(crate) use user_types::{expand_user_types, mentions};
pub use view::View;

pub use crate::compat::schema::*;
