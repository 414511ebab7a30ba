//! The database and the commit log that all replicas of a node share, so that one sync covers them all.
//!
//! - `store`: the replicas' trees, and this node's copy of the layout. `keys`: the metadata entries of a cluster.
//! - `stored_layout`: the layout in those entries. `recent_commands`: the last changes to the schema, for the engine.
//! - `log_writer`: appends the replicas' `record`s to the commit log, and syncs it.
//! - `scanner`: reads a tree out as mutations.

mod batch_table;
mod keys;
mod log_writer;
mod recent_commands;
mod record;
mod scanner;
mod store;
mod stored_layout;

pub use batch_table::{BATCH_TABLE, RecordId, RecordKind, last_view_version, note_view_version};
pub use keys::{LAYOUT_KEY, NODE_ID_KEY, REVISION_KEY, TRUNCATED_PREFIX, truncation_key};
pub use log_writer::{Durability, Stopped};
pub use record::{HardState, RaftRecord};
pub use scanner::RangeScanner;
pub use store::NodeStore;
pub use stored_layout::{load_layout, put_whole_layout};
