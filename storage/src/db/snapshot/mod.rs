//! Snapshots: the database as it was at one position of the log, in a folder of its own.
//!
//! A snapshot is hard links to SSTables, and a `descriptor` with all else that it takes to read them. `take` makes
//! one while writes go on, the `album` lists and removes them, and `restore` makes a new database of one.

mod album;
mod descriptor;
mod restore;
mod take;

use std::path::PathBuf;

pub(super) use album::Album;
pub use restore::restore;

use super::Database;
use crate::error::{Error, Result};
use crate::model::{Seconds, TableId};

/// The most bytes of an automatic snapshot's name that say why it was taken.
const MAX_CAUSE: usize = 160;

/// A finished snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// Its name, which is that of its folder.
    pub name: String,
    /// That folder.
    pub path: PathBuf,
    /// When it was taken.
    pub taken: Seconds,
    /// When it will be removed, if ever.
    pub expires: Option<Seconds>,
    /// The tables whose rows it has. It has the metadata and the options of all.
    pub tables: Vec<String>,
    /// The size of its SSTables.
    pub bytes: u64,
    /// How much of that the database no longer shares with it.
    pub own_bytes: u64,
    /// Why it cannot be read, if it cannot.
    pub problem: Option<String>,
}

impl Database {
    /// Takes a snapshot that holds every write to these tables that was acknowledged before the call, and no part of
    /// a write without the rest. It is removed after `ttl`. Blocks until it is durable.
    pub fn snapshot(&self, name: &str, tables: &[TableId], ttl: Option<Seconds>) -> Result<Snapshot> {
        let shared = self.shared();
        shared.take_snapshot(name, &self.trees_of(tables), ttl)?;
        let snapshot = self.snapshots().into_iter().find(|snapshot| snapshot.name == name);
        snapshot.ok_or_else(|| Error::Refused(format!("the snapshot {name} was removed as soon as it was taken")))
    }

    /// To be called before tables are dropped or emptied. If [`Options::auto_snapshot`](crate::Options) is set and
    /// they hold anything, it takes a snapshot that is named after the `cause` and the time. Blocks.
    ///
    /// It fails with [`Error::Full`] while writes are refused for want of room.
    pub fn safeguard(&self, cause: &str, tables: &[TableId]) -> Result<Option<Snapshot>> {
        let shared = self.shared();
        if !self.needs_safeguard(tables) {
            return Ok(None);
        }
        shared.look_at_disks()?;
        let cause: String = cause.chars().filter(|&c| album::is_in_name(c)).take(MAX_CAUSE).collect();
        let mut millis = shared.env.clock.now() / 1000;
        while shared.album.has(&format!("{cause}-{millis}")) {
            millis += 1;
        }
        self.snapshot(&format!("{cause}-{millis}"), tables, shared.options.auto_snapshot_ttl).map(Some)
    }

    /// Whether [`Database::safeguard`] has anything to do.
    pub fn needs_safeguard(&self, tables: &[TableId]) -> bool {
        let (shared, version) = (self.shared(), self.shared().forest.version());
        let mut trees = version.trees_of(tables).into_iter().filter_map(|table| version.trees.get(&table));
        shared.options.auto_snapshot && trees.any(|tree| !tree.sstables.is_empty() || tree.first_unflushed().is_some())
    }

    /// The snapshots, oldest first, as their folders are now. Blocks.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        let shared = self.shared();
        shared.album.refresh();
        shared.album.list(&shared.forest.version())
    }

    /// Removes a snapshot. Blocks.
    pub fn remove_snapshot(&self, name: &str) -> Result<()> {
        self.shared().album.remove(name)
    }
}
