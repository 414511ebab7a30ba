//! A cluster's side of backups. Each Raft group is a stream, named by its number.
//!
//! - `archived`: how far the logs have been archived, which the `retention` of the log goes by.
//! - `survey`: finds the groups that have new entries, and a replica to read each. `reader`: reads them on that node.
//! - `source`: the trait that backups call, with the export of slices.

mod archived;
mod reader;
mod source;
mod survey;

pub use archived::ArchivedLog;
pub use source::BackupSource;
