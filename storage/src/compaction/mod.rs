//! Compaction: the `strategy` picks SSTables, the `compactor` claims and replaces them, and `merge` writes the output.
//!
//! `expiry` says when a file can be dropped unread, and `quarantine` holds those that cannot be read. Flushes also
//! write through `merge`, and `tasks` lists the merges that are running.

mod compactor;
mod expiry;
mod merge;
mod quarantine;
mod strategy;
mod tasks;

pub(crate) use compactor::{Claim, Compactor};
pub(crate) use merge::{Job, MergeWriter};
pub(crate) use quarantine::Quarantine;
pub use tasks::Task;
pub(crate) use tasks::Tasks;
