//! Backups of a standalone node or a cluster, and restores. Start at [`Backups`].
//!
//! The log is archived in *rounds*, a few seconds apart. Rounds with nothing missing between them form a *chain*. A *backup* is
//! the schema and the SSTables, copied at leisure between two rounds of one chain. Applying a write twice changes nothing, so
//! a backup and the rounds from its first on give the data at any moment from its end to the end of the chain.
//!
//! From the bottom up:
//!
//! - `layout`: the names of the objects in a store. `records`: what they hold. `bucket`: reads and writes them. `files`: does so
//!   for SSTables.
//! - `inventory`: the backups and the rounds that a store has. `lease`: keeps `retention` from removing what is in use.
//! - `message`: what nodes ask of each other. `uploader`: each node's part, which sends its log and its files to the store.
//! - `archiver`: makes the rounds. `full_backup`: takes a backup. `coordinator`: schedules both, on one node of a cluster.
//! - `restore`, `verify`: read a store. `service`: the public handle. `status`: what it reports.

mod archiver;
mod bucket;
mod coordinator;
mod files;
mod full_backup;
mod inventory;
mod layout;
mod lease;
mod message;
mod metrics;
mod options;
mod records;
mod restore;
mod retention;
mod service;
mod status;
mod uploader;
mod verify;

pub use bucket::{S3Options, check_url};
pub use inventory::BackupInfo;
pub use options::Options;
pub use restore::{IfRows, Name, RestoreReport, RestoreRequest};
pub use service::{Backups, Node};
pub use status::{Progress, Status, format_time};
/// A request that is refused is [`Error::Invalid`], a missing or damaged object is [`Error::ReadFailure`], and a store that
/// fails is [`Error::Overloaded`].
pub use terrace_storage::store::{Error, Result};
pub use verify::Verification;

macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::Error::Invalid(format!($($text)*))) };
}
use refuse;
