//! Finds the largest partitions, and those with the most tombstones, without reading any rows.
//!
//! The manifest has each file's greatest amount, and the file's summary the keys of its top four. So only the summaries of the
//! few files that matter are read. A partition's amounts in several files are added up.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::model::{KeyRef, TableId};
use crate::sstable::{MAX_NAMED_KEY, SsTable, Stats};
use crate::tree::Version;

/// The most summaries that one search reads: of any files, and of those that have a notable partition.
const MAX_FILES: (usize, usize) = (32, 256);
/// A search passes over the files whose greatest amount is below that of the last place divided by this.
const MIN_SHARE: u64 = 16;

/// What partitions are ranked by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PartitionMeasure {
    /// Bytes before compression, in SSTables.
    Size,
    /// The same, with the memtables. That takes a pass over them.
    SizeWithMemtables,
    /// Tombstones of every kind, in SSTables.
    Tombstones,
}

/// A partition that has much of something. What was overwritten counts until it has been compacted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TopPartition {
    /// The partition's table.
    pub table: TableId,
    /// Its key, cut to 256 bytes.
    pub key: Box<[u8]>,
    /// Its bytes or its tombstones.
    pub amount: u64,
}

/// The greatest figures of a table's SSTables. A partition may have more in several together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableMaxima {
    /// The size of a partition before compression.
    pub partition_bytes: u64,
    /// The tombstones of a partition.
    pub partition_tombstones: u64,
    /// The size of a file.
    pub sstable_bytes: u64,
}

impl PartitionMeasure {
    fn notable(self) -> u64 {
        if self == Self::Tombstones { 1_000 } else { 1 << 20 }
    }

    fn greatest_in(self, stats: &Stats) -> u64 {
        if self == Self::Tombstones { stats.max_partition_tombstones } else { stats.max_partition_size }
    }
}

pub(super) fn maxima(version: &Version) -> BTreeMap<TableId, TableMaxima> {
    let mut tables = BTreeMap::<_, TableMaxima>::new();
    for tree in version.trees() {
        let table = tables.entry(tree.id.without_namespace()).or_default();
        for sstable in tree.sstables() {
            table.partition_bytes = table.partition_bytes.max(sstable.stats().max_partition_size);
            table.partition_tombstones = table.partition_tombstones.max(sstable.stats().max_partition_tombstones);
            table.sstable_bytes = table.sstable_bytes.max(sstable.file.info.size);
        }
    }
    tables
}

/// The top `count` partitions of these tables, the greatest first. Parts below `least` are not looked for. A file that cannot be
/// read is passed over, since the status reports it.
pub(super) fn find(
    version: &Version,
    tables: &[TableId],
    measure: PartitionMeasure,
    (count, mut least): (usize, u64),
) -> Vec<TopPartition> {
    let trees: Vec<_> = version.trees_of(tables).into_iter().filter_map(|id| version.get(id)).collect();
    let greatest = |sstable: &SsTable| measure.greatest_in(sstable.stats());
    let files = trees.iter().flat_map(|tree| tree.sstables().map(|sstable| (tree.id.without_namespace(), sstable)));
    let mut files: Vec<_> = files.filter(|(_, sstable)| greatest(sstable) >= least.max(1)).collect();
    files.sort_by_key(|(_, sstable)| Reverse(greatest(sstable)));

    let (mut totals, mut counted, mut read) = (BTreeMap::<(TableId, Box<[u8]>), u64>::new(), BTreeSet::new(), 0);
    for (table, sstable @ SsTable { file, range }) in files.into_iter().take(MAX_FILES.1) {
        read += 1;
        if greatest(sstable) < least || read > MAX_FILES.0 && greatest(sstable) < measure.notable() {
            break;
        }
        let top = match measure {
            PartitionMeasure::Tombstones => file.most_deleted_partitions(),
            _ => file.largest_partitions(),
        };
        for (key, amount) in top.unwrap_or_default().0 {
            // The halves of a slice that has been split share files.
            let is_in_range = key.len() == MAX_NAMED_KEY || !range.span_of(KeyRef::new(&key)).is_empty();
            if is_in_range && counted.insert((file.number(), key.clone())) {
                let total = totals.entry((table, key)).or_default();
                *total = total.saturating_add(amount);
            }
        }
        if totals.len() >= count.max(1) {
            let mut amounts: Vec<_> = totals.values().copied().map(Reverse).collect();
            least = least.max(amounts.select_nth_unstable(count.saturating_sub(1)).1.0 / MIN_SHARE);
        }
    }
    for tree in trees.iter().filter(|tree| measure == PartitionMeasure::SizeWithMemtables && !tree.is_cache_only()) {
        for (key, size) in tree.memtables().flat_map(|memtable| memtable.largest_partitions().0) {
            let total = totals.entry((tree.id.without_namespace(), key)).or_default();
            *total = total.saturating_add(size);
        }
    }
    let mut top: Vec<_> =
        totals.into_iter().map(|((table, key), amount)| TopPartition { table, key, amount }).collect();
    top.sort_by_key(|partition| Reverse(partition.amount));
    top.truncate(count);
    top
}
