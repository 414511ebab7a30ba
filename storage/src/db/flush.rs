//! Writes memtables out as SSTables: the largest when memory runs short, and the oldest when the log grows long.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::compaction::Claim;
use super::refill::RefillJob;
use super::rewrite::Job;
use super::shared::Shared;
use super::version::Tree;
use crate::cursor::Merger;
use crate::error::Result;
use crate::memtable::MemtableCursor;
use crate::model::{KeyRef, PartitionKey, TableId, Token};
use crate::sstable::SsTable;

impl Shared {
    /// Flushing starts at half the budget, so that writes have the other half meanwhile.
    pub fn memtables_need_flush(&self) -> bool {
        self.forest.memtable_bytes() > self.options.memtable_size / 2
    }

    /// Overwrites and idle tables lengthen the log without filling memtables. This bounds the time to recover.
    pub fn log_limit(&self) -> u64 {
        2 * (self.options.memtable_size + self.options.log_segment_size + self.options.queue_capacity()) as u64
    }

    pub fn log_needs_trim(&self) -> bool {
        self.log_bytes.load(Relaxed) > self.log_limit() || self.log_is_in_the_way()
    }

    /// Does one flush or checkpoint, if one is due.
    pub fn flush_what_is_due(&self) -> Result<bool> {
        match self.pick_flush() {
            // Only a manifest frees the files of a dropped table, and a flush may need their room.
            _ if self.is_checkpoint_urgent() => self.checkpoint()?,
            Some((table, size)) => {
                self.check_room_for(size as u64)?;
                self.wait_for_compaction(table)?;
                self.flush(table)?;
            }
            None if self.log_needs_trim() => {
                self.with_log(|log| log.start_segment())?;
                self.checkpoint()?;
            }
            None if self.needs_checkpoint() => self.checkpoint()?,
            None => return Ok(false),
        }
        Ok(true)
    }

    /// A table, and the size of its memtables.
    fn pick_flush(&self) -> Option<(TableId, usize)> {
        let version = self.forest.version();
        let dirty = || version.trees.values().filter(|tree| tree.first_unflushed().is_some());
        let tree = if dirty().map(|tree| tree.memtable_bytes()).sum::<usize>() > self.options.memtable_size / 2 {
            dirty().max_by_key(|tree| tree.memtable_bytes())
        } else if self.log_needs_trim() {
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
        let tree = self.forest.freeze(&[table]).trees.remove(&table);
        tree.map_or(Ok(()), |tree| self.flush_frozen(tree).map(drop))
    }

    /// Flushes the memtable that a failure has left set aside, if there is one. Needs the lock `flushing`.
    pub fn finish_failed_flush(&self, table: TableId) -> Result<()> {
        let tree = self.forest.version().trees.get(&table).cloned();
        tree.map_or(Ok(()), |tree| self.flush_frozen(tree).map(drop))
    }

    /// Flushes the memtable that `tree` has set aside, if any, and returns its SSTable. Needs the lock `flushing`.
    pub fn flush_frozen(&self, tree: Arc<Tree>) -> Result<Option<Arc<SsTable>>> {
        // Until a manifest has the new SSTable, a crash would bring its rows back from the log. If compaction
        // purged them with their tombstones before that, a cache filled meanwhile would let them show.
        let Some(claim) = self.write_frozen(tree)? else { return Ok(None) };
        self.progress.ring();
        self.checkpoint()?;
        Ok(claim.inputs.first().cloned())
    }

    fn write_frozen(&self, tree: Arc<Tree>) -> Result<Option<Claim<'_>>> {
        let Some((memtable, up_to)) = &tree.flushing else { return Ok(None) };
        let start = Instant::now();
        let write = |is_fast| {
            let memory = self.read_memory.for_background();
            let cursor = MemtableCursor::seek(memtable, &PartitionKey::before(Token::MIN), &memory);
            self.write_sstable(&tree, Merger::new(vec![Box::new(cursor)], &memory), Job::Flush { is_fast })
        };
        let output = match self.has_room_to_write_back(memtable.size()) {
            true => write(true).or_else(|error| {
                tracing::warn!(%error, "cannot flush to the fast device; flushing to the data directory");
                write(false)
            }),
            false => write(false),
        }?;
        self.metrics.flush_written.increment(output.as_ref().map_or(0, |sstable| sstable.size()));

        // The SSD tier outlives a power cut, so it may hold only writes that do too.
        self.with_log(|log| self.sync_log(log))?;
        let mut admission = self.cache.admission(&tree.options);
        admission.write_threshold *= u8::from(tree.options.cached && !tree.is_hollow());
        let is_new = |key: KeyRef<'_>| tree.options.cached && tree.is_known_to_lack_on_disk(key);
        let (pass, refills) = self.cache.absorb(&tree.pass, memtable, *up_to, admission, is_new);
        // A hollow tree has written its SSTable only for the refill.
        let kept = output.clone().filter(|_| !tree.is_hollow());
        let claim = self.claim(|_, _| Some((tree.clone(), kept.iter().cloned().collect())));
        self.forest.edit(|version, retired| match version.successor_mut(&tree) {
            Some(tree) => {
                tree.sstables.extend(kept.clone());
                retired.extend(output.clone().filter(|_| kept.is_none()));
                (tree.flushing, tree.pass) = (None, pass.clone());
            }
            None => retired.extend(output.clone()),
        });
        if let Some(flushed) = output.filter(|_| !refills.is_empty()) {
            self.queue_refill(RefillJob { pass, flushed, refills });
        }
        self.metrics.flushes.increment(1);
        self.metrics.flush_time.record(start.elapsed());
        Ok(claim)
    }

    fn has_room_to_write_back(&self, bytes: usize) -> bool {
        let used: u64 = self.forest.version().trees.values().map(|tree| tree.written_back_bytes()).sum();
        self.shelf.fast_dir.is_some() && used + bytes as u64 <= self.options.write_back_size
    }
}
