//! Writes memtables out as SSTables: the largest when memory runs short, and the oldest when the log grows long.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::shared::Shared;
use super::version::Tree;
use crate::error::Result;
use crate::memtable::MemtableCursor;
use crate::model::{PartitionKey, TableId, Token};
use crate::sstable::Codec;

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
        self.log_bytes.load(Relaxed) > self.log_limit()
    }

    /// Does one flush or checkpoint, if one is due.
    pub fn flush_what_is_due(&self) -> Result<bool> {
        match self.pick_flush() {
            Some(table) => {
                self.wait_for_compaction(table)?;
                self.flush(table)?;
            }
            None if self.log_needs_trim() => {
                self.with_log(|log| log.start_segment())?;
                self.checkpoint()?;
            }
            None if self.forest.has_retired() => self.checkpoint()?,
            None => return Ok(false),
        }
        Ok(true)
    }

    fn pick_flush(&self) -> Option<TableId> {
        let version = self.forest.version();
        let dirty = || version.trees.values().filter(|tree| tree.first_unflushed().is_some());
        let tree = if dirty().map(|tree| tree.memtable_bytes()).sum::<usize>() > self.options.memtable_size / 2 {
            dirty().max_by_key(|tree| tree.memtable_bytes())
        } else if self.log_needs_trim() {
            dirty().min_by_key(|tree| tree.first_unflushed())
        } else {
            None
        };
        tree.map(|tree| tree.id)
    }

    /// Flushes all that a table holds in memory now.
    pub fn flush(&self, table: TableId) -> Result<()> {
        let _flushing = self.flushing.lock();
        self.health.check()?;
        let left_by_a_failure = self.forest.version().trees.get(&table).is_some_and(|tree| tree.flushing.is_some());
        for _ in 0..=u8::from(left_by_a_failure) {
            if let Some(tree) = self.forest.freeze(table) {
                self.flush_frozen(tree)?;
                self.progress.ring();
                self.checkpoint()?;
            }
        }
        Ok(())
    }

    fn flush_frozen(&self, tree: Arc<Tree>) -> Result<()> {
        let Some((memtable, up_to)) = &tree.flushing else { return Ok(()) };
        let start = Instant::now();
        let cursor = MemtableCursor::seek(memtable, &PartitionKey::before(Token::MIN));
        let output = self.write_sstable(&tree, vec![Box::new(cursor)], Codec::Lz4, None)?;
        self.metrics.flush_written.increment(output.as_ref().map_or(0, |sstable| sstable.size()));

        let pass = self.cache.absorb(&tree.pass, memtable);
        self.forest.edit(|version, retired| match version.successor_mut(&tree) {
            Some(tree) => {
                tree.sstables.extend(output);
                (tree.flushing, tree.flushed, tree.pass) = (None, *up_to, pass);
            }
            None => retired.extend(output),
        });
        self.metrics.flushes.increment(1);
        self.metrics.flush_time.record(start.elapsed());
        Ok(())
    }
}
