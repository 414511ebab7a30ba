//! Clusters of real processes. Kills, pauses and partitions at random are in `drivers/go/linearizability`.

mod diagnostics;
mod growth;
mod hints;
mod links;
mod membership;
mod outages;
mod requests;
mod sickness;
mod tiers;
mod traffic;
mod views;
mod wrong_files;

use anyhow::Result;
use terrace_conformance::client::{Connection, ErrorCode, Level, Parameters};
use terrace_conformance::harness::{Cluster, Server, wait_until};

use crate::support::{admin_json, connect, lines};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v int)";

/// Starts nodes, creates the keyspace `shop` with three copies, and runs `statements` in it.
fn start(nodes: usize, settings: &[&str], statements: &[&str]) -> Result<Cluster> {
    let cluster = Cluster::start(nodes, settings)?;
    Connection::start(cluster.nodes[0].address(), 4)?.run(&format!("CREATE KEYSPACE shop {}", copies(3)))?;
    connect(&cluster.nodes[0])?.run_all(statements)?;
    cluster.settle()?;
    Ok(cluster)
}

fn copies(count: u8) -> String {
    format!("WITH replication = {{'class': 'NetworkTopologyStrategy', 'datacenter1': {count}}}")
}

/// Gives the rows of `t` with these keys `v = k`.
fn fill(node: &Server, level: Level, keys: std::ops::Range<i32>) -> Result<()> {
    let mut connection = connect(node)?;
    keys.into_iter()
        .try_for_each(|k| connection.run_at(level, &format!("INSERT INTO t (k, v) VALUES ({k}, {k})")).map(drop))
}

/// Asserts that `t` has just the rows that [`fill`] gives for the keys below `end`.
#[track_caller]
fn assert_filled(node: &Server, level: Level, end: i32) {
    let rows = connect(node).and_then(|mut it| it.run_at(level, "SELECT k, v FROM t"));
    let (mut found, mut right) = (lines(&rows.expect("a scan")), Vec::from_iter((0..end).map(|k| format!("{k}, {k}"))));
    found.sort();
    right.sort();
    assert_eq!(found, right);
}

/// The code with which a statement fails, if it does.
fn failure(node: &Server, level: Level, statement: &str) -> Result<Option<ErrorCode>> {
    Ok(connect(node)?.query(statement, &Parameters { level, ..Parameters::default() })?.code())
}

/// One field of each node in `terrace admin status`, in the order in which they joined.
fn of_each_node(node: &Server, field: &str) -> Result<Vec<serde_json::Value>> {
    let status = admin_json(node, &["status"])?;
    Ok(status["cluster"]["nodes"].as_array().into_iter().flatten().map(|node| node[field].clone()).collect())
}

fn host_id(node: &Server) -> Result<String> {
    Ok(admin_json(node, &["info"])?["host_id"].as_str().unwrap_or_default().to_owned())
}

/// Waits until a node sees this many others as down.
fn await_down(node: &Server, count: u8) -> Result<()> {
    wait_until("nodes to be seen as down", || {
        let down = node.metric(r#"terrace_cluster_nodes{state="down"}"#)?;
        Ok(down == f64::from(count))
    })
}
