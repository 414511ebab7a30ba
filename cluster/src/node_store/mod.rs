//! The database and the commit log that all replicas of a node share, so that one sync covers them all.
//!
//! - `store`: the replicas' trees, and this node's copy of the layout. `keys`: the metadata entries of a cluster.
//! - `stored_layout`: the layout in those entries. `recent_commands`: the last changes to the schema, for the engine.
//! - `log_writer`: appends the replicas' `record`s to the commit log, and syncs it.
//! - `namespaces`: which replica has which trees. `batch_table`: a slice's own table. `scanner`: reads a tree out.
//! - `blocking`: runs the calls that wait for a disk.

mod batch_table;
mod blocking;
mod keys;
mod log_writer;
mod namespaces;
mod recent_commands;
mod record;
mod scanner;
mod store;
mod stored_layout;

pub use batch_table::{BatchTable, RecordId, RecordKind};
pub use blocking::Blocking;
pub use keys::{JOINING_KEY, LAYOUT_KEY, NODE_ID_KEY, TRUNCATED_PREFIX, is_of_placement, truncation_key};
pub use log_writer::{Durability, Stopped};
pub use record::{HardState, RaftRecord};
pub use scanner::RangeScanner;
pub use store::NodeStore;
pub use stored_layout::{decode_layout, load_layout, put_whole_layout};
