//! The status of a server, which `GET /status` sends as JSON.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cache::Cache;
use crate::node::{Node, Phase};
use crate::telemetry::ProcessStats;

/// The state of a running server.
#[derive(Deserialize, Serialize)]
pub struct Status {
    pub version: String,
    /// `serving`, `draining` or `drained`.
    pub state: String,
    pub host_id: String,
    pub cluster_name: String,
    pub datacenter: String,
    pub rack: String,
    pub cql_address: SocketAddr,
    pub uptime_seconds: u64,
    pub connections: usize,
    pub resident_bytes: u64,
    /// Why writes are refused, if they are.
    pub writes_stopped: Option<String>,
    /// What is wrong with each SSTable that compaction could not read.
    pub damaged: Vec<String>,
    pub free_disk_bytes: u64,
    pub commitlog_bytes: u64,
    pub memtable_bytes: u64,
    pub catalogue_entries: usize,
    pub snapshots: usize,
    /// The bytes that removing all snapshots would free.
    pub snapshot_bytes: u64,
    #[serde(default)]
    pub backups: terrace_backup::Status,
    /// The settings that the file has otherwise, and that need a restart.
    #[serde(default)]
    pub needs_restart: Vec<String>,
    /// Why entries of the audit log are being lost, if they are.
    #[serde(default)]
    pub audit_problem: Option<String>,
    pub compactions: Compactions,
    pub cache: Cache,
    pub tables: Vec<Table>,
    /// `None` on a standalone node.
    pub cluster: Option<terrace_cluster::Status>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Table {
    /// `keyspace.table`, or `keyspace.table.index`.
    pub name: String,
    pub sstables: usize,
    pub sstable_bytes: u64,
    pub memtable_bytes: u64,
    /// The size of the SSTables' data before compression.
    pub data_bytes: u64,
    /// What naming the columns in each row would add to that.
    pub catalogue_saved_bytes: i64,
    /// How much of the SSTables lies only on the fast device.
    pub write_back_bytes: u64,
    /// An estimate.
    pub partitions: u64,
    pub reads: u64,
    pub writes: u64,
}

#[derive(Deserialize, Serialize)]
pub struct Compactions {
    pub pending: usize,
    /// The compactions and flushes that are running.
    pub running: Vec<Task>,
    /// The tables whose compactions are paused.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub paused: Vec<String>,
}

#[derive(Deserialize, Serialize)]
pub struct Task {
    pub kind: String,
    pub table: String,
    pub bytes: u64,
    /// From 0 to 1.
    pub done: f64,
    pub seconds: f64,
}

impl Status {
    pub fn new(node: &Node) -> Self {
        let (storage, info) = (node.database.status(), node.engine.node());
        let paused: BTreeSet<_> = node.database.paused_tables().into_iter().collect();
        let paused = storage.tables.iter().filter(|it| paused.contains(&it.id)).map(|it| it.name.clone()).collect();
        let mut tables: Vec<Table> = storage.tables.into_iter().map(Table::from).collect();
        tables.sort_by(|a, b| a.name.cmp(&b.name));
        let state = match *node.phase.borrow() {
            Phase::Serving => "serving",
            Phase::Draining => "draining",
            Phase::Drained => "drained",
        };
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            state: state.into(),
            host_id: node.engine.host_id().to_string(),
            cluster_name: info.cluster_name.clone(),
            datacenter: info.datacenter.clone(),
            rack: info.rack.clone(),
            cql_address: node.address,
            uptime_seconds: node.monitor.started.elapsed().as_secs(),
            connections: node.service.metrics.connections(),
            resident_bytes: ProcessStats::now().map_or(0, |process| process.resident_bytes),
            writes_stopped: storage.stopped,
            damaged: storage.damaged,
            free_disk_bytes: storage.free_bytes,
            commitlog_bytes: storage.log_bytes,
            memtable_bytes: storage.memtable_bytes as u64,
            catalogue_entries: storage.catalogue_entries,
            snapshots: storage.snapshots,
            snapshot_bytes: storage.snapshot_bytes,
            backups: node.backups.status(),
            needs_restart: node.settings.needing_restart().into_iter().map(String::from).collect(),
            audit_problem: node.audit_file.problem(),
            compactions: Compactions {
                pending: storage.pending_compactions,
                running: storage.tasks.into_iter().map(Task::from).collect(),
                paused,
            },
            cache: storage.cache.into(),
            tables,
            cluster: node.cluster.as_ref().map(|cluster| cluster.status()),
        }
    }

    /// This node's problems that need an operator's attention.
    pub fn own_problems(&self) -> Vec<String> {
        let stopped = self.writes_stopped.iter().map(|reason| format!("WRITES HAVE STOPPED: {reason}"));
        let damage = self.damaged.iter().map(|damage| format!("DAMAGE: {damage}"));
        let terrace_backup::Status { archive_problem, backup_problem, has_gap, .. } = &self.backups;
        let backups = (archive_problem.iter().map(|problem| format!("THE LOG IS NOT ARCHIVED: {problem}")))
            .chain(backup_problem.iter().map(|problem| format!("BACKUPS: {problem}")))
            .chain(has_gap.then(|| "BACKUPS: the present cannot be restored until the next backup".into()));
        let audit = self.audit_problem.iter().map(|problem| format!("THE AUDIT LOG FAILS: {problem}"));
        let paused = first_of(&self.compactions.paused).map(|tables| format!("COMPACTION IS PAUSED for {tables}"));
        let restart = first_of(&self.needs_restart).map(|keys| format!("A RESTART IS NEEDED for {keys}"));
        stopped
            .chain(damage)
            .chain(backups)
            .chain(audit)
            .chain(paused)
            .chain(restart)
            .chain(self.cache.warnings())
            .collect()
    }

    /// Those that every node of the cluster knows of.
    pub fn cluster_problems(&self) -> Vec<String> {
        let Some(cluster) = &self.cluster else { return Vec::new() };
        let sick = cluster.nodes.iter().filter_map(|node| match node.state.as_str() {
            "full" => Some(format!("A DISK IS FULL on {}", node.cql_address)),
            "stalled" => Some(format!("A DISK HANGS, fails or is very slow on {}", node.cql_address)),
            _ => None,
        });
        sick.chain(first_of(&cluster.unavailable).map(|groups| format!("NO MAJORITY is up for {groups}"))).collect()
    }

    /// The version, the address and the uptime.
    pub fn headline(&self) -> String {
        let doing = if self.state == "serving" { "serving CQL on" } else { &format!("{}, no longer on", self.state) };
        format!("{}, {doing} {}, up {}", self.version, self.cql_address, self.uptime())
    }

    pub fn uptime(&self) -> humantime::FormattedDuration {
        humantime::format_duration(Duration::from_secs(self.uptime_seconds))
    }
}

/// The first of some names, and how many more there are.
fn first_of(names: &[String]) -> Option<String> {
    let (first, rest) = names.split_first()?;
    Some(if rest.is_empty() { first.clone() } else { format!("{first}, and {} more", rest.len()) })
}

impl Table {
    /// Adds the same table on another node.
    pub fn add(&mut self, other: Self) {
        self.name = other.name;
        self.sstables += other.sstables;
        self.sstable_bytes += other.sstable_bytes;
        self.memtable_bytes += other.memtable_bytes;
        self.data_bytes += other.data_bytes;
        self.catalogue_saved_bytes += other.catalogue_saved_bytes;
        self.write_back_bytes += other.write_back_bytes;
        self.partitions += other.partitions;
        self.reads += other.reads;
        self.writes += other.writes;
    }
}

impl From<terrace_storage::TableStatus> for Table {
    fn from(table: terrace_storage::TableStatus) -> Self {
        Self {
            name: table.name,
            sstables: table.sstables,
            sstable_bytes: table.sstable_bytes,
            memtable_bytes: table.memtable_bytes as u64,
            data_bytes: table.data_bytes,
            catalogue_saved_bytes: table.catalogue_saved_bytes,
            write_back_bytes: table.write_back_bytes,
            partitions: table.partitions,
            reads: table.reads,
            writes: table.writes,
        }
    }
}

impl From<terrace_storage::Task> for Task {
    fn from(terrace_storage::Task { kind, table, bytes, done, elapsed }: terrace_storage::Task) -> Self {
        Self { kind: kind.into(), table, bytes, done, seconds: elapsed.as_secs_f64() }
    }
}
