//! `terrace-bench`: benchmarks for Terrace and any other CQL server.
//!
//! - The commands: `compare`, `generator` (the command `load`), `disk`, `instructions`, `engine`, `sustained`,
//!   `capacity`, `scale`, `compaction_latency`, `overwrite`, `tables`, `search`, `backup`, `import`, `ycsb`, `paper`, `ssd` and `cluster`.
//! - `setup` starts Terrace, and `cassandra` starts Cassandra. `cgroup` and `device` confine them, and `idle` waits
//!   for their background work.
//! - `load` has the workloads, and `client` sends their requests.
//! - `measurement`, `metrics`, `process` and `files` take the readings. `report` and `svg` show them.
//! - `options` has the ranges of flags that several commands share.

mod backup;
mod capacity;
mod cassandra;
mod cgroup;
mod client;
mod cluster;
mod compaction_latency;
mod compare;
mod device;
mod disk;
mod engine;
mod files;
mod generator;
mod idle;
mod import;
mod instructions;
mod load;
mod measurement;
mod metrics;
mod options;
mod overwrite;
mod paper;
mod process;
mod report;
mod scale;
mod search;
mod setup;
mod ssd;
mod sustained;
mod svg;
mod tables;
mod ycsb;

use std::process::ExitCode;

use clap::Parser;

/// The server's allocator, since `engine` runs storage in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Benchmarks for Terrace and any other CQL server.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Start Terrace and Apache Cassandra, run the same workloads on each in turn, and write tables and charts
    Compare(compare::Arguments),
    /// Make a comparison's tables and charts again from its saved results
    Report(compare::ReportArguments),
    /// Run pipelined workloads against a running server, and check every answer
    Load(generator::Arguments),
    /// Measure the bytes that a row takes on disk after a full compaction, in Terrace and in Cassandra
    Disk(disk::Arguments),
    /// Count the server's instructions for a cached prepared read, with callgrind
    Instructions(instructions::Arguments),
    /// Measure the storage engine's throughput on one core and on two, in this process
    Engine(engine::Arguments),
    /// Write for minutes, and show each second's latency, and write and space amplification
    Sustained(sustained::Arguments),
    /// Load more than fits in memory, page through a huge partition, open thousands of connections, and pass each limit
    Capacity(capacity::Arguments),
    /// Load far more small rows than fit under a memory cap, and measure amplification, starts and cold reads
    Scale(scale::Arguments),
    /// Compare the latency of reads from a slow disk during a full compaction with that alone
    CompactionLatency(compaction_latency::Arguments),
    /// Overwrite rows that take most of a small disk, and check them
    Overwrite(overwrite::Arguments),
    /// Measure flushes, schema changes, a stop and write stalls with hundreds and thousands of tables
    Tables(tables::Arguments),
    /// Measure writes and queries with secondary indexes and views
    Indexes(search::indexes::Arguments),
    /// Measure the speed and the recall of vector search
    Vectors(search::vectors::Arguments),
    /// Compare a backup and a restore with plain copies, and measure clients' latency meanwhile
    Backup(backup::Arguments),
    /// Import Cassandra's files, and then the same rows over CQL
    Import(import::Arguments),
    /// Load and run the workloads of an unmodified YCSB 0.17.0 release, and fail on any failed operation
    Ycsb(ycsb::Arguments),
    /// Run the SSD row cache paper's experiment against a running server: load, fragment, warm, measure
    Paper(paper::phases::Arguments),
    /// Run that experiment with the data and the log on slow and fast devices, with the SSD tier, and with write-back
    PaperDevices(paper::devices::Arguments),
    /// Compare throughput with the schema catalogue and without
    PaperCatalogue(paper::catalogue::Arguments),
    /// Measure the SSD tier's memory for each entry, device reads for each hit, and time to restart
    SsdIndex(ssd::index::Arguments),
    /// Compare SSD hits a second with the reads that fio gets from the same device
    SsdHits(ssd::hits::Arguments),
    /// Compare the hit ratio after kill -9 with that before it, and with an empty cache's
    SsdRestart(ssd::restart::Arguments),
    /// Kill the server again and again under writes, deletes, TTLs and truncations, and check every read
    SsdCrashes(ssd::crashes::Arguments),
    /// Compare what silent eviction and copying everything write to the SSD
    SsdChurn(ssd::churn::Arguments),
    /// Compare predicted hit ratios with real runs at other sizes, and measure what a scan does to the hit ratio
    SsdForecast(ssd::forecast::Arguments),
    /// Compare three nodes with three of Cassandra at QUORUM, and time how soon writes resume without one
    Cluster(cluster::comparison::Arguments),
    /// Measure the CPU that three nodes take for a write and a read at QUORUM, against a standalone node
    ClusterCost(cluster::cost::Arguments),
    /// Measure three nodes with many keyspaces and tables: idle, failing over and growing
    ClusterKeyspaces(cluster::keyspaces::Arguments),
    /// Measure how a fourth node gets its data, against a plain copy over the same link
    ClusterJoin(cluster::join::Arguments),
    /// Compare HDD and SSD nodes as two rings with the same as one, and with SSD nodes alone
    ClusterRings(cluster::rings::Arguments),
    /// Show throughput while reads move to other replicas, with read hints and without
    ClusterFailover(cluster::failover::Arguments),
    /// Measure what read hints cost the node that serves the reads
    ClusterHints(cluster::hints::Arguments),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Report(arguments) => compare::report(&arguments),
        Command::Load(arguments) => generator::run(&arguments),
        Command::Disk(arguments) => disk::run(&arguments),
        Command::Instructions(arguments) => instructions::run(&arguments),
        Command::Engine(arguments) => engine::run(&arguments),
        Command::Sustained(arguments) => sustained::run(&arguments),
        Command::Capacity(arguments) => capacity::run(&arguments),
        Command::Scale(arguments) => scale::run(&arguments),
        Command::CompactionLatency(arguments) => compaction_latency::run(&arguments),
        Command::Overwrite(arguments) => overwrite::run(&arguments),
        Command::Tables(arguments) => tables::run(&arguments),
        Command::Indexes(arguments) => search::indexes::run(&arguments),
        Command::Vectors(arguments) => search::vectors::run(&arguments),
        Command::Backup(arguments) => backup::run(&arguments),
        Command::Import(arguments) => import::run(&arguments),
        Command::Ycsb(arguments) => ycsb::run(&arguments),
        Command::Paper(arguments) => paper::phases::run(&arguments),
        Command::PaperDevices(arguments) => paper::devices::run(&arguments),
        Command::PaperCatalogue(arguments) => paper::catalogue::run(&arguments),
        Command::SsdIndex(arguments) => ssd::index::run(&arguments),
        Command::SsdHits(arguments) => ssd::hits::run(&arguments),
        Command::SsdRestart(arguments) => ssd::restart::run(&arguments),
        Command::SsdCrashes(arguments) => ssd::crashes::run(&arguments),
        Command::SsdChurn(arguments) => ssd::churn::run(&arguments),
        Command::SsdForecast(arguments) => ssd::forecast::run(&arguments),
        Command::Cluster(arguments) => cluster::comparison::run(&arguments),
        Command::ClusterCost(arguments) => cluster::cost::run(&arguments),
        Command::ClusterKeyspaces(arguments) => cluster::keyspaces::run(&arguments),
        Command::ClusterJoin(arguments) => cluster::join::run(&arguments),
        Command::ClusterRings(arguments) => cluster::rings::run(&arguments),
        Command::ClusterFailover(arguments) => cluster::failover::run(&arguments),
        Command::ClusterHints(arguments) => cluster::hints::run(&arguments),
    };
    if let Err(error) = &result {
        eprintln!("terrace-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
