//! The work that diagnostics need in the background. What waits for a disk has a task of its own.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_cql::Threshold;
use terrace_storage::diagnostics::Distribution;
use terrace_storage::{PartitionMeasure, TableMaxima};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::cache::Reads;
use super::history::{Activity, History, Timings};
use super::{compaction_history, questions};
use crate::node::Node;

const TICK: Duration = Duration::from_secs(2);
const DECAY_PERIOD: Duration = Duration::from_secs(60);
/// How many searches for large partitions may wait for the disk at once.
const SEARCHES: usize = 4;
/// How many partitions each guardrail keeps watch of.
const WATCHED: usize = 100;
/// A partition's parts in several files are added up, if each has at least the threshold divided by this.
const LEAST_PART: u64 = 16;

pub struct Monitor {
    pub started: Instant,
    history: Mutex<History>,
    /// The last two decays, the older first, and the cache's counts at each.
    decays: Mutex<[(Instant, Reads); 2]>,
    pub(super) searches: Arc<Semaphore>,
}

impl Monitor {
    pub fn new(started: Instant) -> Self {
        let (decays, searches) = ([(Instant::now(), Reads::default()); 2].into(), Semaphore::new(SEARCHES).into());
        Self { started, history: Mutex::default(), decays, searches }
    }

    /// Starts the tasks, and has the node answer CQL and the other nodes.
    pub fn start(node: &Arc<Node>) {
        node.engine.provide_tables(Arc::<Node>::downgrade(node));
        questions::answer_others(node);
        tokio::spawn(keep_history(node.clone()));
        tokio::spawn(watch_partitions(node.clone()));
        tokio::spawn(compaction_history::keep(node.clone()));
    }

    /// Brings the history up to date, and looks at it.
    pub fn history<T>(&self, node: &Node, look: impl FnOnce(&History) -> T) -> T {
        let mut history = self.history.lock();
        let timings = |it: Distribution| Timings { count: it.count, micros: it.sum };
        let [disk_reads, log_syncs] = node.database.disk_latencies().map(timings);
        let (millis, requests) = (self.started.elapsed().as_millis() as u64, node.service.metrics.totals());
        history.advance(jiff::Timestamp::now().as_second(), Activity { millis, requests, disk_reads, log_syncs });
        look(&history)
    }

    /// The seconds that [`Distribution::recent`] covers, and the cache's counts before them.
    pub fn recent(&self) -> (f64, Reads) {
        let (began, reads) = self.decays.lock()[0];
        (began.elapsed().as_secs_f64(), reads)
    }
}

async fn keep_history(node: Arc<Node>) {
    let Node { monitor, engine, database, .. } = &*node;
    loop {
        monitor.history(&node, |_| ());
        let last = monitor.decays.lock()[1];
        if last.0.elapsed() >= DECAY_PERIOD {
            engine.diagnostics().decay(|table| engine.table(table).is_some());
            database.decay_latencies();
            *monitor.decays.lock() = [last, (Instant::now(), database.status().cache.reads.into())];
        }
        sleep(TICK).await;
    }
}

/// Checks the stored partitions against the guardrails, whenever files or thresholds have changed.
async fn watch_partitions(node: Arc<Node>) {
    let mut checked = None;
    loop {
        sleep(TICK).await;
        let (guardrails, maxima) = (node.engine.guardrails(), node.database.table_maxima());
        let search = |by, threshold: Threshold, greatest: fn(&TableMaxima) -> u64| {
            let least = threshold.warn.into_iter().chain(threshold.fail).min().unwrap_or(u64::MAX) / LEAST_PART;
            let suspects = maxima.iter().filter(|(_, maxima)| greatest(maxima) >= least.max(1));
            (by, least, suspects.map(|(&table, _)| table).collect::<Vec<_>>())
        };
        let searches = [
            search(PartitionMeasure::Size, guardrails.partition_size, |it| it.partition_bytes),
            search(PartitionMeasure::Tombstones, guardrails.partition_tombstones, |it| it.partition_tombstones),
        ];
        let suspects: BTreeSet<_> = searches.iter().flat_map(|(.., tables)| tables).collect();
        let tables = if suspects.is_empty() { Vec::new() } else { node.database.status().tables };
        let sizes: Vec<_> = tables.iter().filter(|it| suspects.contains(&it.id)).map(|it| it.sstable_bytes).collect();
        let state = Some((searches.clone(), sizes, guardrails.partition_size, guardrails.partition_tombstones));
        if checked != state {
            let database = node.database.clone();
            let find = move || searches.map(|(by, least, tables)| database.top_partitions(&tables, by, WATCHED, least));
            let Ok([largest, most_deleted]) = spawn_blocking(find).await else { return };
            node.engine.check_partitions(&largest, &most_deleted);
            checked = state;
        }
    }
}
