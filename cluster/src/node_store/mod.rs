//! The database and the commit log that all replicas of a node share, so that one sync covers them all.
//!
//! - `store`: the replicas' trees, and this node's copy of the layout. `keys`: the metadata entries of a cluster.
//! - `log_writer`: appends the replicas' `record`s to the commit log, and syncs it.
//! - `scanner`: reads a tree out as mutations.

mod keys;
mod log_writer;
mod record;
mod scanner;
mod store;

pub use keys::{LAYOUT_KEY, NODE_ID_KEY, TRUNCATED_PREFIX, truncation_key};
pub use log_writer::{Durability, Stopped};
pub use record::{HardState, RaftRecord};
pub use scanner::RangeScanner;
pub use store::{BATCH_TABLE, NodeStore};
