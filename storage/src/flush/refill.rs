//! After a flush, puts two kinds of row on the SSD tier: rows that were being read there until the flush invalidated
//! them, and rows that have reached the write threshold.
//!
//! A refill reads the new run from end to end, which is cheap even on a slow disk. It is best effort: it ends at
//! the table's next flush, or when the tier stops accepting entries.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::{self, CacheGeneration, Refill, Refills, RowCache};
use crate::cursor::{Cursor, WantedRange};
use crate::error::Result;
use crate::health::Health;
use crate::memory_budget::MemoryBudget;
use crate::model::{Partition, PartitionKey, Span, Token};
use crate::sstable::{Purpose, ReadOptions, Run, RunCursor};
use crate::tree::VersionSet;

/// The most flushes that wait their turn. Each keeps its files on disk.
const MAX_JOBS: usize = 8;
const WHOLE: WantedRange<'static> = WantedRange { span: Span::ALL, reversed: false, rows: 1 };

pub(crate) struct RefillJob {
    /// The generation that the flush published.
    pub generation: CacheGeneration,
    pub flushed: Arc<Run>,
    pub refills: Refills,
}

/// Queues the refills of flushes, and runs them.
pub(crate) struct Refiller {
    pub jobs: Mutex<VecDeque<RefillJob>>,
    /// Whether a background thread writes the SSD tier's buffers. If not, a refill does.
    pub has_ssd_thread: bool,
    pub versions: Arc<VersionSet>,
    pub cache: Arc<RowCache>,
    pub read_memory: Arc<MemoryBudget>,
    pub health: Arc<Health>,
}

impl Refiller {
    pub fn enqueue(&self, job: RefillJob) {
        let mut jobs = self.jobs.lock();
        jobs.retain(|earlier| earlier.generation.may_fill());
        if jobs.len() < MAX_JOBS {
            jobs.push_back(job);
        }
    }

    /// Does the refills of one flush, if any wait.
    pub fn refill(&self) -> Result<bool> {
        let Some(RefillJob { generation, flushed, refills }) = self.jobs.lock().pop_front() else { return Ok(false) };
        let memory = self.read_memory.for_background();
        let (first, options) = (PartitionKey::before(Token::MIN), ReadOptions::new(Purpose::Background, &memory));
        let mut cursor = RunCursor::seek(&flushed.sstables, flushed.totals.newest, &first, options)?;
        while let Some(key) = cursor.key().cloned() {
            if let Some(refill) = cache::refill_of(&self.cache, &refills, &generation, key.bytes()) {
                if !generation.may_fill() || !self.wait_for_ssd() {
                    break;
                }
                cursor.load(WHOLE)?;
                match (refill, cursor.piece()) {
                    (_, (_, cover)) if !cover.is_all() => {}
                    (Refill::Stale(old), (new, _)) => cache::refresh(&self.cache, &generation, key.bytes(), old, new),
                    (Refill::Written, (new, _)) => self.admit_written(&generation, &flushed, &key, new)?,
                }
            }
            cursor.advance()?;
        }
        Ok(true)
    }

    /// A row that is `new` in this flush costs no further read. Otherwise its older cells are fetched.
    fn admit_written(
        &self,
        generation: &CacheGeneration,
        flushed: &Run,
        key: &PartitionKey,
        new: Partition<'_>,
    ) -> Result<()> {
        let version = self.versions.version();
        let Some(tree) = version
            .get(generation.incarnation.table)
            .filter(|tree| tree.generation.incarnation == generation.incarnation)
        else {
            return Ok(());
        };
        let mut others = tree.runs.iter().filter(|run| run.id != flushed.id).flat_map(|run| run.touching(key.as_ref()));
        // Compaction may have merged the row with a tombstone since, and purged both.
        let is_unmerged = tree
            .run(flushed.id)
            .is_some_and(|run| run.touching(key.as_ref()).iter().any(|it| it.range.span_of(key.as_ref()).is_all()));
        if is_unmerged && others.all(|other| other.file.is_known_to_lack(key.as_ref())) {
            cache::admit_written(&self.cache, generation, key.bytes(), new);
            return Ok(());
        }
        let stored = tree.read_sstables(key, WHOLE, Purpose::Background, &self.read_memory.for_background())?;
        if stored.range.span().is_all() {
            cache::admit_written(&self.cache, generation, key.bytes(), stored.partition.view());
        }
        Ok(())
    }

    /// Returns whether the tier will take an entry, once its buffers have room.
    fn wait_for_ssd(&self) -> bool {
        let Some(ssd) = self.cache.ssd() else { return false };
        for _ in 0..1_000 {
            match ssd.has_room().filter(|_| !self.health.is_closing()) {
                Some(false) if self.has_ssd_thread => std::thread::sleep(Duration::from_millis(2)),
                Some(false) => drop(ssd.maintain()),
                room => return room.is_some(),
            }
        }
        false
    }
}
