//! Experiments on clusters, whose nodes are all on this machine.
//!
//! - `comparison` compares a cluster of Terrace with one of Cassandra.
//! - `cost` compares three nodes with one. `keyspaces` measures a large schema, and `join` a new node behind a slow `link`.
//! - `rings` measures the SSD ring. `failover` and `hints` measure the gain and the cost of read hints.
//! - `slow_disk` throttles the nodes' disks for `rings` and `failover`, and `chart` draws the results.

mod chart;
pub mod comparison;
pub mod cost;
pub mod failover;
pub mod hints;
pub mod join;
pub mod keyspaces;
mod link;
pub mod rings;
mod slow_disk;

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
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

/// Waits until every node has the table. Cassandra's nodes learn of it some time after it is created.
fn await_table(nodes: &[SocketAddr], name: &str) -> Result<()> {
    let has_it = |&node| client::connect(node)?.run_at(Level::All, &format!("SELECT * FROM bench.{name} LIMIT 1"));
    wait_for("every node to have the table", || Ok(nodes.iter().all(|node| has_it(node).is_ok()).then_some(())))
}

/// Loads a cluster of Terrace, and compacts each replica's rows into one SSTable.
fn load_and_compact(cluster: &Cluster, rows: u32) -> Result<Table> {
    let table = load(&addresses(cluster), rows)?;
    cluster.settle()?;
    cluster.nodes.iter().try_for_each(|node| node.admin().flush().and_then(|()| node.admin().compact()))?;
    Ok(table)
}

/// Waits up to an hour until the last node sees no group move.
fn await_moves(cluster: &Cluster) -> Result<()> {
    let start = Instant::now();
    while cluster.nodes[cluster.nodes.len() - 1].metric("terrace_cluster_moving_groups")? > 0.0 {
        ensure!(start.elapsed() < Duration::from_secs(3600), "the slices are still moving");
        sleep(Duration::from_millis(200));
    }
    Ok(())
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
