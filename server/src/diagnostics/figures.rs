//! The distributions of a node's latencies, and of what its reads pass. Latencies are in microseconds.

use serde::{Deserialize, Serialize};
use terrace_storage::TableId;
use terrace_storage::diagnostics::{Distribution, TableLatencies};

use crate::node::Node;

/// The figures of one table. Reads and writes count on the node that coordinates them.
#[derive(Default, Deserialize, Serialize)]
pub struct TableFigures {
    pub keyspace: String,
    pub table: String,
    pub reads: Distribution,
    pub scans: Distribution,
    pub writes: Distribution,
    pub rows: Distribution,
    pub tombstones: Distribution,
    pub sstables: Distribution,
    pub max_partition_bytes: u64,
    pub max_partition_tombstones: u64,
    pub max_sstable_bytes: u64,
    /// The latencies in this node's storage.
    #[serde(skip)]
    pub local: TableLatencies,
}

/// The latencies of a whole node.
#[derive(Default, Deserialize, Serialize)]
pub struct Latencies {
    pub reads: Distribution,
    pub writes: Distribution,
    pub scans: Distribution,
    pub conditional_writes: Distribution,
    pub disk_reads: Distribution,
    pub log_syncs: Distribution,
}

impl TableFigures {
    pub fn of(node: &Node, tables: &[TableId]) -> Vec<Self> {
        let (mut coordinated, mut local) = (node.engine.diagnostics().tables(), node.database.table_latencies());
        let maxima = node.database.table_maxima();
        let figures = |id: &TableId| {
            let table = node.engine.table(*id).filter(|table| !table.is_virtual)?;
            let (own, mut local) = (coordinated.remove(id).unwrap_or_default(), local.remove(id).unwrap_or_default());
            let maxima = maxima.get(id).copied().unwrap_or_default();
            (local.reads, local.scans) = (own.peeked_reads.plus(&local.reads), own.peeked_scans.plus(&local.scans));
            Some(Self {
                keyspace: table.keyspace.clone(),
                table: table.name.clone(),
                reads: own.reads,
                scans: own.scans,
                writes: own.writes,
                rows: own.rows,
                tombstones: own.tombstones,
                sstables: own.sstables,
                max_partition_bytes: maxima.partition_bytes,
                max_partition_tombstones: maxima.partition_tombstones,
                max_sstable_bytes: maxima.sstable_bytes,
                local,
            })
        };
        tables.iter().filter_map(figures).collect()
    }

    /// Those of all tables that have been used, or have files.
    pub fn in_use(node: &Node) -> Vec<Self> {
        Self::of(node, &node.all_tables()).into_iter().filter(Self::is_in_use).collect()
    }

    pub fn is_in_use(&self) -> bool {
        [self.reads.count, self.scans.count, self.writes.count, self.max_sstable_bytes] != [0; 4]
    }

    pub fn name(&self) -> String {
        format!("{}.{}", self.keyspace, self.table)
    }

    /// With the same table's figures on another node.
    pub fn plus(self, other: &Self) -> Self {
        Self {
            reads: self.reads.plus(&other.reads),
            scans: self.scans.plus(&other.scans),
            writes: self.writes.plus(&other.writes),
            rows: self.rows.plus(&other.rows),
            tombstones: self.tombstones.plus(&other.tombstones),
            sstables: self.sstables.plus(&other.sstables),
            max_partition_bytes: self.max_partition_bytes.max(other.max_partition_bytes),
            max_partition_tombstones: self.max_partition_tombstones.max(other.max_partition_tombstones),
            max_sstable_bytes: self.max_sstable_bytes.max(other.max_sstable_bytes),
            ..self
        }
    }
}

impl Latencies {
    pub fn of(node: &Node) -> Self {
        let (diagnostics, [disk_reads, log_syncs]) = (node.engine.diagnostics(), node.database.disk_latencies());
        let of_node =
            Self { conditional_writes: diagnostics.conditional_writes(), disk_reads, log_syncs, ..Self::default() };
        diagnostics.tables().values().fold(of_node, |sum, table| Self {
            reads: sum.reads.plus(&table.reads),
            writes: sum.writes.plus(&table.writes),
            scans: sum.scans.plus(&table.scans),
            ..sum
        })
    }
}
