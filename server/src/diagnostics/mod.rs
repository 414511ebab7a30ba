//! What a node tells its operator. The admin port, the status page, the system tables and the metrics all take it from here.
//!
//! - `status` and `cache` are the state of this node. `figures` are its distributions, `partitions` its large and its busy
//!   partitions, and `clients` its connections.
//! - `monitor` runs in the background. It keeps the last hour's `history`, and the `compaction_history`.
//! - `questions` are how one node asks all of them. `overview` joins their answers, and says what is wrong.
//! - `system_tables` gives all this to CQL.

pub mod cache;
pub mod clients;
pub mod compaction_history;
mod figures;
pub mod history;
mod monitor;
pub mod overview;
pub mod partitions;
pub mod questions;
pub mod status;
mod system_tables;

pub use figures::{Latencies, TableFigures};
pub use monitor::Monitor;
