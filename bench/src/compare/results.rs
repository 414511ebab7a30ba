//! The results of a comparison, kept in a file that is rewritten after each measurement.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::measurement::{Measurement, spread};

const VERSION: u32 = 1;
/// The file's name in the output folder.
pub const FILE: &str = "results.json";

/// A server and its settings. They run in this order, since Cassandra sets the rate at which latency is measured.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize, ValueEnum)]
pub enum ServerKind {
    /// Apache Cassandra with its default settings
    Cassandra,
    /// With trie memtables, BTI files, unified compaction and Paxos v2
    CassandraTuned,
    /// Terrace
    Terrace,
}

const CASSANDRAS: [ServerKind; 2] = [ServerKind::Cassandra, ServerKind::CassandraTuned];

impl ServerKind {
    /// The server's name in the report.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cassandra => "Cassandra, default",
            Self::CassandraTuned => "Cassandra, tuned",
            Self::Terrace => "Terrace",
        }
    }
}

/// A part of the comparison.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize, ValueEnum)]
pub enum Part {
    /// Terrace's time to start, and its memory when idle and empty
    Idle,
    /// The generator's workloads, as fast as the server answers
    Pipelined,
    /// Some of those, with each write synced before it is acknowledged
    Synced,
    /// Latency at half of Cassandra's top rate
    Latency,
    /// Stock YCSB, given --ycsb
    Ycsb,
    /// Its warm-up, which is not a part to choose
    #[value(skip)]
    YcsbWarmUp,
}

/// The runs of one workload on one server.
#[derive(Deserialize, Serialize)]
pub struct Entry {
    /// The part of the comparison that the runs belong to.
    pub part: Part,
    /// The workload's name on the command line.
    pub workload: String,
    /// The server.
    pub server: ServerKind,
    /// Whether the table used the row cache.
    #[serde(default)]
    pub uses_row_cache: bool,
    /// The length of each run.
    pub seconds: u32,
    /// What each run measured.
    pub runs: Vec<Measurement>,
}

/// One start of Terrace with no data.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Start {
    /// Seconds until a query was answered.
    pub seconds: f64,
    /// Resident bytes a second later.
    pub memory: u64,
}

/// All that was measured on one machine with the same data.
#[derive(Deserialize, Serialize)]
pub struct Results {
    version: u32,
    /// The processor.
    pub machine: String,
    /// Rows in each table.
    pub rows: u32,
    /// Requests in flight.
    pub in_flight: u16,
    /// Terrace's starts.
    pub starts: Vec<Start>,
    /// Bytes on disk of YCSB's rows, once loaded and compacted.
    pub disk: BTreeMap<ServerKind, u64>,
    /// The runs.
    pub entries: Vec<Entry>,
}

impl Results {
    /// Reads the results in a folder.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let read = || anyhow::Ok(serde_json::from_slice::<Self>(&fs::read(&path)?)?);
        let results = read().with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(results.version == VERSION, "{} is from another version of this program", path.display());
        Ok(results)
    }

    /// Reads the results in a folder, or starts empty ones. Fails if they are from another machine or other options.
    pub fn resume(folder: &Path, machine: String, rows: u32, in_flight: u16) -> Result<Self> {
        if !folder.join(FILE).exists() {
            let (starts, disk, entries) = Default::default();
            return Ok(Self { version: VERSION, machine, rows, in_flight, starts, disk, entries });
        }
        let results = Self::read(folder)?;
        ensure!(
            (&results.machine, results.rows, results.in_flight) == (&machine, rows, in_flight),
            "{} has results for {} rows and {} in flight on {}; give another --out",
            folder.display(),
            results.rows,
            results.in_flight,
            results.machine
        );
        Ok(results)
    }

    /// Replaces the file in a folder.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let (draft, json) = (folder.join("results.tmp"), serde_json::to_vec_pretty(self)?);
        let write =
            || fs::create_dir_all(folder).and(fs::write(&draft, json)).and(fs::rename(&draft, folder.join(FILE)));
        write().with_context(|| format!("cannot write {}", folder.join(FILE).display()))
    }

    /// Adds an entry, replacing any earlier one for the same part, workload and server.
    pub fn put(&mut self, entry: Entry) {
        match self.entries.iter_mut().find(|old| old.is(entry.part, &entry.workload, entry.server)) {
            Some(old) => *old = entry,
            None => self.entries.push(entry),
        }
    }

    /// The workloads of a part, in the order in which they first ran.
    pub fn workloads(&self, part: Part) -> Vec<&str> {
        let mut names = Vec::new();
        for entry in self.entries.iter().filter(|entry| entry.part == part) {
            if !names.contains(&entry.workload.as_str()) {
                names.push(entry.workload.as_str());
            }
        }
        names
    }

    /// The medians of a server's runs.
    pub fn median(&self, part: Part, workload: &str, server: ServerKind) -> Option<Measurement> {
        Measurement::median(self.runs(part, workload, server))
    }

    fn runs(&self, part: Part, workload: &str, server: ServerKind) -> &[Measurement] {
        self.entries.iter().find(|entry| entry.is(part, workload, server)).map_or(&[], |entry| &entry.runs)
    }

    /// A statistic's median for Terrace, and for Cassandra with whichever settings made it better.
    pub fn pair(&self, part: Part, workload: &str, statistic: Statistic) -> Pair {
        let figure = |server| (statistic.get)(&self.median(part, workload, server)?);
        let spread_of = |server| spread(self.runs(part, workload, server).iter().filter_map(statistic.get));
        let pair = Pair::of(statistic.more_is_better, figure);
        let better = CASSANDRAS.into_iter().find(|&server| figure(server) == pair.cassandra);
        Pair { spreads: [spread_of(ServerKind::Terrace), better.and_then(spread_of)], ..pair }
    }
}

impl Entry {
    fn is(&self, part: Part, workload: &str, server: ServerKind) -> bool {
        self.part == part && self.workload == workload && self.server == server
    }
}

/// One of the numbers in a [`Measurement`].
#[derive(Clone, Copy)]
pub struct Statistic {
    /// The name and the unit.
    pub name: &'static str,
    more_is_better: bool,
    get: fn(&Measurement) -> Option<f64>,
}

/// Operations a second.
pub const THROUGHPUT: Statistic =
    Statistic { name: "Operations/s", more_is_better: true, get: |it| Some(it.throughput) };
/// The server's CPU time for each operation.
pub const CPU: Statistic = Statistic { name: "CPU an operation, µs", more_is_better: false, get: |it| it.cpu };
/// Median latency.
pub const P50: Statistic = Statistic { name: "p50, µs", more_is_better: false, get: |it| Some(it.latency.p50) };
/// The 99th percentile.
pub const P99: Statistic = Statistic { name: "p99, µs", more_is_better: false, get: |it| Some(it.latency.p99) };
/// The 99.9th percentile.
pub const P999: Statistic = Statistic { name: "p99.9, µs", more_is_better: false, get: |it| Some(it.latency.p999) };

/// One statistic, for Terrace and for Cassandra.
#[derive(Clone, Copy)]
pub struct Pair {
    /// Terrace's value.
    pub terrace: Option<f64>,
    /// The better of Cassandra's default and tuned values.
    pub cassandra: Option<f64>,
    /// The [`spread`] of the runs behind each.
    pub spreads: [Option<f64>; 2],
    more_is_better: bool,
}

impl Pair {
    /// Calls `figure` for each server's value.
    pub fn of(more_is_better: bool, figure: impl Fn(ServerKind) -> Option<f64>) -> Self {
        let theirs = CASSANDRAS.into_iter().filter_map(&figure);
        let cassandra = theirs.reduce(if more_is_better { f64::max } else { f64::min });
        Self { terrace: figure(ServerKind::Terrace), cassandra, spreads: [None; 2], more_is_better }
    }

    /// How many times better Terrace's value is. Below 1, it is worse.
    pub fn times_better(self) -> Option<f64> {
        let (ours, theirs) = self.terrace.zip(self.cassandra)?;
        Some(if self.more_is_better { ours / theirs } else { theirs / ours }).filter(|ratio| ratio.is_finite())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cassandra_gets_the_better_median_of_each_figure_and_a_rerun_replaces_only_itself() {
        let folder = tempfile::tempdir().unwrap();
        let put = |server, runs: &[(f64, f64)]| {
            let mut results = Results::resume(folder.path(), "cpu".into(), 10, 128).unwrap();
            let runs = runs.iter().map(|&(throughput, cpu)| Measurement {
                throughput,
                cpu: Some(cpu),
                ..Measurement::default()
            });
            results.put(Entry {
                part: Part::Pipelined,
                workload: "c".into(),
                server,
                uses_row_cache: false,
                seconds: 1,
                runs: runs.collect(),
            });
            results.write(folder.path()).unwrap();
        };
        put(ServerKind::Cassandra, &[(10.0, 90.0), (99.0, 1.0), (9.0, 95.0)]);
        put(ServerKind::CassandraTuned, &[(8.0, 80.0)]);
        put(ServerKind::Terrace, &[(1.0, 1.0)]);
        put(ServerKind::Terrace, &[(300.0, 2.0)]);
        let results = Results::read(folder.path()).unwrap();
        let advantages =
            [THROUGHPUT, CPU].map(|statistic| results.pair(Part::Pipelined, "c", statistic).times_better());
        assert_eq!(advantages, [Some(30.0), Some(40.0)]);
        assert_eq!(results.pair(Part::Pipelined, "c", THROUGHPUT).spreads, [None, Some(4.5)]);
        assert!(Results::resume(folder.path(), "cpu".into(), 11, 128).is_err());
    }
}
