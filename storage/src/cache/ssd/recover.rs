//! Opens the tier: warm if the manifest proves it current, and empty otherwise. Never stale.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLock;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::journal::Change;
use super::{AccessStats, Budget, Device, Geometry, Index, JournalProof, Segment, SsdTier};
use crate::cache::Collection;
use crate::codec::Reader;
use crate::env::{Dir, Env};
use crate::error::{Error, Result};
use crate::format::{CACHE_JOURNAL, CACHE_SEGMENT};
use crate::metrics::Metrics;
use crate::model::LogPosition;
use crate::options::Options;
use crate::segmented_log::{Log, LogFiles};

const JOURNAL_SEGMENT_SIZE: u64 = 8 << 20;

/// The segments and the journal, which share a directory.
pub(super) struct Dirs {
    segments: Dir,
    journal: Dir,
}

impl SsdTier {
    /// `None` if the tier is off. A device that cannot be used is no error, unless another database is using it.
    pub fn open(
        options: &Options,
        env: &Env,
        proof: Option<JournalProof>,
        metrics: Arc<Metrics>,
    ) -> Result<Option<Self>> {
        let Some(geometry) = Geometry::of(options.ssd_cache_size) else { return Ok(None) };
        let tier = Self {
            env: env.clone(),
            path: options.ssd_cache_dir.clone(),
            data_dir: options.data_dir.clone(),
            memtable_size: options.memtable_size as u64,
            geometry,
            collection: options.collection,
            access_stats: match options.collection {
                Collection::Watermarks(marks) => Some(AccessStats::new(marks, geometry.size())),
                Collection::Silent | Collection::CopyAll => None,
            },
            index: Index::new(),
            segments: (0..geometry.slots()).map(|_| RwLock::default()).collect(),
            budget: Budget::new(options.ssd_daily_writes, env.clock.seconds()),
            tail: Default::default(),
            device: Default::default(),
            failure: Default::default(),
            proofs: Default::default(),
            is_accepting: Default::default(),
            is_full_of_recent: Default::default(),
            purges: Default::default(),
            durable_purges: Default::default(),
            oldest_segment: Default::default(),
            evictions: Default::default(),
            signal: Default::default(),
            metrics,
        };
        tier.tail.lock().next_number = 1;
        tier.empty();
        match tier.lock_dirs().and_then(|dirs| proof.map(|proof| tier.recover(dirs, proof)).transpose()) {
            Err(error @ Error::Locked(_)) => return Err(error),
            Err(error) => {
                tracing::warn!(%error, "the SSD tier starts empty");
                tier.empty();
            }
            Ok(device) => *tier.device.lock() = device,
        }
        tier.start();
        Ok(Some(tier))
    }

    /// A failure is kept for the status, and the background thread tries again.
    fn start(&self) {
        if let Err(error) = self.maintain() {
            tracing::error!(%error, "the SSD tier cannot use its device");
        }
    }

    /// Empties the tier if it holds writes from `end` on: the data directory was then put back to an earlier state.
    pub fn check_against_log(&self, end: LogPosition) {
        if self.tail.lock().journal.absorbed >= end {
            tracing::warn!("the SSD tier is newer than the data, and starts empty");
            *self.device.lock() = None;
            self.empty();
            self.start();
        }
    }

    pub(super) fn lock_dirs(&self) -> Result<Dirs> {
        let lock = |extension| Dir::lock(&self.env.fs, &self.path, extension);
        Ok(Dirs { segments: lock(CACHE_SEGMENT.extension)?, journal: lock(CACHE_JOURNAL.extension)? })
    }

    /// Removes what the directory holds, and starts a journal that no manifest names yet.
    pub(super) fn reset(&self, dirs: Dirs) -> Result<Device> {
        self.remove_orphans(&dirs.segments)?;
        dirs.journal.numbers()?.into_iter().for_each(|number| dirs.journal.discard(number));
        dirs.journal.sync()?;
        let mut tail = self.tail.lock();
        tail.next_number += 1;
        let id = xxh3_64_with_seed(&self.env.clock.now().to_le_bytes(), self.env.seed ^ tail.next_number);
        drop(tail);

        let mut device = self.device(dirs, id, &mut |_| false)?;
        self.checkpoint(&mut device)?;
        Ok(device)
    }

    fn device(&self, dirs: Dirs, id: u64, replay: &mut dyn FnMut(&[u8]) -> bool) -> Result<Device> {
        let files = LogFiles { dir: dirs.journal, format: CACHE_JOURNAL, owner: id };
        let log = Log::open(files, JOURNAL_SEGMENT_SIZE, None, None, &mut |_, record| Ok(replay(record)))?;
        Ok(Device { dir: dirs.segments, id, log, unsynced: Vec::new(), persisted_at: 0, full_at: 0, hand: 0 })
    }

    fn recover(&self, dirs: Dirs, proof: JournalProof) -> Result<Device> {
        let (mut numbers, mut geometry) = (vec![None; self.geometry.slots()], None);
        let mut replay = |change| {
            match change {
                Change::Put(hash, location) => _ = self.index.insert(hash, location),
                Change::Remove(hash) => _ = self.index.get(hash).map(|old| self.index.replace(hash, old, None)),
                Change::Shard(shard, entries) => self.index.restore(shard, entries),
                Change::Geometry(segments, size) => geometry = Some((segments, size)),
                Change::Absorbed(position) => self.tail.lock().journal.absorbed = position,
                Change::Segment(slot, number) => {
                    numbers.get_mut(slot).into_iter().for_each(|held| *held = number);
                    let mut tail = self.tail.lock();
                    tail.next_number = tail.next_number.max(number.map_or(0, |number| number.saturating_add(1)));
                }
            };
        };
        let mut device = self.device(dirs, proof.journal, &mut |record| {
            let mut reader = Reader::new(record);
            while !reader.is_empty() {
                let Some(change) = Change::decode(&mut reader) else { return false };
                replay(change);
            }
            true
        })?;
        if device.log.next_position() < proof.reaches {
            return Err(Error::corrupt(&self.path, "its journal lacks the last flush"));
        } else if geometry != Some((self.geometry.segments, self.geometry.segment_size)) {
            return Err(Error::corrupt(&self.path, "it was made with another size"));
        }

        self.open_segments(&device.dir, &numbers);
        self.remove_orphans(&device.dir)?;
        self.persist(&mut device)?;
        tracing::info!(entries = self.index.usage().0, "the SSD tier is warm");
        Ok(device)
    }

    /// Opens the segments of these numbers, by slot, and counts their entries. Those of a lost segment are dropped.
    fn open_segments(&self, dir: &Dir, numbers: &[Option<u64>]) {
        let open = |(slot, number): (usize, &Option<u64>)| Segment::open(dir, slot, (*number)?, self.geometry).ok();
        let segments: Vec<_> = numbers.iter().enumerate().map(open).collect();
        let segment_of = |location| segments.get(self.geometry.slot_of(location))?.as_ref();
        for shard in 0..=u8::MAX {
            self.drop_entries(shard, |location| {
                segment_of(location)
                    .map(|segment| segment.live.fetch_add(location.len() as i64, Relaxed))
                    .map(|_| location)
            });
        }
        let mut tail = self.tail.lock();
        tail.free.retain(|&slot| segments[slot].is_none());
        segments.into_iter().flatten().for_each(|segment| {
            let slot = segment.slot;
            *self.segments[slot].write() = Some(Arc::new(segment));
        });
        self.note_oldest(&tail);
    }

    /// Removes the files that are no segment's. No number is used twice, so no old entry can pass for a new one.
    fn remove_orphans(&self, dir: &Dir) -> Result<()> {
        for number in dir.numbers()? {
            if self.all_segments().all(|segment| segment.number != number) {
                dir.discard(number);
            }
            let mut tail = self.tail.lock();
            tail.next_number = tail.next_number.max(number + 1);
        }
        Ok(())
    }
}
