//! `CREATE`, `ALTER`, `DROP` and `TRUNCATE`.
//!
//! A statement checks its rules and edits a draft of one keyspace; the schema registry then logs the difference. A
//! statement that changes nothing, for example because of `IF EXISTS`, has no result and causes no event.

mod alter_table;
mod copy_table;
mod create_table;
mod events;
mod execute;
mod index;
mod keyspace;
mod options;
mod refusals;
mod replication;
pub(crate) mod restore;
mod rules;
mod sai;
mod sasi;
mod type_compatibility;
mod user_type;
mod view;

pub(crate) use create_table::build_table;
pub(crate) use events::{events, events_between};
pub(crate) use execute::{execute, subject_of, truncate, wait_for_new_view};
pub(crate) use replication::STRATEGY_PACKAGE;
