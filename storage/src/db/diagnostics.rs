//! What a [`Database`] tells an operator who looks for the cause of a problem.

use std::collections::{BTreeMap, BTreeSet};

use super::top_partitions::{self, PartitionMeasure, TableMaxima, TopPartition};
use super::{Database, workers};
use crate::compaction::{FinishedCompaction, TaskStatus};
use crate::diagnostics::{Distribution, Histogram, TableLatencies};
use crate::model::TableId;
use crate::thread_pool::PoolStatus;

/// Diagnostics.
impl Database {
    /// The `count` partitions of these tables that have the most of something, the greatest first. Parts of a partition that are
    /// below `least` may be left out. It reads the summaries of up to 256 SSTables, and so blocks.
    pub fn top_partitions(
        &self,
        tables: &[TableId],
        by: PartitionMeasure,
        count: usize,
        least: u64,
    ) -> Vec<TopPartition> {
        top_partitions::find(&self.parts().0.versions.version_owned(), tables, by, (count, least))
    }

    /// The greatest figures of each table's SSTables.
    pub fn table_maxima(&self) -> BTreeMap<TableId, TableMaxima> {
        top_partitions::maxima(&self.parts().0.versions.version_owned())
    }

    /// The latency of the reads for which queries have gone to the data disk, and that of the syncs of the commit log, in
    /// microseconds.
    pub fn disk_latencies(&self) -> [Distribution; 2] {
        let (parts, _) = self.parts();
        [&parts.context.io.read_latency, &parts.log.sync_latency].map(Histogram::distribution)
    }

    /// The latencies of each table that has been used.
    pub fn table_latencies(&self) -> BTreeMap<TableId, TableLatencies> {
        self.parts().0.versions.timers.all().into_iter().map(|(table, timers)| (table, timers.latencies())).collect()
    }

    /// [Decays](crate::diagnostics::Histogram::decay) the latencies, and forgets those of dropped tables.
    pub fn decay_latencies(&self) {
        let ((parts, _), tables) = (self.parts(), self.tables());
        let tables: BTreeSet<_> = tables.into_iter().map(TableId::without_namespace).collect();
        parts.versions.timers.retain(|table| tables.contains(&table));
        parts.versions.timers.all().iter().for_each(|(_, timers)| timers.decay());
        parts.context.io.read_latency.decay();
        parts.log.sync_latency.decay();
    }

    /// The flushes and compactions that are running.
    pub fn tasks(&self) -> Vec<TaskStatus> {
        self.parts().0.compactor.writer.tasks.list()
    }

    /// The last 1,000 compactions that have finished, the oldest first.
    pub fn compaction_history(&self) -> Vec<FinishedCompaction> {
        self.parts().0.compactor.writer.tasks.history()
    }

    /// Adds compactions from before the database was opened to its history.
    pub fn extend_compaction_history(&self, earlier: Vec<FinishedCompaction>) {
        earlier.into_iter().for_each(|compaction| self.parts().0.compactor.writer.tasks.add_to_history(compaction));
    }

    /// The memory that summaries, filters and index pages take, and the number of SSTables that have some there.
    pub fn index_cache_usage(&self) -> (usize, usize) {
        let cache = &self.parts().0.context.index_cache;
        (cache.size(), cache.open_files())
    }

    /// What each group of threads is doing. For compaction, the jobs that have ended are steps.
    pub fn thread_pools(&self) -> Vec<PoolStatus> {
        let (parts, reader) = self.parts();
        let of_tasks = |name, limit, pending| {
            let (active, completed) = parts.compactor.writer.tasks.counts(name);
            PoolStatus { name, active, limit, pending, completed }
        };
        let (scheduler, version) = (&parts.compactor.scheduler, parts.versions.version_owned());
        let frozen = version.trees().filter(|tree| tree.flushing.is_some()).count();
        let flush = of_tasks("flush", workers::flush_threads(), frozen);
        let flush = PoolStatus { pending: frozen.saturating_sub(flush.active), ..flush };
        let compaction = of_tasks("compaction", scheduler.limits().threads, scheduler.pending());
        reader.pools().into_iter().chain([flush, compaction]).collect()
    }
}
