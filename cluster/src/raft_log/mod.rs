//! One replica's Raft log, kept as records in the node's commit log.
//!
//! - `log`: appends, reads and applies entries, and updates the hard state.
//! - `index`: the recent entries, and where the others are on disk. `recovery` rebuilds it at a start.
//! - `read_lease`: which mirrors may serve reads at `ONE`, going by the log's membership.

mod index;
mod log;
mod read_lease;
mod recovery;

pub use log::RaftLog;
pub use read_lease::READ_LEASE;
pub use recovery::RecoveredNode;
