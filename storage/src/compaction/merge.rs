//! Merges sources into one new SSTable, within fixed memory. This is the work of both flush and compaction.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::tasks::Tasks;
use crate::cursor::{MergingCursor, READ_BUDGET, WantedRange, beyond};
use crate::env::Clock;
use crate::error::{Error, Result};
use crate::health::Health;
use crate::memory_budget::MemoryBudget;
use crate::model::{ClusteringRange, Partition, PartitionKey, Purge, Seconds, Span, Timestamp, merge};
use crate::sstable::{Codec, FileId, Purpose, SsTable, SsTableContext, SsTableWriter};
use crate::tree::{PendingPurge, Tree, VersionSet};

/// Why an SSTable is written.
#[derive(Clone, Copy)]
pub(crate) enum Job<'a> {
    /// A flush, which compresses lightly since its output will soon be compacted; perhaps to the fast device.
    Flush { is_fast: bool },
    /// A compaction of these SSTables, to the data directory. With a [`PendingPurge`] it purges what it can, and
    /// records that there. It gives up when the database closes, the table is dropped, or a write conflicts with the
    /// purge.
    Compaction(&'a [Arc<SsTable>], Option<&'a PendingPurge>),
}

/// Writes the SSTables of flushes and compactions.
pub(crate) struct MergeWriter {
    /// The merges that are running.
    pub tasks: Tasks,
    pub block_size: usize,
    pub context: Arc<SsTableContext>,
    pub versions: Arc<VersionSet>,
    pub read_memory: Arc<MemoryBudget>,
    pub health: Arc<Health>,
    pub clock: Arc<dyn Clock>,
}

impl MergeWriter {
    /// Returns `None` if nothing is left to write.
    pub fn write_sstable(
        &self,
        tree: &Tree,
        mut merger: MergingCursor<'_>,
        job: Job<'_>,
    ) -> Result<Option<Arc<SsTable>>> {
        let (options, now) = (&*tree.options, self.clock.seconds());
        let (codec, is_fast, compacting, purging) = match job {
            Job::Flush { is_fast } => (Codec::Lz4, is_fast, None, None),
            Job::Compaction(inputs, purge) => (Codec::Zstd, false, Some(inputs), purge),
        };
        let id = FileId { number: self.context.next_file.fetch_add(1, Relaxed), is_fast };
        let mut writer = SsTableWriter::create(&self.context, (tree.id, options), id, self.block_size, codec)?;

        let task = match compacting {
            Some(inputs) => self.tasks.begin("compaction", &options.name, inputs.iter().map(|it| it.size()).sum()),
            None => self.tasks.begin("flush", &options.name, tree.memtable_bytes() as u64),
        };
        // A reservation apart from the merger's, or its cursors would take the writer's copies as a reason to release
        // their blocks.
        let memory = self.read_memory.for_background();
        let (mut charge, mut merged) = (memory.charge(), Vec::new());
        while let Some(key) = merger.key().cloned() {
            task.set_progress(key.token());
            let oldest_now = || self.oldest_elsewhere(tree, &key, compacting.unwrap_or_default());
            let oldest = OnceCell::new();
            let oldest = || *oldest.get_or_init(oldest_now);
            let purge = purging.map(|_| Purge {
                now,
                grace_over_before: now - Seconds::from(options.gc_grace_seconds),
                dropped_columns: &options.dropped_columns,
                oldest_elsewhere: &oldest,
                newest_purged: None.into(),
            });

            let mut rest = ClusteringRange::from(Span::ALL);
            while !rest.span().is_empty() {
                if compacting.is_some() && self.health.is_closing() {
                    return Err(Error::closed());
                } else if compacting.is_some() && self.versions.version().successor(tree).is_none()
                    || purging.is_some_and(PendingPurge::has_conflict)
                {
                    return Ok(None);
                }
                let (pieces, covered) =
                    merger.step(WantedRange { span: rest.span(), reversed: false, rows: usize::MAX }, rest.span())?;
                let size = pieces.iter().map(|piece| piece.encoded().len()).sum();
                charge.resize(size + writer.memory_to_add(size))?;
                if let ([only], None, true) = (&pieces[..], &purge, covered.is_all()) {
                    writer.add(&key, covered, *only)?;
                } else {
                    merge(&pieces, covered, purge.as_ref(), &mut merged);
                    writer.add(&key, covered, Partition::trusted(&merged))?;
                    merged.clear();
                    merged.shrink_to(READ_BUDGET);
                }
                let beyond = beyond(rest.span(), covered, false).into();
                drop(pieces);
                rest = beyond;
            }
            if let Some((pending, newest)) = purging.zip(purge.and_then(|purge| purge.newest_purged.get())) {
                pending.note_purge(key.token(), key.token(), newest);
                if oldest_now().is_some_and(|oldest| oldest <= newest) {
                    pending.note_conflict();
                }
            }
            merger.advance()?;
        }
        Ok(writer.finish()?.map(Arc::new))
    }

    /// A lower bound on the timestamps that the table holds for `key` outside `inputs`, as of now.
    fn oldest_elsewhere(&self, tree: &Tree, key: &PartitionKey, inputs: &[Arc<SsTable>]) -> Option<Timestamp> {
        let version = self.versions.version();
        let tree = version.successor(tree)?;
        let others = tree.sstables.iter().filter(|other| !inputs.iter().any(|input| Arc::ptr_eq(input, other)));
        // A file whose index cannot be read may hold anything.
        let on_disk = others
            .filter(|other| other.may_hold(key, Purpose::Background).unwrap_or(true))
            .map(|other| other.stats().oldest);
        on_disk.chain(tree.memtables().filter_map(|memtable| memtable.get(key.as_ref())?.oldest_timestamp())).min()
    }
}
