//! Writes to the SSD tier's device: full buffers, the journal and its checkpoints.
//!
//! This is also where the tier is proved current. Before a manifest names a flushed SSTable, the journal is synced past
//! that flush's removals, and the manifest records how far: a [`JournalProof`]. A restart trusts only the journal that
//! the manifest names, and only if it reaches that far. If the device is slow or failing, the manifest goes ahead
//! without a proof, and a restart is cold.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::collect;
use super::segment::Segment;
use super::tier::SsdTier;
use crate::env::Dir;
use crate::error::{Error, Result};
use crate::model::{LogPosition, Seconds};
use crate::segmented_log::{Frame, Log};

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
    pub unsynced: Vec<Arc<Segment>>,
    pub persisted_at: Seconds,
    pub full_at: Seconds,
    /// The next shard of the index to evict from, one entry at a time.
    pub hand: u8,
}

impl Device {
    /// Writes the buffers that are full now. If the device is too, the tier makes do with less of it for a while.
    pub fn write_buffers(&mut self, tier: &SsdTier) -> Result<bool> {
        let waiting = tier.tail.lock().unwritten.len();
        for _ in 0..waiting {
            let Some(segment) = tier.tail.lock().unwritten.front().cloned() else { break };
            match self.check_free_space(tier, &segment).and_then(|()| segment.write_buffer(&self.dir)) {
                Ok(written) => tier.metrics.ssd_written.increment(written as u64),
                Err(Error::Full(_)) => {
                    tier.metrics.ssd_errors.increment(1);
                    collect::free(tier, self, &segment);
                    let tail = &mut *tier.tail.lock();
                    tail.withheld.extend(tail.free.drain(tier.geometry.extra_slots().min(tail.free.len())..));
                    self.full_at = tier.env.clock.seconds();
                    continue;
                }
                Err(error) => return Err(error),
            }
            tier.tail.lock().unwritten.pop_front();
            if !self.unsynced.iter().any(|other| Arc::ptr_eq(other, &segment)) {
                self.unsynced.push(segment);
            }
        }
        Ok(waiting > 0)
    }

    /// Fails if a new segment would fill a disk shared with the data: the cache must not make the database refuse
    /// writes.
    fn check_free_space(&self, tier: &SsdTier, segment: &Segment) -> Result<()> {
        if segment.has_file() {
            return Ok(());
        }
        let space = self.dir.space();
        let is_shared = tier.env.fs.space(&tier.data_dir).is_ok_and(|data| data.device == space.device);
        let needed = tier.geometry.segment_size as u64 + 2 * space.margin() + tier.memtable_size.min(space.total / 4);
        if is_shared && space.free < needed { Err(Error::Full(tier.path.clone())) } else { Ok(()) }
    }

    /// Makes durable every entry so far, and then the changes that point to them.
    pub fn persist(&mut self, tier: &SsdTier) -> Result<()> {
        let mut tail = tier.tail.lock();
        if tail.open.as_ref().is_some_and(|open| open.has_buffered_entries()) {
            tier.close_buffer(&mut tail, None);
        }
        let (changes, flushes) = (std::mem::take(&mut tail.journal.pending), tail.journal.flushes);
        drop(tail);

        self.write_buffers(tier)?;
        if !self.unsynced.is_empty() {
            self.unsynced.drain(..).try_for_each(|segment| segment.sync())?;
            self.dir.sync()?;
        }
        self.write_journal(tier, &changes)?;
        self.log.sync()?;
        self.persisted_at = tier.env.clock.seconds();
        *tier.proofs.latest.lock() =
            Some((JournalProof { journal: self.id, reaches: self.log.next_position() }, flushes));
        tier.proofs.changed.notify_all();
        Ok(())
    }

    fn write_journal(&mut self, tier: &SsdTier, changes: &[u8]) -> Result<()> {
        if !changes.is_empty() {
            let mut frame = Frame::with_capacity(changes.len() + 8);
            frame.push(&[changes]);
            self.log.append(frame)?;
            tier.metrics.ssd_written.increment(changes.len() as u64);
            tier.budget.spend(changes.len());
        }
        Ok(())
    }

    /// Writes all of the index to the journal, a shard at a time, and removes the journal before that.
    pub fn checkpoint(&mut self, tier: &SsdTier) -> Result<()> {
        self.log.start_segment()?;
        let start = self.log.next_position();
        let mut tail = tier.tail.lock();
        tail.journal.geometry(tier.geometry);
        tail.journal.apply_up_to(LogPosition::default());
        tier.all_segments().for_each(|segment| tail.journal.segment(segment.slot, Some(segment.number)));
        drop(tail);

        for shard in 0..=u8::MAX {
            let mut tail = tier.tail.lock();
            tail.journal.shard(shard, &tier.index.entries(shard));
            let is_large = tail.journal.pending.len() >= tier.geometry.buffer_size;
            let changes = if is_large { std::mem::take(&mut tail.journal.pending) } else { Vec::new() };
            drop(tail);
            self.write_buffers(tier)?;
            self.write_journal(tier, &changes)?;
        }
        self.persist(tier)?;
        self.log.trim(start);
        self.dir.sync()
    }
}
