//! The partitions that are largest, have the most tombstones, or are busiest.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use terrace_cql::diagnostics::{Sample, Sampler, partition_key_text};
use terrace_storage::{PartitionMeasure, TableId, TopPartition};

use crate::node::Node;

/// How many partitions each list names.
const LISTED: usize = 10;

#[derive(Clone, Deserialize, Serialize)]
pub struct Partition {
    /// `keyspace.table`.
    pub table: String,
    /// As CQL literals.
    pub key: String,
    /// Its bytes, its tombstones or its count.
    pub amount: u64,
    /// By how much a sampled count may be too high.
    pub error: u64,
}

/// The notable partitions of some tables, the greatest first.
#[derive(Default, Deserialize, Serialize)]
pub struct Partitions {
    pub largest: Vec<Partition>,
    /// In SSTables, or as one read of the last hour has passed them.
    pub most_tombstones: Vec<Partition>,
}

/// What to sample.
#[derive(Clone, Deserialize, Serialize)]
pub struct Sampling {
    pub tables: Vec<TableId>,
    pub samplers: Vec<Sampler>,
    pub capacity: usize,
    pub duration: Duration,
}

/// The busiest partitions, by each sampler.
pub type Samples = BTreeMap<Sampler, Vec<Partition>>;

impl Partition {
    fn new(node: &Node, table: TableId, key: &[u8], amount: u64) -> Option<Self> {
        let table = node.engine.table(table)?;
        let key = partition_key_text(&table, key);
        Some(Self { table: format!("{}.{}", table.keyspace, table.name), key, amount, error: 0 })
    }

    /// The top `count` of some lists. The amounts of one partition are combined.
    pub fn top(all: impl IntoIterator<Item = Self>, combine: fn(u64, u64) -> u64, count: usize) -> Vec<Self> {
        let mut totals = BTreeMap::<_, (u64, u64)>::new();
        for Self { table, key, amount, error } in all {
            let total = totals.entry((table, key)).or_default();
            *total = (combine(total.0, amount), combine(total.1, error));
        }
        let mut top: Vec<_> =
            totals.into_iter().map(|((table, key), (amount, error))| Self { table, key, amount, error }).collect();
        top.sort_by_key(|partition| Reverse(partition.amount));
        top.truncate(count);
        top
    }
}

impl Partitions {
    /// Those of this node. `size` says whether memtables count.
    pub async fn find(node: &Node, mut tables: Vec<TableId>, size: PartitionMeasure) -> Result<Self> {
        tables.retain(|&table| node.engine.table(table).is_some());
        let mut passed = node.engine.diagnostics().tables();
        let passed: Vec<_> = tables.iter().filter_map(|table| passed.remove_entry(table)).collect();
        let permit =
            node.monitor.searches.clone().try_acquire_owned().context("earlier searches still wait for the disk")?;
        let database = node.database.clone();
        let search = move || {
            let _permit = permit;
            [size, PartitionMeasure::Tombstones].map(|by| database.top_partitions(&tables, by, LISTED, 0))
        };
        let name = |it: &TopPartition| Partition::new(node, it.table, &it.key, it.amount);
        let [largest, stored] =
            tokio::task::spawn_blocking(search).await?.map(|top| top.iter().filter_map(name).collect::<Vec<_>>());
        let passed = passed.iter().flat_map(|(table, figures)| {
            figures.most_deleted.iter().filter_map(|(key, count)| Partition::new(node, *table, key, *count))
        });
        Ok(Self { largest, most_tombstones: Partition::top(stored.into_iter().chain(passed), u64::max, LISTED) })
    }

    /// With those of another node.
    pub fn plus(self, other: Self) -> Self {
        let top = |own: Vec<_>, other| Partition::top(own.into_iter().chain(other), u64::max, LISTED);
        Self {
            largest: top(self.largest, other.largest),
            most_tombstones: top(self.most_tombstones, other.most_tombstones),
        }
    }
}

impl Sampling {
    /// Samples the statements that this node coordinates.
    pub async fn run(self, node: &Node) -> Result<Samples> {
        let sampling = node.engine.diagnostics().sample(self.tables, &self.samplers, self.capacity);
        let sampling = sampling.context("too many samplings are running")?;
        tokio::time::sleep(self.duration).await;
        let name =
            |it: Sample| Some(Partition { error: it.error, ..Partition::new(node, it.table, &it.key, it.count)? });
        let finished = sampling.finish().into_iter();
        Ok(finished.map(|(sampler, samples)| (sampler, samples.into_iter().filter_map(name).collect())).collect())
    }
}
