//! [`SsdTier`]: the tier's state, its reads and appends, and the entry point of its background work.
//!
//! Appends and removals do no I/O: they take only the `tail` lock. Writes to the device hold the `device` lock.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::budget::Budget;
use super::device::{Device, JournalProof, Proofs};
use super::index::{Index, SLOT_LEN};
use super::journal::Journal;
use super::segment::{Segment, Window, framed_len};
use super::space::Space;
use super::stalls::Stalls;
use super::watermarks::AccessStats;
use super::{Geometry, Location, Refusal, Step, collect, recover};
use crate::cache::doorkeeper::{Doorkeeper, TierUse};
use crate::cache::entry::Entry;
use crate::cache::policy::{Heat, RESERVE};
use crate::cache_options::Collection;
use crate::env::{DIRECT_ALIGNMENT, Env, Ring};
use crate::error::{Error, Result};
use crate::metrics::{CountAndBytes, Metrics};
use crate::model::LogPosition;
use crate::options::Options;
use crate::signal::Signal;

/// How long a manifest waits for its proof.
const PROOF_TIMEOUT: Duration = Duration::from_secs(2);
/// The most entries that wait in memory for a purge to be durable. Further ones are skipped.
const MAX_DEFERRED: usize = 64 << 10;
/// The journal is not worth a checkpoint below this size.
const MIN_JOURNAL: u64 = 64 << 10;
/// With this many bytes of full buffers waiting for the device, new entries are skipped.
pub(super) const MAX_UNWRITTEN: usize = 4 << 20;

/// Bytes that have been read of one segment.
pub(crate) struct Fetched {
    segment: u64,
    window: Window,
}

pub(crate) struct SsdTier {
    pub(super) env: Env,
    pub(super) path: PathBuf,
    /// The seed of key hashes, which the cache gives before any segment is freed.
    pub(super) seed: Option<u64>,
    pub(super) space: Space,
    pub(super) geometry: Geometry,
    pub(super) collection: Collection,
    /// Present only with eviction by `watermarks`.
    access_stats: Option<AccessStats>,
    /// Present only with silent eviction. Each has a share of the keys, and is locked before the tail.
    doorkeepers: Box<[Mutex<Doorkeeper>]>,
    pub(super) index: Index,
    /// The segments, by slot: the part of the address space that each occupies.
    pub(super) segments: Box<[RwLock<Option<Arc<Segment>>>]>,
    pub(super) tail: Mutex<Tail>,
    /// `None` while the tier cannot be used. Locked for as long as background work lasts, and before the tail.
    device: Mutex<Option<Device>>,
    failure: Mutex<Option<Error>>,
    pub(super) proofs: Proofs,
    pub(super) budget: Budget,
    is_up: AtomicBool,
    /// False while the device is down, has no room or the budget is spent, so that offers fail without the tail lock.
    is_accepting: AtomicBool,
    /// Whether the tier is full of recently read entries, which it may not evict.
    pub(super) is_full_of_recent: AtomicBool,
    /// How many purges have been published, and how many of them a manifest has. See [`SsdTier::note_purge`].
    purges: AtomicU64,
    durable_purges: AtomicU64,
    oldest_segment: AtomicU64,
    pub(super) evictions: AtomicU64,
    /// Notified when there is work for [`SsdTier::maintain`].
    pub signal: Signal,
    pub(in crate::cache) stalls: Stalls,
    pub(super) metrics: Arc<Metrics>,
}

/// The tier's part of a [`CacheStatus`](crate::CacheStatus), which describes each field.
#[derive(Default)]
pub(in crate::cache) struct SsdStatus {
    pub entries: usize,
    pub index_bytes: usize,
    pub capacity: u64,
    pub bytes: u64,
    pub live_bytes: u64,
    pub garbage_bytes: u64,
    pub failure: Option<String>,
    pub write_allowance: Option<u64>,
}

/// Where entries are appended. The index changes only under this lock, so the journal has the changes in order.
#[derive(Default)]
pub(super) struct Tail {
    pub(super) open: Option<Arc<Segment>>,
    pub(super) free: Vec<usize>,
    /// How many fewer segments the tier may have now than its size gives. So many free slots are left alone.
    pub(super) withheld: usize,
    pub(super) next_number: u64,
    /// A segment for each of its buffers that is full, oldest first.
    pub(super) unwritten: VecDeque<Arc<Segment>>,
    pub(super) journal: Journal,
}

impl Tail {
    /// How many free slots may be used.
    pub(super) fn room(&self) -> usize {
        self.free.len().saturating_sub(self.withheld)
    }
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
            seed: None,
            space: Space::new(options, env, geometry),
            geometry,
            collection: options.collection,
            access_stats: match options.collection {
                Collection::Watermarks(marks) => Some(AccessStats::new(marks, geometry.size())),
                Collection::Silent | Collection::CopyAll => None,
            },
            doorkeepers: match options.collection {
                Collection::Silent => (0..(geometry.size() >> 24).clamp(1, 64)).map(|_| Mutex::default()).collect(),
                Collection::CopyAll | Collection::Watermarks(_) => Box::default(),
            },
            index: Index::new(geometry.size()),
            segments: (0..geometry.slots()).map(|_| RwLock::default()).collect(),
            budget: Budget::new(options.ssd_daily_writes, env.clock.seconds()),
            tail: Default::default(),
            device: Default::default(),
            failure: Default::default(),
            proofs: Default::default(),
            is_up: Default::default(),
            is_accepting: Default::default(),
            is_full_of_recent: Default::default(),
            purges: Default::default(),
            durable_purges: Default::default(),
            oldest_segment: Default::default(),
            evictions: Default::default(),
            signal: Default::default(),
            stalls: Stalls::new(env.clock.clone(), metrics.clone()),
            metrics,
        };
        tier.tail.lock().next_number = 1;
        tier.empty();
        match recover::lock_dirs(&tier)
            .and_then(|dirs| proof.map(|proof| recover::recover(&tier, dirs, proof)).transpose())
        {
            Err(error @ Error::Locked(_)) => return Err(error),
            Err(error) => {
                tracing::warn!(%error, "the SSD tier starts empty");
                tier.metrics.ssd_emptied.increment(1);
                tier.empty();
            }
            Ok(device) => *tier.device.lock() = device,
        }
        tier.start();
        Ok(Some(tier))
    }

    pub(in crate::cache) fn with_seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// A failure is kept for the status, and the background thread tries again.
    fn start(&self) {
        let start = |device: &mut Device| {
            self.accept_entries(device.limit_segments(self));
            Ok(())
        };
        if let Err(error) = self.with_device(start) {
            tracing::error!(%error, "the SSD tier cannot use its device");
        }
    }

    /// Empties the tier if it holds writes from `end` on: the data directory was then put back to an earlier state.
    pub fn check_against_log(&self, end: LogPosition) {
        if self.tail.lock().journal.applied >= end {
            tracing::warn!("the SSD tier is newer than the data, and starts empty");
            self.metrics.ssd_emptied.increment(1);
            *self.device.lock() = None;
            self.empty();
            self.start();
        }
    }

    #[inline]
    pub(in crate::cache) fn size(&self) -> u64 {
        self.geometry.size()
    }

    /// Has the tier shrink to this size, or lets it grow back. Returns the size that it may then have.
    pub(in crate::cache) fn limit_size(&self, size: u64) -> u64 {
        self.space.limit.store(size.min(self.size()), Relaxed);
        self.signal.notify();
        size.min(self.size())
    }

    /// The size that the tier may have now.
    pub(super) fn allowed_size(&self) -> u64 {
        (self.geometry.segments - self.tail.lock().withheld) as u64 * self.geometry.segment_size as u64
    }

    /// Reserves part of the tier's size for another file on its device, and charges the daily write budget for it. The
    /// background thread then frees segments, if need be.
    ///
    /// False if more than half of the tier would be lent, the budget is spent, or the device is shared with the data and
    /// short of space.
    pub fn lend(&self, bytes: u64) -> bool {
        self.budget.refill(self.env.clock.seconds());
        let is_granted = self.budget.allows(bytes as usize) && self.space.lend(bytes, self.files());
        if is_granted {
            self.budget.spend(bytes as usize);
            self.signal.notify();
        }
        is_granted
    }

    /// Like [`SsdTier::lend`], for a file that was found at the start. It is always granted, and costs no budget.
    pub fn lend_existing(&self, bytes: u64) {
        self.space.lend_existing(bytes);
        self.signal.notify();
    }

    /// Ends a loan, whose file has been removed.
    pub fn take_back(&self, bytes: u64) {
        self.space.take_back(bytes);
        self.signal.notify();
    }

    /// An entry that was put in a segment with a smaller number has been dropped or moved since.
    #[inline]
    pub(in crate::cache) fn oldest_segment(&self) -> u64 {
        self.oldest_segment.load(Relaxed)
    }

    /// How many entries were dropped to make room.
    pub(in crate::cache) fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    #[inline]
    pub(in crate::cache) fn visit(&self, hash: u64) {
        self.access_stats.as_ref().inspect(|stats| stats.note(hash));
    }

    /// Records a miss, and says whether its row may come in before it is read again. `hits` are all of the tier's.
    pub(in crate::cache) fn admits_at_once(&self, hash: u64, len: usize, hits: u64) -> bool {
        let shares = self.doorkeepers.len();
        let tier_use = || TierUse {
            entries: self.index.usage().0 / shares,
            hits: hits / shares as u64,
            is_full: self.tail.lock().room() <= RESERVE + self.geometry.extra_slots(),
        };
        self.doorkeeper(hash).is_none_or(|doorkeeper| doorkeeper.lock().admits(hash, len, tier_use))
    }

    /// The bytes of the rows that were not admitted at once, since the last call.
    pub(super) fn take_turned_away(&self) -> usize {
        self.doorkeepers.iter().map(|doorkeeper| doorkeeper.lock().take_turned_away()).sum()
    }

    pub(super) fn doorkeeper(&self, hash: u64) -> Option<&Mutex<Doorkeeper>> {
        Some(&self.doorkeepers[(hash as usize).checked_rem(self.doorkeepers.len())?])
    }

    #[inline]
    pub(in crate::cache) fn prefetch(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    pub(in crate::cache) fn locate(&self, hash: u64) -> Option<Location> {
        self.index.get(hash)
    }

    /// Reads what the index gave for `hash`. It may be the entry of another key. Blocks.
    pub(in crate::cache) fn read(&self, hash: u64, location: Location) -> Option<Entry> {
        let segment = self.segment_of(location)?;
        let entry = segment.read(self.geometry.offset_of(location), location.len(), &self.metrics.ssd_reads);
        if entry.is_none() {
            // If the index has moved on, the segment was freed under the read, and nothing is wrong.
            let was_current = self.relocate(&mut self.tail.lock(), hash, location, None);
            self.metrics.ssd_errors.increment(was_current.into());
        }
        entry.inspect(|_| self.warm(hash, location))
    }

    /// Reads the bytes at a location without blocking, for [`SsdTier::pick`]. `None` if that takes [`SsdTier::read`].
    pub async fn fetch(&self, ring: &Ring, location: Location) -> Option<Fetched> {
        let segment = self.segment_of(location)?;
        let window = segment.fetch_window(ring, self.geometry.offset_of(location), location.len()).await?;
        self.metrics.ssd_reads.increment(1);
        Some(Fetched { segment: segment.number, window })
    }

    /// What [`SsdTier::read`] would give, if it has been fetched and is whole. A segment's bytes never change.
    pub(in crate::cache) fn pick(&self, hash: u64, location: Location, fetched: &[Fetched]) -> Option<Entry> {
        let (number, offset) = (self.segment_of(location)?.number, self.geometry.offset_of(location));
        let mut windows = fetched.iter().filter(|it| it.segment == number).map(|it| &it.window);
        Entry::from_bytes(windows.find_map(|window| window.entry(number, offset))?)
            .inspect(|_| self.warm(hash, location))
    }

    fn warm(&self, hash: u64, location: Location) {
        let warmer = location.with_heat(location.heat().warmer());
        if location.heat() < Heat::MAX
            && let Some(old) = self.index.replace(hash, location, Some(warmer))
            && let Some(segment) = self.segment_of(location).filter(|_| old.heat().max(warmer.heat()) == Heat::MAX)
        {
            let sign = i64::from(warmer.heat() == Heat::MAX) - i64::from(old.heat() == Heat::MAX);
            segment.hottest.fetch_add(sign * location.len() as i64, Relaxed);
        }
    }

    /// Reads an entry that has been forgotten, if its segment is still there. Blocks.
    pub(in crate::cache) fn read_stale(&self, location: Location) -> Option<Entry> {
        self.segment_of(location)?.read(
            self.geometry.offset_of(location),
            location.len(),
            &self.metrics.ssd_refresh_reads,
        )
    }

    /// Takes an entry unless it is here already, and returns the number of the segment that has it. Does no I/O.
    pub(in crate::cache) fn offer(
        &self,
        hash: u64,
        entry: &Entry,
        heat: Heat,
        admitted: &CountAndBytes,
    ) -> Option<u64> {
        let location = match self.index.get(hash) {
            Some(location) => location,
            None => match self.admit(hash, entry, heat) {
                Ok(location) => {
                    admitted.add(location.len());
                    location
                }
                Err(refusal) => {
                    self.metrics.ssd_skipped.increment(1);
                    refusal.map(|refusal| self.stalls.note_refusal(refusal));
                    return None;
                }
            },
        };
        self.segment_of(location).map(|segment| segment.number)
    }

    /// Fails with no cause for an entry that is too large.
    fn admit(&self, hash: u64, entry: &Entry, heat: Heat) -> Result<Location, Option<Refusal>> {
        let len = framed_len(entry.bytes().len());
        let refusal = || match self.is_up.load(Relaxed) {
            _ if len > self.geometry.max_framed_len() => None,
            false => Some(Refusal::Down),
            true if !self.budget.allows(len.max(DIRECT_ALIGNMENT)) => Some(Refusal::Budget),
            true => Some(Refusal::Full),
        };
        let tail = self.is_accepting.load(Relaxed).then(|| self.tail.lock());
        let mut tail = tail.filter(|_| self.is_accepting.load(Relaxed)).ok_or_else(refusal)?;
        self.waits_for(&tail).map_or(Ok(()), |refusal| Err(Some(refusal)))?;
        let location = self.append(&mut tail, entry.bytes(), heat, 1).ok_or_else(refusal)?;
        let purges = self.purges();
        if self.durable_purges() < purges {
            tail.journal.defer(hash, purges);
        }
        tail.journal.put(hash, location);
        if let Some(collided) = self.index.insert(hash, location) {
            self.count_as_garbage(collided);
        }
        Ok(location)
    }

    /// Whether the tier must wait for the device or for a manifest before it takes an entry.
    fn waits_for(&self, tail: &Tail) -> Option<Refusal> {
        if tail.unwritten.len() * self.geometry.buffer_size >= MAX_UNWRITTEN {
            return Some(Refusal::Behind);
        }
        (tail.journal.deferred.len() >= MAX_DEFERRED && self.durable_purges() < self.purges()).then_some(Refusal::Purge)
    }

    /// Says that SSTables are about to be published without some of their tombstones. A crash would bring those back,
    /// and not to the entries made meanwhile. So none is journalled until [`SsdTier::note_durable`] covers this.
    pub fn note_purge(&self) {
        self.purges.fetch_add(1, SeqCst);
    }

    pub fn purges(&self) -> u64 {
        self.purges.load(SeqCst)
    }

    /// Says that a manifest has so many [`SsdTier::purges`].
    pub fn note_durable(&self, purges: u64) {
        self.durable_purges.fetch_max(purges, SeqCst);
    }

    pub(super) fn durable_purges(&self) -> u64 {
        self.durable_purges.load(SeqCst)
    }

    /// Whether the tier would take an entry now; `None` if waiting would not help.
    pub fn has_room(&self) -> Option<bool> {
        let tail = self.tail.lock();
        self.is_accepting.load(Relaxed).then(|| self.waits_for(&tail).is_none() && tail.room() > 1)
    }

    /// Removes an entry, and returns where it was.
    pub(in crate::cache) fn forget(&self, hash: u64) -> Option<Location> {
        // No entry can be added meanwhile: that takes the lock of its RAM shard, which the caller holds.
        self.index.get(hash)?;
        let mut tail = self.tail.lock();
        let location = self.index.get(hash)?;
        self.relocate(&mut tail, hash, location, None).then_some(location)
    }

    /// Moves or removes an entry, if it is still at `old`.
    pub(super) fn relocate(&self, tail: &mut Tail, hash: u64, old: Location, new: Option<Location>) -> bool {
        let was_there = self.index.replace(hash, old, new);
        if let Some(old) = was_there {
            self.count_as_garbage(old);
            match new {
                Some(new) => tail.journal.put(hash, new),
                None => tail.journal.remove(hash),
            }
        }
        was_there.is_some()
    }

    /// Copies an entry into the write buffer, and returns the place that it was given. It leaves `spare` slots free.
    pub(super) fn append(&self, tail: &mut Tail, entry: &[u8], heat: Heat, spare: usize) -> Option<Location> {
        let len = framed_len(entry.len());
        if len > self.geometry.max_framed_len() || !self.budget.allows(len) {
            return None;
        }
        loop {
            let segment = match &tail.open {
                Some(segment) => segment.clone(),
                None if tail.room() > spare => self.start_segment(tail)?,
                None => return None,
            };
            if let Some(offset) = segment.append(entry) {
                let location = self.geometry.location(segment.slot, offset, len).with_heat(heat);
                segment.count(location, 1);
                self.budget.spend(len);
                return Some(location);
            }
            self.close_buffer(tail, Some(len));
        }
    }

    /// Queues the open buffer for writing. The segment ends unless it has room for the entry that is `waiting`, or for
    /// any.
    pub(super) fn close_buffer(&self, tail: &mut Tail, waiting: Option<usize>) {
        if let Some(segment) = tail.open.take() {
            let (padding, goes_on) = segment.close_buffer(waiting.unwrap_or(DIRECT_ALIGNMENT), waiting.is_none());
            self.budget.spend(padding);
            tail.open = goes_on.then(|| segment.clone());
            tail.unwritten.push_back(segment);
            self.signal.notify();
        }
    }

    fn start_segment(&self, tail: &mut Tail) -> Option<Arc<Segment>> {
        let segment = Arc::new(Segment::new(tail.free.pop()?, tail.next_number, self.geometry));
        tail.next_number += 1;
        tail.journal.segment(segment.slot, Some(segment.number));
        *self.segments[segment.slot].write() = Some(segment.clone());
        Some(tail.open.insert(segment).clone())
    }

    fn segment_of(&self, location: Location) -> Option<Arc<Segment>> {
        self.segments.get(self.geometry.slot_of(location))?.read().clone()
    }

    pub(super) fn all_segments(&self) -> impl Iterator<Item = Arc<Segment>> {
        self.segments.iter().filter_map(|slot| slot.read().clone())
    }

    /// How many segments have a file.
    pub(super) fn files(&self) -> usize {
        self.all_segments().filter(|segment| segment.has_file()).count()
    }

    pub(super) fn oldest_file(&self) -> Option<Arc<Segment>> {
        self.all_segments().filter(|segment| segment.has_file()).min_by_key(|segment| segment.number)
    }

    pub(super) fn count_as_garbage(&self, location: Location) {
        if let Some(segment) = self.segment_of(location) {
            segment.count(location, -1);
        }
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.all_segments().map(|segment| segment.live.load(Relaxed).max(0) as u64).sum()
    }

    pub(in crate::cache) fn status(&self) -> SsdStatus {
        let (entries, index_bytes) = self.index.usage();
        SsdStatus {
            entries,
            index_bytes: index_bytes + self.doorkeepers.iter().map(|it| it.lock().memory()).sum::<usize>(),
            capacity: self.size(),
            bytes: self.all_segments().count() as u64 * self.geometry.segment_size as u64,
            live_bytes: self.live_bytes(),
            garbage_bytes: self.all_segments().filter(|s| s.is_full()).map(|s| s.garbage() as u64).sum(),
            failure: self.failure.lock().as_ref().map(Error::to_string),
            write_allowance: self.budget.left(),
        }
    }

    /// Drops the entries of a shard of the index for which `keep` returns `None`, and returns how many.
    pub(super) fn drop_entries(&self, shard: u8, mut keep: impl FnMut(Location) -> Option<Location>) -> u64 {
        let drop_from = |part| {
            let mut tail = self.tail.lock();
            let dropped = self.index.retain(part, &mut keep);
            for &(location, hash) in &dropped {
                tail.journal.remove(hash);
                self.count_as_garbage(location);
            }
            dropped.len() as u64
        };
        self.index.parts_of(shard).map(drop_from).sum()
    }

    pub(super) fn note_oldest(&self, tail: &Tail) {
        let oldest = self.all_segments().map(|segment| segment.number).min();
        self.oldest_segment.store(oldest.unwrap_or(tail.next_number), Relaxed);
    }

    /// Does what background work there is. Returns whether there was any.
    pub fn maintain(&self) -> Result<bool> {
        let now = self.env.clock.seconds();
        self.budget.refill(now);
        self.with_device(|device| {
            let allowed = device.limit_segments(self);
            let mut worked = collect::shrink(self, device, allowed)?;
            let is_full_of_recent = self.is_full_of_recent.swap(false, Relaxed);
            if let Some(stats) = &self.access_stats {
                stats.set_time(now);
                stats.evict_to_watermark(self, device, is_full_of_recent)?;
            }
            for _ in 0..=self.geometry.extra_slots() {
                if !collect::collect(self, device)? {
                    break;
                }
                worked = true;
            }
            self.accept_entries(allowed);
            worked |= device.write_buffers(self)?;
            if device.log.size() > 3 * self.checkpoint_size() + MIN_JOURNAL {
                device.checkpoint(self)?;
            } else {
                device.persist_if_due(self)?;
            }
            Ok(worked)
        })
    }

    /// Takes entries from here on, if the tier may have so many segments and can afford to write.
    fn accept_entries(&self, allowed: usize) {
        let has_room = allowed > 0 && !self.is_full_of_recent.load(Relaxed);
        self.is_up.store(true, Relaxed);
        self.is_accepting.store(has_room && self.budget.allows(DIRECT_ALIGNMENT), Relaxed);
    }

    /// Makes the tier durable, and quick to open.
    pub fn close(&self) -> Result<()> {
        self.with_device(|device| match device.log.size() > self.checkpoint_size() * 5 / 4 + MIN_JOURNAL {
            true => device.checkpoint(self),
            false => device.persist(self),
        })
    }

    /// Runs work on the device, which is first started afresh if it is down. A failure takes it down.
    pub(super) fn with_device<R>(&self, work: impl FnOnce(&mut Device) -> Result<R>) -> Result<R> {
        let mut slot = self.device.lock();
        let result = match &mut *slot {
            Some(device) => work(device),
            None => recover::lock_dirs(self)
                .and_then(|dirs| recover::reset(self, dirs))
                .and_then(|new| work(slot.insert(new))),
        };
        if result.is_err() {
            self.metrics.ssd_errors.increment(1);
            self.metrics.ssd_emptied.increment(self.is_up.load(Relaxed).into());
            *slot = None;
            self.empty();
        }
        *self.failure.lock() = result.as_ref().err().cloned();
        result
    }

    /// Drops every entry. The files go when the device is next started.
    pub(super) fn empty(&self) {
        let mut tail = self.tail.lock();
        self.is_up.store(false, Relaxed);
        self.is_accepting.store(false, Relaxed);
        self.index.clear();
        self.segments.iter().for_each(|segment| *segment.write() = None);
        let (next_number, flushes) = (tail.next_number, tail.journal.flushes);
        *tail = Tail { free: (0..self.geometry.slots()).rev().collect(), next_number, ..Tail::default() };
        tail.journal.flushes = flushes;
        self.oldest_segment.store(next_number, Relaxed);
        *self.proofs.latest.lock() = None;
        self.proofs.changed.notify_all();
    }

    fn checkpoint_size(&self) -> u64 {
        (self.index.usage().0 * SLOT_LEN) as u64
    }

    /// From here on, entries may hold the writes up to this position.
    pub(in crate::cache) fn begin_flush(&self, up_to: LogPosition) {
        self.tail.lock().journal.apply_up_to(up_to);
    }

    /// Records that a flush has removed all the entries that it invalidates, and how long that `took`.
    pub(in crate::cache) fn end_flush(&self, took: Duration) {
        self.stalls.note(Step::Invalidation, took);
        self.tail.lock().journal.flushes += 1;
        self.signal.notify();
    }

    pub(super) fn is_proof_due(&self) -> bool {
        let flushes = self.tail.lock().journal.flushes;
        self.proofs.latest.lock().is_none_or(|(_, covered)| covered < flushes)
    }

    /// The id of the journal, while the device is up.
    pub fn journal(&self) -> Option<u64> {
        self.proofs.latest.lock().map(|(proof, _)| proof.journal)
    }

    /// A proof that covers every flush so far. If the tier `has_thread` to sync its journal, this waits a little for
    /// it.
    pub fn prove(&self, has_thread: bool) -> Option<JournalProof> {
        if !has_thread && self.journal().is_some() && self.is_proof_due() {
            self.with_device(|device| device.persist(self)).ok()?;
        }
        let flushes = self.tail.lock().journal.flushes;
        let mut latest = self.proofs.latest.lock();
        let is_behind = |latest: &mut Option<(JournalProof, u64)>| latest.is_some_and(|(_, covered)| covered < flushes);
        self.proofs.changed.wait_while_for(&mut latest, is_behind, PROOF_TIMEOUT);
        latest.filter(|&(_, covered)| covered >= flushes).map(|(proof, _)| proof)
    }
}
