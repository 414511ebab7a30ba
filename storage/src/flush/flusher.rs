//! Writes memtables out as SSTables: the largest when memory runs short, and the oldest when the log grows long.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::refill::{RefillJob, Refiller};
use crate::cache::{self, RowCache};
use crate::compaction::{Claim, Compactor, Job, MergeWriter};
use crate::cursor::MergingCursor;
use crate::error::Result;
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::log::CommitLog;
use crate::manifest::Checkpointer;
use crate::memtable::MemtableCursor;
use crate::metrics::Metrics;
use crate::model::{KeyRef, PartitionKey, TableId, Token};
use crate::options::Options;
use crate::signal::Signal;
use crate::sstable::SsTable;
use crate::tree::{Tree, VersionSet};

/// Picks and runs flushes, on whichever thread calls it.
pub(crate) struct Flusher {
    /// Held during a flush: there is one at a time.
    pub flushing: Arc<Mutex<()>>,
    pub refiller: Refiller,
    pub writer: Arc<MergeWriter>,
    pub compactor: Arc<Compactor>,
    pub checkpointer: Arc<Checkpointer>,
    pub versions: Arc<VersionSet>,
    pub log: Arc<CommitLog>,
    pub cache: Arc<RowCache>,
    pub free_space: Arc<FreeSpace>,
    pub health: Arc<Health>,
    pub progress: Arc<Signal>,
    pub options: Arc<Options>,
    pub metrics: Arc<Metrics>,
}

impl Flusher {
    /// Does one flush or checkpoint, if one is due.
    pub fn flush_if_due(&self) -> Result<bool> {
        match self.pick_flush() {
            // Only a manifest frees the files of a dropped table, and a flush may need their space.
            _ if self.checkpointer.is_urgent() => self.checkpointer.checkpoint()?,
            Some((table, size)) => {
                self.free_space.check_fits(size as u64)?;
                self.compactor.wait_for_compaction(table)?;
                self.flush(table)?;
            }
            None if self.log.needs_trim() => {
                self.log.start_segment()?;
                self.checkpointer.checkpoint()?;
            }
            None if self.checkpointer.is_useful() => self.checkpointer.checkpoint()?,
            None => return Ok(false),
        }
        Ok(true)
    }

    /// The table to flush next, and the size of its memtables.
    fn pick_flush(&self) -> Option<(TableId, usize)> {
        let version = self.versions.version();
        let dirty = || version.trees.values().filter(|tree| tree.first_unflushed().is_some());
        let tree = if dirty().map(|tree| tree.memtable_bytes()).sum::<usize>() > self.options.flush_threshold() {
            dirty().max_by_key(|tree| tree.memtable_bytes())
        } else if self.log.needs_trim() {
            dirty().min_by_key(|tree| tree.first_unflushed())
        } else {
            None
        };
        tree.map(|tree| (tree.id, tree.memtable_bytes()))
    }

    /// Flushes all that a table holds in memory now.
    pub fn flush(&self, table: TableId) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.health.check()?;
        self.finish_failed_flush(table)?;
        let tree = self.versions.freeze(&[table]).trees.remove(&table);
        tree.map_or(Ok(()), |tree| self.flush_frozen(tree).map(drop))
    }

    /// Flushes the memtable that a failure has left frozen, if there is one. Needs the lock `flushing`.
    pub fn finish_failed_flush(&self, table: TableId) -> Result<()> {
        let tree = self.versions.version().trees.get(&table).cloned();
        tree.map_or(Ok(()), |tree| self.flush_frozen(tree).map(drop))
    }

    /// Flushes the memtable that `tree` has frozen, if any, and returns its SSTable. Needs the lock `flushing`.
    pub fn flush_frozen(&self, tree: Arc<Tree>) -> Result<Option<Arc<SsTable>>> {
        // Until a manifest has the new SSTable, a crash would bring its rows back from the log. If compaction
        // purged them with their tombstones before that, a cache filled meanwhile would let them show.
        let Some(claim) = self.write_frozen(tree)? else { return Ok(None) };
        self.progress.notify();
        self.checkpointer.checkpoint()?;
        Ok(claim.inputs.first().cloned())
    }

    fn write_frozen(&self, tree: Arc<Tree>) -> Result<Option<Claim<'_>>> {
        let Some((memtable, up_to)) = &tree.flushing else { return Ok(None) };
        let start = Instant::now();
        let write = |is_fast| {
            let memory = self.writer.read_memory.for_background();
            let cursor = MemtableCursor::seek(memtable, &PartitionKey::before(Token::MIN), &memory);
            self.writer.write_sstable(
                &tree,
                MergingCursor::new(vec![Box::new(cursor)], &memory),
                Job::Flush { is_fast },
            )
        };
        let output = match self.fits_write_back(memtable.size()) {
            true => write(true).or_else(|error| {
                tracing::warn!(%error, "cannot flush to the fast device; flushing to the data directory");
                write(false)
            }),
            false => write(false),
        }?;
        self.metrics.flush_written.increment(output.as_ref().map_or(0, |sstable| sstable.size()));

        // The SSD tier outlives a power cut, so it may hold only writes that do too.
        self.log.sync()?;
        let mut admission = self.cache.admission(&tree.options);
        admission.write_threshold *= u8::from(tree.options.cached && !tree.is_cache_only());
        let is_new = |key: KeyRef<'_>| tree.options.cached && tree.is_known_to_lack_on_disk(key);
        let (generation, refills) =
            cache::apply_flush(&self.cache, &tree.generation, memtable, *up_to, admission, is_new);
        // A cache-only tree has written its SSTable only for the refill.
        let kept = output.clone().filter(|_| !tree.is_cache_only());
        let claim = self.compactor.claim(|_, _| Some((tree.clone(), kept.iter().cloned().collect())));
        self.versions.edit(|version, retired| match version.successor_mut(&tree) {
            Some(tree) => {
                tree.sstables.extend(kept.clone());
                retired.extend(output.clone().filter(|_| kept.is_none()));
                (tree.flushing, tree.generation) = (None, generation.clone());
            }
            None => retired.extend(output.clone()),
        });
        if let Some(flushed) = output.filter(|_| !refills.is_empty()) {
            self.refiller.enqueue(RefillJob { generation, flushed, refills });
        }
        self.metrics.flushes.increment(1);
        self.metrics.flush_time.record(start.elapsed());
        Ok(claim)
    }

    fn fits_write_back(&self, bytes: usize) -> bool {
        let used: u64 = self.versions.version().trees.values().map(|tree| tree.written_back_bytes()).sum();
        self.writer.context.fast_dir.is_some() && used + bytes as u64 <= self.options.write_back_size
    }

    /// Frees the disk space that the log takes, if everything in it has been flushed.
    pub fn shrink_log(&self) -> Result<()> {
        let is_flushed = self.versions.version().trees.values().all(|tree| tree.first_unflushed().is_none());
        if is_flushed && self.log.is_worth_shrinking()? {
            self.free_space.spares.release(true);
            self.log.start_segment()?;
            self.checkpointer.checkpoint()?;
            self.free_space.spares.release(true);
        }
        Ok(())
    }
}
