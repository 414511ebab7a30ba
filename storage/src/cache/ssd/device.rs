//! Writes to the SSD tier's device: full buffers, the journal and its checkpoints.
//!
//! This is also where the tier is proved current. Before a manifest names a flushed SSTable, the journal is synced past
//! that flush's removals, and the manifest records how far: a [`JournalProof`]. A restart trusts only the journal that
//! the manifest names, and only if it reaches that far. If the device is slow or failing, the manifest goes ahead
//! without a proof, and a restart is cold.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::journal::Journal;
use super::segment::Segment;
use super::tier::{MAX_UNWRITTEN, SsdTier};
use super::{Step, collect};
use crate::cache::policy::{CopyCredit, RESERVE};
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::model::{LogPosition, Seconds};
use crate::segmented_log::{Frame, Log};

/// How long the tier stays smaller after the device was full.
const FULL_FOR: Seconds = 60;
/// A long step sees to the journal each time that it has gone through this many bytes.
const KEEP_UP_INTERVAL: usize = 4 << 20;

/// Proof that a journal holds every removal that the manifest's SSTables call for.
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
    pub changed: Condvar,
}

pub(super) struct Device {
    pub dir: Dir,
    pub id: u64,
    pub log: Log,
    /// Segments with writes that are not synced.
    unsynced: Vec<Arc<Segment>>,
    /// Freed segments whose files readers still hold. They are closed here, since the last close of a removed file
    /// frees its blocks, and may take long.
    retired: Vec<Arc<Segment>>,
    persisted_at: Seconds,
    /// When the device was last full, and how many segments it then had room for.
    full: Option<(Seconds, usize)>,
    has_write_failed: bool,
    /// The long step that is running, and when it last let other work be done.
    running: Option<(Step, Instant)>,
    /// The bytes that long steps have gone through since they last saw to the journal.
    progress: usize,
    /// The next shard of the index to evict from, one entry at a time.
    pub hand: u8,
    pub copy_credit: CopyCredit,
}

impl Device {
    pub fn new(dir: Dir, id: u64, log: Log) -> Self {
        let (unsynced, retired, persisted_at, full, has_write_failed, running, progress, hand) = Default::default();
        let copy_credit = CopyCredit::default();
        Self {
            copy_credit,
            dir,
            id,
            log,
            unsynced,
            retired,
            persisted_at,
            full,
            has_write_failed,
            running,
            progress,
            hand,
        }
    }

    /// Decides how many segments the tier may have now, and keeps the other slots from being used.
    pub fn limit_segments(&mut self, tier: &SsdTier) -> usize {
        self.retired.retain(Segment::is_shared);
        self.full.take_if(|(at, _)| tier.env.clock.seconds().abs_diff(*at) > FULL_FOR.unsigned_abs());
        // The space of the retired files is about to come back, so no other segment need go for it.
        let allowed = tier.space.allowed_segments(tier.files() + self.retired.len());
        let allowed = allowed.min(self.full.map_or(usize::MAX, |(_, fitted)| fitted));
        let allowed = if allowed > RESERVE { allowed } else { 0 };
        tier.tail.lock().withheld = tier.geometry.segments - allowed;
        allowed
    }

    /// Takes a segment that has been freed.
    pub fn retire(&mut self, segment: Arc<Segment>) {
        self.unsynced.retain(|other| !Arc::ptr_eq(other, &segment));
        self.retired.extend(Some(segment).filter(|segment| segment.has_file() && segment.is_shared()));
    }

    /// Runs and times a long step, which calls [`Device::keep_up`] as it goes.
    pub fn run(&mut self, tier: &SsdTier, step: Step, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let start = Instant::now();
        self.running = Some((step, start));
        let result = work(self);
        self.running.take().inspect(|(_, since)| _ = tier.stalls.check(step, since.elapsed()));
        tier.stalls.record(step, start.elapsed());
        result
    }

    /// Does the work that entries and flushes wait for, in a long step that has gone through so many more bytes.
    pub fn keep_up(&mut self, tier: &SsdTier, bytes: usize) -> Result<()> {
        self.running.inspect(|&(step, since)| _ = tier.stalls.check(step, since.elapsed()));
        self.progress += bytes;
        if self.progress >= KEEP_UP_INTERVAL {
            self.progress = 0;
            self.persist_if_due(tier)?;
        }
        if tier.tail.lock().unwritten.len() * tier.geometry.buffer_size >= MAX_UNWRITTEN / 2 {
            self.write_buffers(tier)?;
        }
        self.running = self.running.map(|(step, _)| (step, Instant::now()));
        Ok(())
    }

    /// Writes the buffers that are full now. One that finds no room, or one failure, costs only its segment.
    pub fn write_buffers(&mut self, tier: &SsdTier) -> Result<bool> {
        let waiting = tier.tail.lock().unwritten.len();
        for _ in 0..waiting {
            let Some(segment) = tier.tail.lock().unwritten.front().cloned() else { break };
            if !segment.has_file() && !self.has_room_for_file(tier) {
                collect::free(tier, self, segment);
                continue;
            }
            match tier.stalls.time(Step::Write, || segment.write_buffer(&self.dir)) {
                Ok(written) => tier.metrics.ssd_written.increment(written as u64),
                Err(error) => {
                    let is_full = matches!(error, Error::Full(_));
                    if !is_full && std::mem::replace(&mut self.has_write_failed, true) {
                        return Err(error);
                    }
                    tracing::warn!(%error, "the SSD tier drops a segment that it cannot write");
                    tier.metrics.ssd_errors.increment(1);
                    collect::free(tier, self, segment);
                    if is_full {
                        self.note_full(tier);
                    }
                    continue;
                }
            }
            self.has_write_failed = false;
            tier.tail.lock().unwritten.pop_front();
            if !self.unsynced.iter().any(|other| Arc::ptr_eq(other, &segment)) {
                self.unsynced.push(segment);
            }
        }
        Ok(waiting > 0)
    }

    /// Whether one more segment stays within the tier's limit. Retired files still take their space, so they count.
    fn has_room_for_file(&mut self, tier: &SsdTier) -> bool {
        let (allowed, segment_size) = (self.limit_segments(tier), tier.geometry.segment_size as u64);
        (allowed == tier.geometry.segments || tier.files() < allowed)
            && tier.space.shared().is_none_or(|shared| shared.free >= shared.headroom + segment_size)
    }

    /// Makes do with the segments that the tier has now, for a while.
    fn note_full(&mut self, tier: &SsdTier) {
        self.full = Some((tier.env.clock.seconds(), tier.files()));
        self.limit_segments(tier);
    }

    pub fn persist_if_due(&mut self, tier: &SsdTier) -> Result<()> {
        if tier.env.clock.seconds() != self.persisted_at || tier.is_proof_due() { self.persist(tier) } else { Ok(()) }
    }

    /// Makes durable every entry so far, and then the changes that point to them.
    pub fn persist(&mut self, tier: &SsdTier) -> Result<()> {
        let mut tail = tier.tail.lock();
        if tail.open.as_ref().is_some_and(|open| open.has_buffered_entries()) {
            tier.close_buffer(&mut tail, None);
        }
        tail.journal.release(tier.durable_purges(), |hash| tier.index.get(hash));
        let (changes, flushes) = (std::mem::take(&mut tail.journal.pending), tail.journal.flushes);
        drop(tail);

        self.write_buffers(tier)?;
        if !(self.unsynced.is_empty() && changes.is_empty() && self.log.is_synced()) {
            tier.stalls.time(Step::Sync, || self.sync(tier, &changes))?;
        }
        self.persisted_at = tier.env.clock.seconds();
        *tier.proofs.latest.lock() =
            Some((JournalProof { journal: self.id, reaches: self.log.next_position() }, flushes));
        tier.proofs.changed.notify_all();
        Ok(())
    }

    fn sync(&mut self, tier: &SsdTier, changes: &[u8]) -> Result<()> {
        if !self.unsynced.is_empty() {
            self.unsynced.drain(..).try_for_each(|segment| segment.sync())?;
            self.dir.sync()?;
        }
        self.write_journal(tier, changes)?;
        self.log.sync()
    }

    fn write_journal(&mut self, tier: &SsdTier, changes: &[u8]) -> Result<()> {
        if !changes.is_empty() {
            let mut frame = Frame::with_capacity(changes.len() + 8);
            frame.push(&[changes]);
            self.grow_journal(tier, |log| log.make_room(&frame))?;
            self.log.append(frame)?;
            tier.metrics.ssd_written.increment(changes.len() as u64);
            tier.budget.spend(changes.len());
        }
        Ok(())
    }

    /// On a full device, the oldest segments make way for the journal, without which all would be lost.
    fn grow_journal(&mut self, tier: &SsdTier, grow: impl Fn(&mut Log) -> Result<()>) -> Result<()> {
        loop {
            let result = grow(&mut self.log);
            let oldest = matches!(result, Err(Error::Full(_))).then(|| tier.oldest_file()).flatten();
            let Some(oldest) = oldest else { return result };
            collect::free(tier, self, oldest);
            self.note_full(tier);
        }
    }

    /// Writes all of the index to the journal, a shard at a time, and removes the journal before that.
    pub fn checkpoint(&mut self, tier: &SsdTier) -> Result<()> {
        self.run(tier, Step::Checkpoint, |device| device.write_checkpoint(tier))
    }

    fn write_checkpoint(&mut self, tier: &SsdTier) -> Result<()> {
        self.grow_journal(tier, Log::start_segment)?;
        let start = self.log.next_position();
        let mut tail = tier.tail.lock();
        tail.journal.geometry(tier.geometry);
        tail.journal.apply_up_to(LogPosition::default());
        tier.all_segments().for_each(|segment| tail.journal.segment(segment.slot, Some(segment.number)));
        drop(tail);

        // A shard is read without the tail lock. The changes that are made meanwhile follow it in the same record.
        let mut record = Journal::default();
        for shard in 0..=u8::MAX {
            record.pending.append(&mut tier.tail.lock().journal.pending);
            record.shard(shard, &tier.index.entries(shard));
            let mut tail = tier.tail.lock();
            tail.journal.remove_deferred(shard);
            record.pending.append(&mut tail.journal.pending);
            drop(tail);
            if record.pending.len() >= tier.geometry.buffer_size || shard == u8::MAX {
                let changes = std::mem::take(&mut record.pending);
                self.write_buffers(tier)?;
                self.write_journal(tier, &changes)?;
                self.keep_up(tier, changes.len())?;
            }
        }
        self.persist(tier)?;
        self.log.trim(start);
        self.dir.sync()
    }
}
