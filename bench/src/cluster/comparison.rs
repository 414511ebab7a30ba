//! Three nodes of Terrace against three of Cassandra, at `QUORUM` with three copies. Nodes and client share the cores.

use std::net::SocketAddr;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use clap::Args;
use terrace_conformance::client::Level;

use super::{addresses, await_table, cpu_of, load};
use crate::cassandra::{Launcher, Settings};
use crate::load::{Operation, Pace, Table, Target, Workload};
use crate::measurement::median;
use crate::options;
use crate::process::Process;
use crate::report::{self, mebibytes, number, percent};
use crate::setup::Setup;

const NODES: u8 = 3;
const WORKLOADS: [Workload; 4] = [Workload::C, Workload::B, Workload::A, Workload::Conditional];
const IDLE: Duration = Duration::from_secs(3);
/// Enough rows to fall in every slice.
const PROBES: u32 = 2_000;

/// What to compare, and for how long.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Terrace's cluster.slices. It gets a turn with each
    #[arg(long, value_delimiter = ',', default_value = "16")]
    slices: Vec<u16>,
    /// Leave Cassandra out
    #[arg(long)]
    terrace_only: bool,
    /// Has no effect: a cluster of Terrace always syncs before it replies, so Cassandra is set to as well
    #[arg(long, hide = true)]
    synced: bool,
    /// Rows to load
    #[arg(long, default_value_t = 100_000, value_parser = options::count())]
    rows: u32,
    /// How long Cassandra runs each workload unmeasured, for its JIT compiler
    #[arg(long, default_value_t = 30, value_parser = options::seconds())]
    jit_seconds: u32,
    /// The length of each of the three runs of a workload
    #[arg(long, default_value_t = 3, value_parser = options::seconds())]
    seconds: u32,
    /// Requests in flight to each node
    #[arg(long, default_value_t = 128, value_parser = options::in_flight())]
    in_flight: u16,
    #[command(flatten)]
    launcher: Launcher,
}

/// Operations a second, and the microseconds of all nodes' CPU for each.
type Speed = [f64; 2];

/// Measures each cluster in turn, and prints the results.
pub fn run(arguments: &Arguments) -> Result<()> {
    let (mut speeds, mut health) = (Vec::new(), Vec::new());
    for tuned in [false, true].into_iter().filter(|_| !arguments.terrace_only) {
        let settings = Settings { tuned, synced: true, row_cache: 0 };
        let nodes = arguments.launcher.start_cluster(&arguments.setup.scratch, settings, NODES)?;
        let (addresses, ids): (Vec<_>, Vec<_>) = nodes.iter().map(|node| (node.address(), node.pid())).unzip();
        load(&addresses, arguments.rows)?;
        nodes.iter().try_for_each(|node| node.compact(None))?;
        let name = format!("Cassandra, {}", if tuned { "tuned" } else { "default" });
        speeds.push((name, measure(arguments, &addresses, &ids, arguments.jit_seconds)?));
    }
    let cassandras = speeds.len();
    for slices in &arguments.slices {
        let settings = ["memtable.size=128MiB", "cache.ram_size=512MiB", &format!("cluster.slices={slices}")];
        let mut cluster = arguments.setup.cluster(&settings, &[&[][..]; NODES as usize])?;
        let table = super::load_and_compact(&cluster, arguments.rows)?;
        let ids: Vec<_> = cluster.nodes.iter().map(|node| node.pid()).collect();
        let [idle, memory] = idle_usage(ids[1])?;
        speeds.push((
            format!("Terrace, {slices} slices"),
            measure(arguments, &addresses(&cluster), &ids, arguments.seconds)?,
        ));

        let survivor = Table { address: cluster.nodes[1].address(), ..table };
        cluster.nodes[0].set_paused(true)?;
        let after_silence = time_to_write(survivor);
        cluster.nodes[0].set_paused(false)?;
        sleep(IDLE);
        cluster.settle()?;
        cluster.nodes[0].kill()?;
        health.push([slices.to_string(), idle, memory, time_to_write(survivor)?, after_silence?]);
    }

    report::heading(&[
        "Workload",
        "Cluster",
        "Operations/s",
        "CPU an operation, µs",
        "Times Cassandra's operations",
        "Share of its CPU",
    ]);
    for (index, workload) in WORKLOADS.into_iter().enumerate() {
        let cassandra_speeds = speeds[..cassandras].iter().map(|(_, all)| all[index]);
        let best = cassandra_speeds.reduce(|a, b| [a[0].max(b[0]), a[1].min(b[1])]);
        for (position, (name, all)) in speeds.iter().enumerate() {
            let [rate, cpu] = all[index];
            let ratios =
                best.filter(|_| position >= cassandras).map(|best| [number(rate / best[0]), percent(cpu / best[1])]);
            let [times, share] = ratios.unwrap_or_default();
            report::row(&[&workload.label(), name, &number(rate), &number(cpu), &times, &share]);
        }
    }
    report::heading(&[
        "Slices",
        "An idle node's share of a core",
        "Its memory",
        "Writes resume after kill -9, s",
        "After SIGSTOP, s",
    ]);
    health.into_iter().for_each(|cells| print!("{}", report::row_text(cells)));
    Ok(())
}

fn measure(arguments: &Arguments, nodes: &[SocketAddr], ids: &[u32], warm_seconds: u32) -> Result<Vec<Speed>> {
    let target = |address| Target { address, rows: arguments.rows, core: 0 };
    target(nodes[0]).load(&[Workload::Conditional])?;
    await_table(nodes, "versions")?;
    for &node in nodes {
        target(node).table().run("reading every row", Table::reads_in_token_order(arguments.rows))?;
    }
    let processes: Vec<_> = ids.iter().map(|&id| Process::with_id(id)).collect();
    let run = |workload, seconds| {
        let pace = Pace { level: Level::Quorum, ..Pace::unlimited(arguments.in_flight, true).lasting(seconds) };
        let before = cpu_of(&processes)?;
        let client_stats = scope(|scope| {
            let clients = Vec::from_iter(
                nodes.iter().map(|&node| scope.spawn(move || target(node).run(workload, pace, || Ok(())))),
            );
            clients
                .into_iter()
                .map(|it| it.join().map_err(|_| anyhow!("a client panicked"))?)
                .collect::<Result<Vec<_>>>()
        })?;
        let (cpu, done) = (cpu_of(&processes)? - before, client_stats.iter().map(|stats| stats.done).sum::<u64>());
        anyhow::Ok([client_stats.iter().map(|stats| stats.throughput()).sum(), cpu.as_secs_f64() * 1e6 / done as f64])
    };
    let medians = |workload: Workload| {
        run(workload, warm_seconds)?;
        let runs = (0..3).map(|_| run(workload, arguments.seconds)).collect::<Result<Vec<Speed>>>()?;
        eprintln!("{workload}: {runs:.0?}");
        Ok([0, 1].map(|figure| median(runs.iter().map(|run| run[figure])).unwrap_or_default()))
    };
    WORKLOADS.into_iter().map(medians).collect()
}

/// An idle node's share of a core, and its resident memory.
pub(super) fn idle_usage(id: u32) -> Result<[String; 2]> {
    let process = Process::with_id(id);
    sleep(IDLE);
    let before = process.cpu()?;
    sleep(IDLE);
    Ok([percent((process.cpu()? - before).div_duration_f64(IDLE)), mebibytes(process.resident()?)])
}

/// The seconds until every slice has taken a write.
pub(super) fn time_to_write(table: Table) -> Result<String> {
    let start = Instant::now();
    table.run("writing", (0..PROBES).map(|row| Operation::Insert(row, 1)))?;
    Ok(number(start.elapsed().as_secs_f64()))
}
