//! The system keyspaces, whose tables have Cassandra's names and columns.
//!
//! None is stored. Reading one makes its partitions on the spot, from the schema and the state of the node, and the
//! ordinary `SELECT` machinery takes it from there. A table that nothing here fills is empty.

mod auth;
mod definitions;
mod node;
mod rows;
mod schema_tables;
mod sheet;
mod traces;

pub(crate) use definitions::keyspaces;
pub(crate) use rows::partitions;
pub(crate) use sheet::Partition;
