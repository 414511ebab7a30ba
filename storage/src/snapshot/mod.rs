//! Snapshots: the database as it was at one position of the log, in a folder of its own.
//!
//! A snapshot is hard links to SSTables, and a `descriptor` with all else that it takes to read them. `take` makes
//! one while writes go on, the `store` lists and removes them, and `restore` makes a new database of one. A `folder`
//! reads one for a running database.

mod descriptor;
mod folder;
mod restore;
mod store;
mod take;

pub use folder::SnapshotFolder;
pub use restore::restore;
pub use store::Snapshot;
pub(crate) use store::SnapshotStore;
pub(crate) use take::Snapshotter;
