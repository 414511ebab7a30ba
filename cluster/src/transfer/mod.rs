//! Moves a slice from one node to another as SSTables.
//!
//! The receiver's `downloader` asks any current replica for an export, which that node keeps in its `exports`. It fetches
//! the files that it lacks, and ingests them into a new namespace. Both ends keep to a `rate_limit`.

mod downloader;
mod exports;
mod rate_limit;

pub use downloader::{Downloader, Failure, Progress, Staged, Wanted};
pub use exports::Exports;
