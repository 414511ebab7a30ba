//! After a flush, puts on the SSD the rows that belong there: those that it put out of date while they were being
//! read, and those that have reached the write threshold.
//!
//! It reads the new SSTable from end to end, which is cheap even on a slow disk. It is only ever a favour: the table's
//! next flush, or a tier that takes nothing, ends it.

use std::sync::Arc;
use std::time::Duration;

use super::shared::Shared;
use crate::cache::{Pass, Refill, Refills};
use crate::cursor::{Cursor, Want};
use crate::error::Result;
use crate::model::{Partition, PartitionKey, Span, Token};
use crate::sstable::{Purpose, SsTable, SsTableCursor};

/// The most flushes that wait their turn. Each keeps its SSTable open.
const MAX_JOBS: usize = 8;
const WHOLE: Want<'static> = Want { span: Span::ALL, reversed: false, rows: 1 };

pub(super) struct RefillJob {
    /// That of the view which the flush published.
    pub pass: Pass,
    pub flushed: Arc<SsTable>,
    pub refills: Refills,
}

impl Shared {
    pub fn queue_refill(&self, job: RefillJob) {
        let mut jobs = self.refills.lock();
        jobs.retain(|earlier| earlier.pass.may_fill());
        if jobs.len() < MAX_JOBS {
            jobs.push_back(job);
        }
    }

    /// Does the refills of one flush, if any wait.
    pub fn refill(&self) -> Result<bool> {
        let Some(RefillJob { pass, flushed, refills }) = self.refills.lock().pop_front() else { return Ok(false) };
        let memory = self.read_memory.for_background();
        let mut cursor = SsTableCursor::seek(&flushed, &PartitionKey::before(Token::MIN), Purpose::Upkeep, &memory)?;
        while let Some(key) = cursor.key().cloned() {
            if let Some(refill) = self.cache.refill_of(&refills, &pass, key.bytes()) {
                if !pass.may_fill() || !self.wait_for_ssd() {
                    break;
                }
                cursor.load(WHOLE)?;
                match (refill, cursor.piece()) {
                    (_, (_, cover)) if !cover.is_all() => {}
                    (Refill::Stale(old), (new, _)) => self.cache.refresh(&pass, key.bytes(), old, new),
                    (Refill::Written, (new, _)) => self.admit_written(&pass, &flushed, &key, new)?,
                }
            }
            cursor.advance()?;
        }
        Ok(true)
    }

    /// A row that is `new` in this flush costs no further read. Otherwise its older cells are fetched.
    fn admit_written(&self, pass: &Pass, flushed: &Arc<SsTable>, key: &PartitionKey, new: Partition<'_>) -> Result<()> {
        let version = self.forest.version();
        let Some(tree) = version.trees.get(&pass.space.table).filter(|tree| tree.pass.space == pass.space) else {
            return Ok(());
        };
        if tree.sstables.iter().all(|other| Arc::ptr_eq(other, flushed) || other.is_known_to_lack(key.as_ref())) {
            self.cache.admit_written(pass, key.bytes(), new);
            return Ok(());
        }
        let stored = tree.read_sstables(key, WHOLE, Purpose::Upkeep, &self.read_memory.for_background())?;
        if stored.range.span().is_all() {
            self.cache.admit_written(pass, key.bytes(), stored.partition.view());
        }
        Ok(())
    }

    /// Returns whether the tier will take an entry, once its buffers have room.
    fn wait_for_ssd(&self) -> bool {
        let Some(ssd) = self.cache.ssd() else { return false };
        for _ in 0..1_000 {
            match ssd.has_room().filter(|_| !self.health.is_closing()) {
                Some(false) if self.options.background => std::thread::sleep(Duration::from_millis(2)),
                Some(false) => drop(ssd.maintain()),
                room => return room.is_some(),
            }
        }
        false
    }
}
