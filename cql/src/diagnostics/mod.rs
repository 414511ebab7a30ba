//! What the statements that a node coordinates tell its operator.
//!
//! - `tables`: each table's latencies, and its rows, tombstones and SSTables per read.
//! - `sampling`: the busiest partitions, while someone asks for them.
//! - `large_partitions`: the stored partitions that are beyond a guardrail.

mod large_partitions;
mod sampling;
mod tables;

use std::collections::BTreeMap;

use terrace_storage::diagnostics::{Distribution, Histogram, PerTable};
use terrace_storage::{Mutation, TableId, Timestamp};

pub use crate::keys::{parse_partition_key, partition_key_text};
pub(crate) use large_partitions::LargePartitions;
pub(crate) use sampling::Samplers;
pub use sampling::{Sample, Sampler, Sampling};
pub use tables::TableDistributions;
pub(crate) use tables::{ReadCounts, TableHistograms};

/// The diagnostics of one [`Engine`](crate::Engine).
#[derive(Default)]
pub struct Diagnostics {
    pub(crate) tables: PerTable<TableHistograms>,
    /// The latency of writes that have a condition.
    pub(crate) conditional_writes: Histogram,
    pub(crate) samplers: Samplers,
    pub(crate) large_partitions: LargePartitions,
}

impl Diagnostics {
    /// The figures of each table that has been used.
    pub fn tables(&self) -> BTreeMap<TableId, TableDistributions> {
        self.tables.all().into_iter().map(|(table, histograms)| (table, histograms.distributions())).collect()
    }

    /// The latency of writes that have a condition, in microseconds.
    pub fn conditional_writes(&self) -> Distribution {
        self.conditional_writes.distribution()
    }

    /// [Decays](Histogram::decay) all histograms, and forgets the tables that no longer exist.
    pub fn decay(&self, exists: impl Fn(TableId) -> bool) {
        self.tables.retain(exists);
        self.tables.all().iter().for_each(|(_, histograms)| histograms.decay());
        self.conditional_writes.decay();
    }

    /// Starts to count the requests for each partition of these tables, in up to `capacity` counters for each sampler. `None`
    /// if too many are sampling already.
    pub fn sample(&self, tables: Vec<TableId>, samplers: &[Sampler], capacity: usize) -> Option<Sampling<'_>> {
        self.samplers.start(tables, samplers, capacity)
    }

    /// Counts the updates of a mutation. Returns what records their latency when it is dropped.
    #[inline]
    pub(crate) fn begin_write<F: Fn() -> Timestamp>(
        &self,
        mutation: &Mutation,
        elapsed: F,
    ) -> tables::WriteTimer<'_, F> {
        if self.samplers.is_on() {
            self.samplers.note_mutation(mutation);
        }
        tables::WriteTimer::new(&self.tables, mutation, elapsed)
    }
}
