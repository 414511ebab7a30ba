//! Rows that are deleted, purged by a compaction, and then restored with their old timestamps.

use std::time::Duration;

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server};

use crate::support::{connect, lines, start};

const SCHEMA: [&str; 6] = [
    "CREATE TABLE t (k int, c int, s int STATIC, a int, b int, m map<int, int>, PRIMARY KEY (k, c)) \
     WITH gc_grace_seconds = 0",
    "CREATE INDEX ON t (a)",
    "CREATE INDEX ON t (b) USING 'sai'",
    "CREATE INDEX ON t (s)",
    "CREATE INDEX ON t (keys(m)) USING 'sai'",
    "CREATE INDEX ON t (entries(m))",
];
/// Each removes the values of the partition whose key is its place in this list.
const DELETIONS: [&str; 4] = [
    "DELETE FROM t USING TIMESTAMP 200 WHERE k = 0",
    "BEGIN BATCH USING TIMESTAMP 200 DELETE FROM t WHERE k = 1 AND c > 0; DELETE s FROM t WHERE k = 1 APPLY BATCH",
    "DELETE s, a, b, m FROM t USING TIMESTAMP 200 WHERE k = 2 AND c = 1",
    "UPDATE t USING TIMESTAMP 200 AND TTL 1 SET s = 1, a = 1, b = 1, m[1] = 1 WHERE k = 3 AND c = 1",
];
const SEARCHES: [&str; 6] = ["a = 1", "b = 1", "b > 0", "s = 1", "m CONTAINS KEY 1", "m[1] = 1"];

fn insert(connection: &mut Connection) -> Result<()> {
    (0..DELETIONS.len()).try_for_each(|k| {
        let text = format!("INSERT INTO t (k, c, s, a, b, m) VALUES ({k}, 1, 1, 1, 1, {{1: 1}}) USING TIMESTAMP 100");
        connection.run_at(Level::All, &text).map(drop)
    })
}

/// Asserts that every way of reading, through every node, finds all the rows or none.
fn assert_found(nodes: &[Server], is_found: bool) -> Result<()> {
    let keys = Vec::from_iter((0..DELETIONS.len()).filter(|_| is_found).map(|k| k.to_string()));
    let whole = "s = 1 AND a = 1 AND b = 1 AND m[1] = 1";
    for node in nodes {
        let mut connection = connect(node)?;
        for restriction in SEARCHES {
            let mut found = lines(&connection.run_at(Level::All, &format!("SELECT k FROM t WHERE {restriction}"))?);
            found.sort();
            assert_eq!(found, keys, "{restriction}");
        }
        for (k, suffix) in (0..DELETIONS.len()).flat_map(|k| [(k, ""), (k, "BYPASS CACHE")]) {
            let text = format!("SELECT k FROM t WHERE k = {k} AND c = 1 AND {whole} ALLOW FILTERING {suffix}");
            assert_eq!(connection.run_at(Level::All, &text)?.rows.len(), usize::from(is_found), "{text}");
            let text = format!("SELECT s, a, b, m FROM t WHERE k = {k} {suffix}");
            assert_eq!(lines(&connection.run_at(Level::All, &text)?) == ["1, 1, 1, {1: 1}"], is_found, "{text}");
        }
    }
    Ok(())
}

/// Only the nodes that `keep` rows flush before the purge. The others still have the tombstones in their memtables.
fn delete_purge_and_restore(nodes: &[Server], keep: usize) -> Result<()> {
    let mut connection = connect(&nodes[0])?;
    insert(&mut connection)?;
    assert_found(nodes, true)?;
    DELETIONS.iter().try_for_each(|text| connection.run_at(Level::All, text).map(drop))?;
    std::thread::sleep(Duration::from_secs(2));
    assert_found(nodes, false)?;
    nodes[..keep].iter().try_for_each(|node| node.admin().flush())?;
    for k in 0..DELETIONS.len() {
        connection.run(&format!("SELECT * FROM t WHERE k = {k}"))?;
    }
    nodes[..keep].iter().try_for_each(|node| node.admin().compact())?;
    assert_found(nodes, false)?;

    insert(&mut connection)?;
    assert_found(nodes, true)?;
    let refusal = connection.run("INSERT INTO t (k, c) VALUES (0, 1) IF NOT EXISTS")?;
    assert!(lines(&refusal)[0].starts_with("false"));
    nodes.iter().try_for_each(|node| node.admin().flush())?;
    assert_found(nodes, true)
}

#[test]
fn one_node_finds_them_by_key_and_by_index() -> Result<()> {
    let mut nodes = [start(&[], &SCHEMA)?];
    delete_purge_and_restore(&nodes, 1)?;
    assert!(nodes[0].stop()?.success());
    nodes[0].restart()?;
    assert_found(&nodes, true)
}

#[test]
fn so_does_a_cluster_with_an_ssd_node() -> Result<()> {
    let mut cluster = Cluster::start(3, &["cluster.slices=4"])?;
    let keyspace = "CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}";
    Connection::start(cluster.nodes[0].address(), 4)?.run(keyspace)?;
    connect(&cluster.nodes[0])?.run_all(&SCHEMA)?;
    cluster.add(&["cluster.tier=ssd"])?;
    cluster.settle()?;
    delete_purge_and_restore(&cluster.nodes, 3)
}
