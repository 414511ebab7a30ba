//! openraft, on this crate's storage and network. No other module uses openraft's types.
//!
//! - `node`: a replica's Raft, which runs only while its group is awake. `instance`: one run of it. `config`: its types and
//!   timers.
//! - `log_storage`, `state_machine` and `network` implement openraft's traits. `convert` goes between its types and
//!   ours. The state machine leaves `slice_changes` and `digests` to those modules.
//! - `transport` sends a replica's Raft messages, and `snapshot_sender` offers its snapshots.

mod config;
mod convert;
mod digests;
mod instance;
mod log_storage;
mod network;
mod node;
mod slice_changes;
mod snapshot_sender;
mod state_machine;
#[cfg(test)]
mod tests;
mod transport;

pub use digests::Digests;
pub use instance::MembershipChange;
pub use node::RaftNode;
pub use slice_changes::{OnIngest, OnSplit};
pub use snapshot_sender::SnapshotSender;
pub use transport::Transport;
