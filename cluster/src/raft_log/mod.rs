//! The Raft logs of all this node's replicas, in the one commit log, so that one sync covers them all.
//!
//! A replica writes each `note` in its `book`, whose `ledger` knows where they went. The `writer` puts the notes of all
//! books in one order. At a start, `recovery` reads them again. The rosters in a log say which mirrors have its `trust`.

mod index;
mod log;
mod read_lease;
mod record;
mod recovery;
mod writer;

pub use log::RaftLog;
pub use read_lease::READ_LEASE;
pub use record::{HardState, RaftRecord};
pub use recovery::RecoveredNode;
pub use writer::{Durability, LogWriter, Stopped};
