//! The commit log, and the one pipeline by which records are appended to it, synced and applied to the trees.
//!
//! The `throttle` slows writes when there is a backlog. They wait in the `queue` and form groups. The `pipeline` commits
//! them, and the records of a cluster's Raft logs. `commit_log` holds the files, which are a [`segmented_log`](crate::segmented_log).

mod commit_log;
mod pipeline;
mod queue;
mod throttle;

pub(crate) use commit_log::CommitLog;
pub use commit_log::LogSegment;
pub(crate) use pipeline::{InlineFlush, Pipeline};
pub(crate) use queue::Queue;
pub(crate) use throttle::Throttle;
