//! The histograms of one table. Latencies are in microseconds, and include waits for other nodes.

use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;
use terrace_storage::diagnostics::{Distribution, Histogram, PerTable};
use terrace_storage::{Mutation, TableId, Timestamp};

/// How many of the partitions in which reads have passed many tombstones are remembered, for how many decays, and from how
/// many tombstones on.
const DELETED_PARTITIONS: usize = 10;
const DELETED_LIFETIME: u8 = 60;
const MANY_TOMBSTONES: u64 = 100;
const MAX_KEY: usize = 256;

type MostDeleted = Vec<(Box<[u8]>, u64, u8)>;

#[derive(Debug, Default)]
pub(crate) struct TableHistograms {
    /// Each for reads by key, and for scans. Peeks are apart, since they are sampled, and storage does not time them.
    pub reads: [Histogram; 2],
    pub peeks: [Histogram; 2],
    writes: Histogram,
    rows: Histogram,
    tombstones: Histogram,
    sstables: Histogram,
    /// Keys, with the tombstones that a read last passed there and the decays since.
    deleted: Mutex<MostDeleted>,
}

/// What one page of a `SELECT` has passed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReadCounts {
    pub rows: u64,
    pub tombstones: u64,
}

/// The recent figures of one table, for the statements that this node has coordinated.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableDistributions {
    /// The latency of reads by key.
    pub reads: Distribution,
    /// That of scans, and of searches by index.
    pub scans: Distribution,
    /// Those of the reads that storage answered at once, and does not time itself.
    pub peeked_reads: Distribution,
    /// Likewise, of the scans.
    pub peeked_scans: Distribution,
    /// The latency of the updates of partitions.
    pub writes: Distribution,
    /// The live rows that a read passes.
    pub rows: Distribution,
    /// The tombstones that a read passes.
    pub tombstones: Distribution,
    /// The SSTables that a read consults.
    pub sstables: Distribution,
    /// The partitions in which reads have passed the most tombstones in the last hour, and how many.
    pub most_deleted: Vec<(Box<[u8]>, u64)>,
}

impl TableHistograms {
    pub fn record_counts(&self, ReadCounts { rows, tombstones }: ReadCounts, sstables: u64, times: u64) {
        self.rows.record(rows, times);
        self.tombstones.record(tombstones, times);
        self.sstables.record(sstables, times);
    }

    /// Notes the tombstones that a read has passed in one partition.
    pub fn note_tombstones(&self, key: &[u8], tombstones: u64) {
        if tombstones >= MANY_TOMBSTONES {
            let (mut deleted, key) = (self.deleted.lock(), &key[..key.len().min(MAX_KEY)]);
            deleted.retain(|(other, ..)| **other != *key);
            let rank = deleted.partition_point(|&(_, other, _)| other >= tombstones);
            deleted.insert(rank, (key.into(), tombstones, 0));
            deleted.truncate(DELETED_PARTITIONS);
        }
    }

    pub fn decay(&self) {
        let others = [&self.writes, &self.rows, &self.tombstones, &self.sstables];
        self.reads.iter().chain(&self.peeks).chain(others).for_each(Histogram::decay);
        self.deleted.lock().retain_mut(|(.., age)| {
            *age += 1;
            *age < DELETED_LIFETIME
        });
    }

    pub fn distributions(&self) -> TableDistributions {
        let [[reads, scans], [peeked_reads, peeked_scans]] =
            [&self.reads, &self.peeks].map(|pair| pair.each_ref().map(Histogram::distribution));
        TableDistributions {
            reads: reads.plus(&peeked_reads),
            scans: scans.plus(&peeked_scans),
            peeked_reads,
            peeked_scans,
            writes: self.writes.distribution(),
            rows: self.rows.distribution(),
            tombstones: self.tombstones.distribution(),
            sstables: self.sstables.distribution(),
            most_deleted: self.deleted.lock().iter().map(|(key, tombstones, _)| (key.clone(), *tombstones)).collect(),
        }
    }
}

/// Records the latency of a mutation's updates when it is dropped, so that one which times out counts too.
pub(crate) struct WriteTimer<'a, F: Fn() -> Timestamp> {
    tables: &'a PerTable<TableHistograms>,
    updates: SmallVec<[(TableId, u64); 1]>,
    elapsed_micros: F,
}

impl<'a, F: Fn() -> Timestamp> WriteTimer<'a, F> {
    #[inline]
    pub fn new(tables: &'a PerTable<TableHistograms>, mutation: &Mutation, elapsed_micros: F) -> Self {
        let mut updates = SmallVec::<[(TableId, u64); 1]>::new();
        for update in mutation.updates() {
            match updates.last_mut() {
                Some((table, count)) if *table == update.table => *count += 1,
                _ => updates.push((update.table, 1)),
            }
        }
        Self { tables, updates, elapsed_micros }
    }
}

impl<F: Fn() -> Timestamp> Drop for WriteTimer<'_, F> {
    fn drop(&mut self) {
        let time = Duration::from_micros((self.elapsed_micros)().max(1).cast_unsigned());
        for &(table, count) in &self.updates {
            self.tables.with(table, |histograms| histograms.writes.record_time(time, count));
        }
    }
}
