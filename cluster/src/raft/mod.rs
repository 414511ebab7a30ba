//! openraft, on this crate's storage and network. No other module uses openraft's types.
//!
//! - `node`: one running Raft instance, as a replica uses it. `config`: its types and timers.
//! - `log_storage`, `state_machine` and `network` implement openraft's traits. `convert` goes between its types and
//!   ours.
//! - `transport` sends a replica's Raft messages, and `snapshot_sender` the rows of its snapshots.

mod config;
mod convert;
mod log_storage;
mod network;
mod node;
mod snapshot_sender;
mod state_machine;
#[cfg(test)]
mod tests;
mod transport;

pub use node::{MembershipChange, RaftNode};
pub use snapshot_sender::SnapshotSender;
pub use transport::Transport;
