//! Compaction: merges sorted runs into one, a file at a time.
//!
//! A compaction is recorded in the manifest, as a mark on each of its inputs. It proceeds in *steps*. Each merges a
//! range of keys into one file, adds that to the output run, and clips the range off the inputs. So a compaction needs
//! room for a few files, survives a restart, and can be stepped by several threads or give way to another.
//!
//! - What is due: the `assessment` of a tree asks the `strategy` about sizes, `dead_data` about tombstones, and `expiry`
//!   about files that can be dropped unread. The `quarantine` holds those that cannot be read.
//! - What is next: the `scheduler` takes the trees in turn, and hands out the next step of a `job`. First, `joining`
//!   makes one run of ingested ones that do not overlap.
//! - The work: the `compactor` runs steps and publishes them. `merge` writes the files, also for flushes, and
//!   `large_rows` merges a row that is in fragments. `tasks` lists the merges that are running.

mod assessment;
mod compactor;
mod dead_data;
mod expiry;
mod export_writer;
mod indexing;
mod job;
mod joining;
mod large_rows;
mod merge;
mod quarantine;
mod scheduler;
mod strategy;
mod tasks;

pub(crate) use compactor::Compactor;
pub(crate) use dead_data::{shadowed_share, share_deleted};
pub use export_writer::ExportWriter;
pub(crate) use merge::MergeWriter;
pub use scheduler::CompactionLimits;
pub(crate) use scheduler::{Scheduler, SharedBytes, max_threads};
pub(crate) use tasks::Tasks;
pub use tasks::{FinishedCompaction, Task, TaskStatus};
