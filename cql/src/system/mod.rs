//! The system keyspaces, whose tables have Cassandra's names and columns.
//!
//! None is stored. Reading one generates its partitions from the schema and the state of the node, and `SELECT` treats
//! them like any others. A table that nothing here fills is empty.

mod auth;
mod builder;
mod definitions;
mod node;
mod per_table;
mod provided;
mod rows;
mod schema_tables;
mod traces;

pub(crate) use builder::Partition;
pub(crate) use definitions::keyspaces;
pub(crate) use per_table::PerTable;
pub(crate) use provided::provided_rows;
pub(crate) use rows::partitions;
