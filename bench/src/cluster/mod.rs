//! Experiments on clusters, whose nodes are all on this machine.
//!
//! `versus` compares with Cassandra's. `rings`, `failover` and `hints` measure the SSD ring and read hints, the first
//! two with each node on a `slow_disk`. All draw a `chart`.

mod chart;
pub mod failover;
pub mod hints;
pub mod rings;
mod slow_disk;
pub mod versus;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use terrace_conformance::client::Level;
use terrace_conformance::harness::{Cluster, wait_for};

use crate::client;
use crate::load::{Pace, Shape, Table};
use crate::process::Process;

const OUT: &str = "target/cluster";

/// Creates the keyspace with three copies, and loads this many of YCSB's rows through the first node.
fn load(nodes: &[SocketAddr], rows: u32) -> Result<Table> {
    let table = Table { address: nodes[0], shape: Shape::YCSB, in_flight: 128, tolerates_timeouts: true };
    client::create_keyspace(nodes[0], 3)?;
    table.create()?;
    await_table(nodes, table.shape.name)?;
    table.load_at(Pace { level: Level::Quorum, ..table.pace() }, rows)?;
    Ok(table)
}

/// Cassandra's nodes hear of a table some time after it is created.
fn await_table(nodes: &[SocketAddr], name: &str) -> Result<()> {
    let has_it = |&node| client::connect(node)?.run_at(Level::All, &format!("SELECT * FROM bench.{name} LIMIT 1"));
    wait_for("every node to have the table", || Ok(nodes.iter().all(|node| has_it(node).is_ok()).then_some(())))
}

/// The same on Terrace, with the rows then all in SSTables, one for each replica.
fn load_and_compact(cluster: &Cluster, rows: u32) -> Result<Table> {
    let table = load(&addresses(cluster), rows)?;
    cluster.settle()?;
    cluster.nodes.iter().try_for_each(|node| node.admin().flush().and_then(|()| node.admin().compact()))?;
    Ok(table)
}

fn addresses(cluster: &Cluster) -> Vec<SocketAddr> {
    cluster.nodes.iter().map(|node| node.address()).collect()
}

fn cpu_of(processes: &[Process]) -> Result<Duration> {
    processes.iter().map(Process::cpu).sum()
}

fn mean(counts: &[u64]) -> f64 {
    counts.iter().sum::<u64>() as f64 / counts.len() as f64
}
