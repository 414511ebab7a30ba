//! Room on the disks: writes are refused while there is still enough to flush them, and taken again once there is more.
//!
//! | Free space must cover | Or else |
//! |---|---|
//! | The memtables, and a margin for the log, the manifest and compaction | Mutations are refused; commands are not |
//! | A memtable | It is not flushed in the background |
//! | The memtables, and the inputs of all running compactions | Another compaction does not start |
//!
//! Something else may still fill a disk to the last byte. So each directory holds a small file in reserve, which gives
//! way to a command and its manifest: that is all that it takes to drop a table.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use parking_lot::Mutex;

use super::shared::Shared;
use super::version::Version;
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::log::Spares;
use crate::model::Seconds;
use crate::sstable::SsTable;

/// A reserve is a multiple of this, and holds two manifests.
const RESERVE: u64 = 32 << 10;
/// After this long without a write, the log gives back the room that it does not use.
const QUIET: Seconds = 5;
/// A log that takes less than this is not worth shrinking.
const SMALL_LOG: u64 = 1 << 20;

pub(super) struct Room {
    /// Those of the data, the commit log and the catalogue.
    dirs: [Dir; 3],
    pub spares: Arc<Spares>,
    is_short: AtomicBool,
    /// The size of each reserve; zero while they are given up.
    reserved: Mutex<u64>,
    pub manifest_size: AtomicU64,
    /// The size of the log at which to look at the disks again.
    look_at: AtomicU64,
    /// The end of the log when it was last seen to move, and when that was.
    quiet_at: AtomicU64,
    quiet_since: AtomicI64,
}

impl Room {
    pub fn new(dirs: [Dir; 3], spares: Arc<Spares>) -> Self {
        let (is_short, reserved, manifest_size, look_at, quiet_at, quiet_since) = Default::default();
        Self { dirs, spares, is_short, reserved, manifest_size, look_at, quiet_at, quiet_since }
    }

    #[inline]
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Gives up the reserves, and the log's spares.
    pub fn release(&self) {
        let mut reserved = self.reserved.lock();
        self.spares.release(true);
        self.dirs.iter().for_each(Dir::release_reserve);
        *reserved = 0;
    }

    fn reserve_size(&self) -> u64 {
        (2 * self.manifest_size.load(Relaxed) + RESERVE / 2).next_multiple_of(RESERVE)
    }

    /// Takes the reserves, if that leaves room for the next command too.
    fn reserve(&self) {
        let (mut reserved, size) = (self.reserved.lock(), self.reserve_size());
        let has_room = || self.dirs.iter().all(|dir| dir.space().free >= 4 * size);
        if *reserved < size && has_room() && self.dirs.iter().all(|dir| dir.reserve(size).is_ok()) {
            *reserved = size;
        }
    }
}

impl Shared {
    /// Fails if mutations are being refused.
    #[inline]
    pub fn check_room(&self) -> Result<()> {
        if self.room.is_short() { self.look_at_disks().map(drop) } else { Ok(()) }
    }

    /// Lets a command use what is kept in reserve, if it may need to.
    pub fn make_way(&self) {
        if self.look_at_disks().is_err() && self.room.dirs.iter().any(|dir| dir.space().free < self.room.reserve_size())
        {
            self.room.release();
        }
    }

    /// To be called with the size of the log after each use, so that no burst of writes goes unnoticed.
    #[inline]
    pub fn watch_log(&self, before: u64, size: u64) {
        if size < before || size >= self.room.look_at.load(Relaxed) {
            let surplus = self.look_at_disks().unwrap_or(0);
            self.room.look_at.store(size.saturating_add(surplus / 8), Relaxed);
        }
    }

    /// Decides whether to refuse mutations. If not, returns how far the disks are from it.
    pub fn look_at_disks(&self) -> Result<u64> {
        let mut surplus = self.surplus();
        if surplus.is_err() && self.room.spares.release(true) {
            surplus = self.surplus();
        }
        if self.room.is_short.swap(surplus.is_err(), Relaxed) != surplus.is_err() {
            match surplus {
                Ok(_) => {
                    tracing::info!("there is room on the disk again");
                    // Writers now wait for the flush that is to be tried again.
                    self.health.flush_failure.lock().take_if(|failure| matches!(failure, Error::Full(_)));
                }
                Err(dir) => tracing::error!(?dir, "the disk is nearly full; writes are refused until it has room"),
            }
            self.progress.ring();
        }
        surplus.map_err(|dir| Error::Full(dir.to_owned()))
    }

    fn surplus(&self) -> Result<u64, &Path> {
        let promised = [self.forest.memtable_bytes() as u64, 0, 0];
        self.room.dirs.iter().zip(promised).try_fold(u64::MAX, |least, (dir, promised)| {
            let space = dir.space();
            Ok(least.min(space.free.checked_sub(space.margin() + promised).ok_or(dir.path())?))
        })
    }

    /// Fails unless the data directory has room for this many more bytes.
    pub fn check_room_for(&self, bytes: u64) -> Result<()> {
        let dir = &self.shelf.dir;
        if dir.space().free >= bytes { Ok(()) } else { Err(Error::Full(dir.path().to_owned())) }
    }

    /// Fails unless the output of a compaction is sure to fit, beside those of the `running` ones and of flushes.
    pub fn check_room_to_compact(
        &self,
        version: &Version,
        running: &BTreeSet<u64>,
        inputs: &[Arc<SsTable>],
    ) -> Result<()> {
        let all = version.sstables();
        let sizes = all.filter(|sstable| running.contains(&sstable.id().number)).chain(inputs).map(|s| s.size());
        match self.health.owes_checkpoint.load(Relaxed) {
            true => Err(Error::Full(self.shelf.dir.path().to_owned())),
            false => self.check_room_for(sizes.sum::<u64>() + self.forest.memtable_bytes() as u64),
        }
    }

    /// Looks after the disks and the log's files. Called twice a second, and when the log wants a spare.
    pub fn tend_disks(&self) -> Result<bool> {
        let (room, surplus) = (&self.room, self.look_at_disks().ok());
        room.reserve();
        let (now, end) = (self.env.clock.seconds(), self.with_log(|log| Ok(log.next_position().0))?);
        if room.quiet_at.swap(end, Relaxed) != end {
            room.quiet_since.store(now, Relaxed);
        } else if self.health.check().is_ok() {
            self.with_log(|log| log.prove_synced())?;
            if now.abs_diff(room.quiet_since.load(Relaxed)) >= QUIET.unsigned_abs() {
                room.spares.release(false);
            }
        }
        match room.spares.lacking().filter(|&size| surplus > Some(2 * size)) {
            Some(size) => room.spares.prepare(size, || !self.health.is_closing()).map(|()| true),
            None => Ok(false),
        }
    }

    /// Whether flushing all that the log holds would free room that writes are waiting for.
    pub fn log_is_in_the_way(&self) -> bool {
        self.room.is_short() && self.log_bytes.load(Relaxed) > HEADER_LEN as u64
    }

    /// Gives back the room that the log takes, if everything in it has been flushed.
    pub fn shrink_log(&self) -> Result<()> {
        let is_flushed = self.forest.version().trees.values().all(|tree| tree.first_unflushed().is_none());
        if is_flushed && self.with_log(|log| Ok(log.capacity()))? + self.room.spares.size() > SMALL_LOG {
            self.room.spares.release(true);
            self.with_log(|log| log.start_segment())?;
            self.checkpoint()?;
            self.room.spares.release(true);
        }
        Ok(())
    }
}
