//! Takes a request of the engine to the groups that it concerns. From the bottom up:
//!
//! - `router`: sends one request to one group, and retries until its leader or a fit replica responds.
//! - `metadata`: commits to the metadata group, and catches up with it.
//! - `read`: reads, scans and searches. `estimates`: the sizes of tables. `repair`: compares replicas.
//! - `group_writer`: commits writes in their groups. `latch`: holds leases on latches.
//! - `truncate` and `fence`: change all slices of a table.
//! - `batch_log`: makes a batch that spans groups atomic, and replays it or view updates. `write`: splits a write, and picks its path.
//! - `catch_up`: makes this node current before a snapshot. `broadcast`: what is sent to every node.
//! - `admin_channel`: the messages between the nodes' admin ports.

mod admin_channel;
mod batch_log;
mod broadcast;
mod catch_up;
mod estimates;
mod fence;
mod group_writer;
mod latch;
mod metadata;
mod read;
mod repair;
mod router;
mod truncate;
mod write;

pub use admin_channel::AdminChannel;
pub use batch_log::BatchLog;
pub use broadcast::Broadcaster;
pub use catch_up::CatchUp;
pub use estimates::Estimator;
pub use fence::Fencer;
pub use group_writer::GroupWriter;
pub use metadata::MetadataClient;
pub use read::ReadCoordinator;
pub use repair::{RepairReport, Repairer};
pub use router::{Router, table_dropped};
pub use truncate::{Truncator, truncated_at};
pub use write::WriteCoordinator;
