//! How many segments the tier may have: its size, less what it has lent, and less what the data needs of a device that
//! the two share.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Geometry;
use crate::env::{DiskSpace, Env};
use crate::options::Options;

/// Beyond room for the memtables, no more than this is left free for compaction.
const MAX_HEADROOM: u64 = 4 << 30;

pub(super) struct Space {
    env: Env,
    geometry: Geometry,
    dir: PathBuf,
    data_dir: PathBuf,
    memtable_size: u64,
    /// The bytes of the tier's size that other files take.
    lent: AtomicU64,
    /// The size of the geometry, or less if the operator has lowered it since.
    pub limit: AtomicU64,
}

/// The state of a device that the tier shares with the data.
pub(super) struct Shared {
    pub free: u64,
    /// What the tier leaves free.
    pub headroom: u64,
}

impl Space {
    pub fn new(options: &Options, env: &Env, geometry: Geometry) -> Self {
        Self {
            env: env.clone(),
            geometry,
            dir: options.ssd_cache_dir.clone(),
            data_dir: options.data_dir.clone(),
            memtable_size: options.memtable_size as u64,
            lent: AtomicU64::default(),
            limit: geometry.size().into(),
        }
    }

    /// `None` if the tier has a device of its own, or one that does not report its size.
    pub fn shared(&self) -> Option<Shared> {
        let space = self.env.fs.space(&self.dir).ok().filter(|space| space.total != DiskSpace::UNLIMITED.total)?;
        self.env.fs.space(&self.data_dir).ok().filter(|data| data.device == space.device)?;
        let for_writes = 2 * space.margin() + self.memtable_size.min(space.total / 4);
        let for_compaction = (space.total / 4).min(MAX_HEADROOM.saturating_add(self.memtable_size));
        Some(Shared { free: space.free, headroom: for_writes.max(for_compaction) })
    }

    /// How many segments the tier may have, when so many `files` of them take space now.
    pub fn allowed_segments(&self, files: usize) -> usize {
        let segment_size = self.geometry.segment_size as u64;
        let own = self.limit.load(Relaxed).saturating_sub(self.lent.load(Relaxed));
        let on_device = self.shared().map_or(u64::MAX, |Shared { free, headroom }| {
            free.saturating_add(files as u64 * segment_size).saturating_sub(headroom)
        });
        (own.min(on_device) / segment_size) as usize
    }

    /// Lends up to half of the tier. A shared device must have room, once some of so many `files` have made way.
    pub fn lend(&self, bytes: u64, files: usize) -> bool {
        let has_room = self.shared().is_none_or(|Shared { free, headroom }| {
            let making_way = (files as u64 * self.geometry.segment_size as u64).min(headroom / 2);
            free >= headroom && bytes <= (free - headroom).saturating_add(making_way)
        });
        let within_half = |lent: u64| lent.checked_add(bytes).filter(|&lent| lent <= self.limit.load(Relaxed) / 2);
        has_room && self.lent.try_update(Relaxed, Relaxed, within_half).is_ok()
    }

    pub fn lend_existing(&self, bytes: u64) {
        self.lent.update(Relaxed, Relaxed, |lent| lent.saturating_add(bytes));
    }

    pub fn take_back(&self, bytes: u64) {
        self.lent.update(Relaxed, Relaxed, |lent| lent.saturating_sub(bytes));
    }
}
