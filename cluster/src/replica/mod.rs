//! This node's member of one Raft group. The [`Replica`] in `handle` owns the parts, and dispatches requests to them.
//!
//! - `reader`: reads rows. `mirror`: does so on an SSD node.
//! - `read_index`: makes a read linearizable, most often by a `term_check`. `lag`: how far the replica is behind.
//! - `proposer`: commits operations. `view_updates`: derives those of a write. `latch_lease`: holds latches for a coordinator.
//! - `snapshot_receiver`: takes the rows of a Raft snapshot. `divergence`: notices lost entries.
//! - `context`: what the replicas of a node share.

mod context;
mod divergence;
mod handle;
mod lag;
mod latch_lease;
mod mirror;
mod proposer;
mod read_index;
mod reader;
mod snapshot_receiver;
mod term_check;
mod view_updates;

pub use context::ReplicaContext;
pub use handle::Replica;
pub use reader::PeekTarget;
