//! Keeping the device up to date: writing buffers, the journal and its checkpoints, and starting afresh after a failure.
//!
//! This is also where the tier is proved current. Before a manifest names a flushed SSTable, the journal is synced
//! past that flush's removals, and the manifest records how far: a [`JournalProof`]. A restart trusts only the journal that
//! the manifest names, and only if it reaches that far. If the device is slow or failing, the manifest goes ahead
//! without a proof, and a restart is cold.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::index::SLOT_LEN;
use super::segment::Segment;
use super::{SsdTier, Tail};
use crate::env::{DIRECT_ALIGNMENT, Dir};
use crate::error::{Error, Result};
use crate::model::{LogPosition, Seconds};
use crate::segmented_log::{Frame, Log};

/// How long a manifest waits for its proof.
const PROOF_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the tier stays smaller after the device was full.
const FULL_FOR: Seconds = 60;
/// The journal is not worth a checkpoint below this size.
const MIN_JOURNAL: u64 = 64 << 10;

/// That a journal holds every removal that the manifest's SSTables call for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JournalProof {
    pub journal: u64,
    /// The position after the last record that is needed.
    pub reaches: LogPosition,
}

/// The latest proof, and how many flushes it covers.
#[derive(Default)]
pub(super) struct Proofs {
    pub latest: Mutex<Option<(JournalProof, u64)>>,
    changed: Condvar,
}

pub(super) struct Device {
    pub dir: Dir,
    pub id: u64,
    pub log: Log,
    /// Segments with writes that are not synced.
    pub unsynced: Vec<Arc<Segment>>,
    pub persisted_at: Seconds,
    pub full_at: Seconds,
    /// The next shard of the index to evict from, one entry at a time.
    pub hand: u8,
}

impl SsdTier {
    /// Does what background work there is. Returns whether there was any.
    pub fn maintain(&self) -> Result<bool> {
        let now = self.env.clock.seconds();
        self.budget.refill(now);
        self.with_device(|device| {
            self.access_stats.as_ref().inspect(|access_stats| access_stats.set_time(now));
            self.evict_to_watermark(self.is_full_of_recent.swap(false, Relaxed));
            if now.abs_diff(device.full_at) > FULL_FOR.unsigned_abs() {
                let tail = &mut *self.tail.lock();
                tail.free.append(&mut tail.withheld);
            }
            let mut worked = false;
            for _ in 0..=self.geometry.extra_slots() {
                if !self.collect(device)? {
                    break;
                }
                worked = true;
            }
            self.is_accepting
                .store(self.budget.allows(DIRECT_ALIGNMENT) && !self.is_full_of_recent.load(Relaxed), Relaxed);
            worked |= self.write_buffers(device)?;
            if device.log.size() > 3 * self.checkpoint_size() + MIN_JOURNAL {
                self.checkpoint(device)?;
            } else if now != device.persisted_at || self.is_proof_due() {
                self.persist(device)?;
            }
            Ok(worked)
        })
    }

    /// Makes the tier durable, and quick to open.
    pub fn close(&self) -> Result<()> {
        self.with_device(|device| match device.log.size() > self.checkpoint_size() * 5 / 4 + MIN_JOURNAL {
            true => self.checkpoint(device),
            false => self.persist(device),
        })
    }

    /// Runs work on the device, which is first started afresh if it is down. A failure takes it down.
    fn with_device<R>(&self, work: impl FnOnce(&mut Device) -> Result<R>) -> Result<R> {
        let mut slot = self.device.lock();
        let result = match &mut *slot {
            Some(device) => work(device),
            None => self.lock_dirs().and_then(|dirs| self.reset(dirs)).and_then(|new| work(slot.insert(new))),
        };
        if result.is_err() {
            self.metrics.ssd_errors.increment(1);
            *slot = None;
            self.empty();
        }
        *self.failure.lock() = result.as_ref().err().cloned();
        result
    }

    /// Drops every entry. The files go when the device is next started.
    pub(super) fn empty(&self) {
        let mut tail = self.tail.lock();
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

    /// Writes the buffers that are full now. If the device is too, the tier makes do with less of it for a while.
    pub(super) fn write_buffers(&self, device: &mut Device) -> Result<bool> {
        let waiting = self.tail.lock().unwritten.len();
        for _ in 0..waiting {
            let Some(segment) = self.tail.lock().unwritten.front().cloned() else { break };
            match self.check_room(device, &segment).and_then(|()| segment.write_buffer(&device.dir)) {
                Ok(written) => self.metrics.ssd_written.increment(written as u64),
                Err(Error::Full(_)) => {
                    self.metrics.ssd_errors.increment(1);
                    self.free(device, &segment);
                    let tail = &mut *self.tail.lock();
                    tail.withheld.extend(tail.free.drain(self.geometry.extra_slots().min(tail.free.len())..));
                    device.full_at = self.env.clock.seconds();
                    continue;
                }
                Err(error) => return Err(error),
            }
            self.tail.lock().unwritten.pop_front();
            if !device.unsynced.iter().any(|other| Arc::ptr_eq(other, &segment)) {
                device.unsynced.push(segment);
            }
        }
        Ok(waiting > 0)
    }

    /// Copies must not be what makes the database refuse writes.
    fn check_room(&self, device: &Device, segment: &Segment) -> Result<()> {
        if segment.has_file() {
            return Ok(());
        }
        let space = device.dir.space();
        let is_shared = self.env.fs.space(&self.data_dir).is_ok_and(|data| data.device == space.device);
        let needed = self.geometry.segment_size as u64 + 2 * space.margin() + self.memtable_size.min(space.total / 4);
        if is_shared && space.free < needed { Err(Error::Full(self.path.clone())) } else { Ok(()) }
    }

    /// Makes durable every entry so far, and then the changes that point to them.
    pub(super) fn persist(&self, device: &mut Device) -> Result<()> {
        let mut tail = self.tail.lock();
        if tail.open.as_ref().is_some_and(|open| open.has_buffered_entries()) {
            self.close_buffer(&mut tail, None);
        }
        let (changes, flushes) = (std::mem::take(&mut tail.journal.pending), tail.journal.flushes);
        drop(tail);

        self.write_buffers(device)?;
        if !device.unsynced.is_empty() {
            device.unsynced.drain(..).try_for_each(|segment| segment.sync())?;
            device.dir.sync()?;
        }
        self.write_journal(device, &changes)?;
        device.log.sync()?;
        device.persisted_at = self.env.clock.seconds();
        *self.proofs.latest.lock() =
            Some((JournalProof { journal: device.id, reaches: device.log.next_position() }, flushes));
        self.proofs.changed.notify_all();
        Ok(())
    }

    fn write_journal(&self, device: &mut Device, changes: &[u8]) -> Result<()> {
        if !changes.is_empty() {
            let mut frame = Frame::with_capacity(changes.len() + 8);
            frame.push(&[changes]);
            device.log.append(frame)?;
            self.metrics.ssd_written.increment(changes.len() as u64);
            self.budget.spend(changes.len());
        }
        Ok(())
    }

    fn checkpoint_size(&self) -> u64 {
        (self.index.usage().0 * SLOT_LEN) as u64
    }

    /// Writes all of the index to the journal, a shard at a time, and removes the journal before that.
    pub(super) fn checkpoint(&self, device: &mut Device) -> Result<()> {
        device.log.start_segment()?;
        let start = device.log.next_position();
        let mut tail = self.tail.lock();
        tail.journal.geometry(self.geometry);
        tail.journal.absorb(LogPosition::default());
        self.all_segments().for_each(|segment| tail.journal.segment(segment.slot, Some(segment.number)));
        drop(tail);

        for shard in 0..=u8::MAX {
            let mut tail = self.tail.lock();
            tail.journal.shard(shard, &self.index.entries(shard));
            let is_large = tail.journal.pending.len() >= self.geometry.buffer_size;
            let changes = if is_large { std::mem::take(&mut tail.journal.pending) } else { Vec::new() };
            drop(tail);
            self.write_buffers(device)?;
            self.write_journal(device, &changes)?;
        }
        self.persist(device)?;
        device.log.trim(start);
        device.dir.sync()
    }

    /// From here on, entries may hold the writes up to this position.
    pub(in crate::cache) fn begin_flush(&self, up_to: LogPosition) {
        self.tail.lock().journal.absorb(up_to);
    }

    /// The flush has forgotten all that it must.
    pub(in crate::cache) fn end_flush(&self) {
        self.tail.lock().journal.flushes += 1;
        self.signal.notify();
    }

    fn is_proof_due(&self) -> bool {
        let flushes = self.tail.lock().journal.flushes;
        self.proofs.latest.lock().is_none_or(|(_, covered)| covered < flushes)
    }

    /// The id of the journal, while the device is up.
    pub fn journal(&self) -> Option<u64> {
        self.proofs.latest.lock().map(|(proof, _)| proof.journal)
    }

    /// A proof that covers every flush so far. If another thread is `has_thread` the tier, this waits a little for it.
    pub fn prove(&self, has_thread: bool) -> Option<JournalProof> {
        if !has_thread && self.journal().is_some() && self.is_proof_due() {
            self.with_device(|device| self.persist(device)).ok()?;
        }
        let flushes = self.tail.lock().journal.flushes;
        let mut latest = self.proofs.latest.lock();
        let is_behind = |latest: &mut Option<(JournalProof, u64)>| latest.is_some_and(|(_, covered)| covered < flushes);
        self.proofs.changed.wait_while_for(&mut latest, is_behind, PROOF_TIMEOUT);
        latest.filter(|&(_, covered)| covered >= flushes).map(|(proof, _)| proof)
    }
}
