//! Free disk space: writes are refused while there is still enough to flush them, and accepted again once there is
//! more.
//!
//! | Free space must cover | Or else |
//! |---|---|
//! | The memtables, and a margin for the log, the manifest and compaction | Mutations are refused; commands are not |
//! | A memtable | It is not flushed in the background |
//! | The memtables, and a file of each input and of the output | A compaction takes fewer runs, or does not start |
//!
//! What is free beyond the first line is the *surplus*. The memtables and the log are each flushed before they take half
//! of it, and while compaction is freeing space, writes are slowed as it runs out.
//!
//! Something else may still fill a disk to the last byte. So each directory holds a small file in reserve, which is
//! released for a command and its manifest: that is all that it takes to drop a table.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::env::Dir;
use crate::error::{Error, Result};
use crate::health::Health;
use crate::segmented_log::Spares;
use crate::signal::Signal;
use crate::sstable::SsTableContext;
use crate::tree::VersionSet;

/// The size of a reserve file is a multiple of this, and holds two manifests.
const RESERVE: u64 = 32 << 10;
/// The margin on the data disk grows with the SSTables, up to eight of the largest size.
const MAX_MARGIN: u64 = 2 << 30;

/// Watches the free space of the disks, and owns the reserve files.
pub(crate) struct FreeSpace {
    /// The directories of the data, the commit log and the catalogue.
    dirs: [Dir; 3],
    /// The commit log's spare segments, which are the first files to go when space is short.
    pub spares: Arc<Spares>,
    is_short: AtomicBool,
    /// As last measured: the surplus and the margin of the data disk, and what the memtables or the log may take.
    data_surplus: AtomicU64,
    margin: AtomicU64,
    allowance: AtomicU64,
    /// Whether compaction is running.
    is_reclaiming: AtomicBool,
    /// The size of each reserve file; zero while they are released.
    reserved: Mutex<u64>,
    manifest_size: AtomicU64,
    /// The size of the log at which to measure the disks again.
    next_check: AtomicU64,
    versions: Arc<VersionSet>,
    context: Arc<SsTableContext>,
    health: Arc<Health>,
    progress: Arc<Signal>,
}

impl FreeSpace {
    pub fn new(
        dirs: [Dir; 3],
        spares: Arc<Spares>,
        versions: Arc<VersionSet>,
        context: Arc<SsTableContext>,
        health: Arc<Health>,
        progress: Arc<Signal>,
    ) -> Self {
        let (is_short, margin, is_reclaiming, reserved, manifest_size, next_check) = Default::default();
        let [data_surplus, allowance] = [u64::MAX; 2].map(AtomicU64::new);
        Self {
            dirs,
            spares,
            is_short,
            data_surplus,
            margin,
            allowance,
            is_reclaiming,
            reserved,
            manifest_size,
            next_check,
            versions,
            context,
            health,
            progress,
        }
    }

    /// A limit on the size of the memtables or of the log, lowered to what the disks can spare.
    #[inline]
    pub fn limit(&self, limit: u64) -> u64 {
        limit.min(self.allowance.load(Relaxed))
    }

    pub fn data_surplus(&self) -> u64 {
        self.data_surplus.load(Relaxed)
    }

    /// What is free on the data disk, beyond what flushes need. It may use the margin.
    pub fn room_for_compaction(&self) -> u64 {
        self.dirs[0].space().free.saturating_sub(self.versions.memtable_bytes() as u64)
    }

    pub fn set_is_reclaiming(&self, is_reclaiming: bool) {
        self.is_reclaiming.store(is_reclaiming, Relaxed);
    }

    #[inline]
    pub fn is_reclaiming(&self) -> bool {
        self.is_reclaiming.load(Relaxed)
    }

    /// From 0, when the surplus is twice the margin, to 1, when there is none.
    #[inline]
    pub fn shortage(&self) -> f64 {
        let (surplus, ample) = (self.data_surplus(), 2 * self.margin.load(Relaxed));
        if surplus >= ample { 0.0 } else { 1.0 - surplus as f64 / ample as f64 }
    }

    /// The shortage, or 0 if slower writes would not help.
    #[inline]
    pub fn pressure(&self) -> f64 {
        if self.is_reclaiming() { self.shortage() } else { 0.0 }
    }

    pub fn data_disk_full(&self) -> Error {
        Error::Full(self.dirs[0].path().to_owned())
    }

    pub fn set_manifest_size(&self, size: u64) {
        self.manifest_size.store(size, Relaxed);
    }

    #[inline]
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Deletes the reserve files and the log's spare segments.
    pub fn release(&self) {
        let mut reserved = self.reserved.lock();
        self.spares.release(true);
        self.dirs.iter().for_each(Dir::release_reserve);
        *reserved = 0;
    }

    fn reserve_size(&self) -> u64 {
        (2 * self.manifest_size.load(Relaxed) + RESERVE / 2).next_multiple_of(RESERVE)
    }

    /// Creates the reserve files, if that leaves space for the next command too.
    pub fn reserve(&self) {
        let (mut reserved, size) = (self.reserved.lock(), self.reserve_size());
        let has_room = || self.dirs.iter().all(|dir| dir.space().free >= 4 * size);
        if *reserved < size && has_room() && self.dirs.iter().all(|dir| dir.reserve(size).is_ok()) {
            *reserved = size;
            // They must outlast a power cut, after which there may be no room to create them.
            self.dirs.iter().try_for_each(Dir::sync).unwrap_or_else(|error| self.stop_unless_full(&error));
        }
    }

    /// Fails if mutations are being refused.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.is_short() { self.measure().map(drop) } else { Ok(()) }
    }

    /// Releases the reserve files before a command, if the command may need their space.
    pub fn release_for_command(&self) {
        if self.measure().is_err() && self.dirs.iter().any(|dir| dir.space().free < self.reserve_size()) {
            self.release();
        }
    }

    /// To be called with the size of the log after each use, so that no burst of writes goes unnoticed.
    #[inline]
    pub fn watch_log(&self, before: u64, size: u64) {
        if size < before || size >= self.next_check.load(Relaxed) {
            let surplus = self.measure().unwrap_or(0);
            self.next_check.store(size.saturating_add(surplus / 8), Relaxed);
        }
    }

    /// Measures the disks, and decides whether to refuse mutations. If they are accepted, returns how many more bytes
    /// may be used before they are not.
    pub fn measure(&self) -> Result<u64> {
        let mut surplus = self.surplus();
        if surplus.is_err() && self.spares.release(true) {
            surplus = self.surplus();
        }
        if self.is_short.swap(surplus.is_err(), Relaxed) != surplus.is_err() {
            match surplus {
                Ok(_) => {
                    tracing::info!("there is room on the disk again");
                    // Writers now wait for the flush that is to be tried again.
                    self.health.flush_failure.lock().take_if(|failure| matches!(failure, Error::Full(_)));
                }
                Err(dir) => tracing::error!(?dir, "the disk is nearly full; writes are refused until it has room"),
            }
            self.progress.notify();
        }
        surplus.map_err(|dir| Error::Full(dir.to_owned()))
    }

    fn surplus(&self) -> Result<u64, &Path> {
        let spaces = self.dirs.each_ref().map(Dir::space);
        let for_compaction = (self.context.files.bytes() / 8).min(spaces[0].total / 16).min(MAX_MARGIN);
        let margin = spaces[0].margin().max(for_compaction);
        let needed = [margin + self.versions.memtable_bytes() as u64, spaces[1].margin(), spaces[2].margin()];
        let surpluses: [_; 3] = std::array::from_fn(|dir| spaces[dir].free.checked_sub(needed[dir]));
        let least = surpluses.into_iter().min().flatten().unwrap_or(0);
        self.margin.store(margin, Relaxed);
        self.data_surplus.store(surpluses[0].unwrap_or(0), Relaxed);
        self.allowance.store((least / 2).max(spaces[0].margin() / 4).max(RESERVE), Relaxed);
        surpluses.iter().position(Option::is_none).map_or(Ok(least), |dir| Err(self.dirs[dir].path()))
    }

    /// Fails unless the data directory has room for this many more bytes.
    pub fn check_fits(&self, bytes: u64) -> Result<()> {
        if self.dirs[0].space().free >= bytes { Ok(()) } else { Err(self.data_disk_full()) }
    }

    /// Responds to a failed write of the log or the manifest: a full disk is measured again, and anything else stops
    /// writes.
    pub fn stop_unless_full(&self, error: &Error) {
        match error {
            Error::Full(_) => drop(self.measure()),
            _ => self.health.stop(error),
        }
    }
}
