//! This node's member of one Raft group. The [`Replica`] in `handle` owns the parts, and dispatches requests to them.
//!
//! - `reader`: reads rows. `mirror`: does so on an SSD node.
//! - `read_index`: makes a read linearizable, most often by a `term_check` or an `idle_check`. `lag`: how far the replica is behind.
//! - `proposer`: commits operations. `view_updates`: derives those of a write. `latch_lease`: holds latches for a coordinator.
//! - `snapshot_receiver`: fetches a Raft snapshot. `rebuild`: replaces damaged rows. `divergence`: notices lost entries.
//! - `ingest`: adopts the files of a bulk load.
//! - `context`: what the replicas of a node share.

mod context;
mod divergence;
mod handle;
mod idle_check;
mod ingest;
mod lag;
mod latch_lease;
mod mirror;
mod proposer;
mod read_index;
mod reader;
mod rebuild;
mod snapshot_receiver;
mod term_check;
mod view_updates;
mod write_batches;

pub use context::ReplicaContext;
pub use handle::Replica;
pub use idle_check::IdleState;
pub use reader::PeekTarget;
