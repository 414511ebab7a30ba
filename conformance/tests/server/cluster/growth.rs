//! Clusters that grow: in keyspaces, in data and in nodes, and from one release to the next.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server, wait_until};

use super::traffic::{self, Traffic};
use super::{TABLE, assert_filled, copies, fill, of_each_node, start};
use crate::fixtures::copy;
use crate::support::{admin_json, connect, lines, random_text, restore, scylla};

const SLEEPING: &str = "terrace_cluster_sleeping_replicas";
const WAKES: &str = "terrace_cluster_wakes_total";
const DOWNLOADED: &str = "terrace_cluster_downloaded_bytes_total";
const LEVEL: &str = "terrace_cluster_feature_level";

fn of_cluster(node: &Server, field: &str) -> Result<u64> {
    admin_json(node, &["status"])?["cluster"][field].as_u64().context("a number")
}

#[test]
fn idle_groups_sleep_serve_reads_and_catch_up_a_node_that_was_away() -> Result<()> {
    let mut cluster = start(3, &["cluster.sleep_after=500ms"], &[TABLE])?;
    let await_sleep =
        |nodes: &[Server]| nodes.iter().try_for_each(|node| wait_until("sleep", || Ok(node.metric(SLEEPING)? == 16.0)));
    fill(&cluster.nodes[0], Level::Quorum, 0..100)?;
    await_sleep(&cluster.nodes)?;
    let wakes = cluster.sum(WAKES)?;
    cluster.nodes.iter().for_each(|node| assert_filled(node, Level::Quorum, 100));
    assert_eq!(cluster.sum(WAKES)?, wakes);

    cluster.nodes[0].kill()?;
    fill(&cluster.nodes[1], Level::Quorum, 100..200)?;
    await_sleep(&cluster.nodes[1..])?;
    cluster.nodes[1..].iter_mut().try_for_each(Server::kill)?;
    cluster.nodes.iter_mut().try_for_each(Server::restart)?;
    cluster.settle()?;
    await_sleep(&cluster.nodes)?;
    // The node has caught up though nothing asked for its rows, and serves them alone.
    cluster.nodes[1..].iter_mut().try_for_each(Server::kill)?;
    assert_filled(&cluster.nodes[0], Level::One, 200);
    Ok(())
}

#[test]
fn slices_split_by_size_under_load_and_their_halves_move_apart() -> Result<()> {
    let settings = ["cluster.slices=3", "cluster.slice_size=64KiB", "memtable.size=256KiB", "hints.warm_up=0"];
    let mut cluster = start(3, &settings, &[traffic::TABLE, TABLE, "CREATE TABLE emptied (k int PRIMARY KEY)"])?;
    fill(&cluster.nodes[0], Level::Quorum, 0..100)?;
    let traffic = Traffic::start(&cluster.nodes[0])?;
    wait_until("the splits", || Ok(of_cluster(&cluster.nodes[0], "groups")? > 6))?;
    assert_eq!(of_cluster(&cluster.nodes[0], "slices")?, 3);
    cluster.add(&[])?;
    cluster.settle()?;
    traffic.finish()?;

    let mut connection = connect(&cluster.nodes[3])?;
    connection
        .run_all((0..50).map(|k| format!("INSERT INTO emptied (k) VALUES ({k})")).chain(["TRUNCATE emptied".into()]))?;
    cluster.nodes.iter_mut().try_for_each(|node| node.kill().and_then(|()| node.restart()))?;
    cluster.settle()?;
    assert!(connect(&cluster.nodes[0])?.run_at(Level::All, "SELECT k FROM emptied")?.rows.is_empty());

    // A node's snapshot has none of the rows that have moved away.
    let mut copies = 0;
    for node in &cluster.nodes {
        assert_filled(node, Level::Quorum, 100);
        let (restored, _folder) = restore(admin_json(node, &["snapshot"])?["path"].as_str().unwrap_or_default(), &[])?;
        copies += connect(&restored)?.run("SELECT k FROM t")?.rows.len();
    }
    assert_eq!(copies, 300);
    Ok(())
}

#[tokio::test]
async fn a_fifth_node_splits_the_ring_and_drivers_still_find_the_leaders() -> Result<()> {
    let mut cluster = start(4, &["hints.warm_up=0"], &[TABLE])?;
    fill(&cluster.nodes[0], Level::Quorum, 0..100)?;
    let session = scylla(&cluster.nodes[0]).await?;
    tokio::task::spawn_blocking(move || {
        cluster.add(&[])?;
        cluster.settle()?;
        assert_eq!((of_cluster(&cluster.nodes[0], "slices")?, of_cluster(&cluster.nodes[0], "groups")?), (32, 33));
        assert_filled(&cluster.nodes[4], Level::All, 100);
        let is_even = |leads: Vec<serde_json::Value>| leads.iter().all(|it| it == 6 || it == 7);
        wait_until("even leadership", || Ok(is_even(of_each_node(&cluster.nodes[0], "leads")?)))?;
        let runtime = tokio::runtime::Handle::current();
        runtime.block_on(session.refresh_metadata())?;
        let state = session.get_cluster_state();
        let before = cluster.sum("terrace_cluster_forwarded_total")?;
        for k in 0..100 {
            let first = state.get_endpoints("shop", "t", &(k,))?[0].0.address.ip();
            let node = cluster.nodes.iter().find(|node| node.address().ip() == first).context("a node")?;
            fill(node, Level::Quorum, k..k + 1)?;
        }
        // A leadership may still be on its way back.
        assert!(cluster.sum("terrace_cluster_forwarded_total")? - before < 10.0);
        Ok(())
    })
    .await?
}

#[test]
fn a_move_keeps_to_its_rate_and_resumes_after_a_crash() -> Result<()> {
    let mut cluster =
        start(1, &["cluster.slices=2", "hints.warm_up=0"], &["CREATE TABLE bulk (k int PRIMARY KEY, v text)"])?;
    connect(&cluster.nodes[0])?
        .run_all((0..80).map(|k| format!("INSERT INTO bulk (k, v) VALUES ({k}, '{}')", random_text(k, 50_000))))?;
    cluster.nodes[0].admin().flush()?;
    let size = cluster.nodes[0].metric("terrace_sstable_bytes")?;

    let started = std::time::Instant::now();
    cluster.add(&["cluster.transfer_rate=512KiB"])?;
    wait_until("a third to arrive", || Ok(cluster.nodes[1].metric(DOWNLOADED)? > size / 3.0))?;
    let before = cluster.nodes[1].metric(DOWNLOADED)?;
    assert!(before < 1.1 * 524_288.0 * started.elapsed().as_secs_f64());
    cluster.nodes[1].kill()?;
    cluster.nodes[1].restart()?;
    cluster.settle()?;
    let all = before + cluster.nodes[1].metric(DOWNLOADED)?;
    assert!(all <= size, "{all} bytes were fetched of {size}");

    wait_until("the downloads to go", || {
        Ok(std::fs::read_dir(cluster.nodes[1].folder().join("data/downloads"))?.count() == 0)
    })?;
    cluster.nodes[0].kill()?;
    assert_eq!(lines(&connect(&cluster.nodes[1])?.run("SELECT count(v) FROM bulk")?), ["80"]);
    Ok(())
}

#[test]
fn an_upgrade_rolls_and_the_feature_level_rises_with_the_last_node() -> Result<()> {
    let mut cluster = start(3, &["cluster.feature_level=1", "cluster.slices=3"], &[traffic::TABLE])?;
    let traffic = Traffic::start(&cluster.nodes[0])?;
    assert!(
        cluster.add(&["cluster.feature_level=2"]).is_err_and(|error| error.to_string().contains("feature level 2"))
    );
    for (node, levels) in [(0, 3.0), (1, 3.0), (2, 6.0)] {
        assert!(cluster.nodes[node].stop()?.success());
        cluster.nodes[node].set("cluster.feature_level=2");
        cluster.nodes[node].restart()?;
        cluster.settle()?;
        wait_until("the level", || Ok(cluster.sum(LEVEL)? == levels))?;
    }
    traffic.finish()?;

    assert!(cluster.add(&[]).is_err_and(|error| error.to_string().contains("this node supports 1")));
    cluster.add(&["cluster.feature_level=2"])?;
    cluster.settle()?;
    assert_eq!(of_cluster(&cluster.nodes[0], "slices")?, 24);
    cluster.nodes[0].kill()?;
    cluster.nodes[0].set("cluster.feature_level=1");
    assert!(cluster.nodes[0].restart().is_err_and(|error| error.to_string().contains("this node supports 1")));
    Ok(())
}

#[test]
fn a_cluster_that_the_first_release_founded_outgrows_its_two_slices() -> Result<()> {
    let folder = tempfile::tempdir()?;
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("upgrades/folding/node"), folder.path())?;
    let mut cluster = Cluster::empty(None, &std::env::temp_dir(), &[]);
    cluster.add(&[&format!("data_dir={}", folder.path().display())])?;
    wait_until("the level", || Ok(cluster.sum(LEVEL)? == 2.0))?;
    (0..3).try_for_each(|_| cluster.add(&[]))?;
    connect(&cluster.nodes[0])?.run(&format!("ALTER KEYSPACE shop {}", copies(3)))?;
    cluster.settle()?;
    assert_eq!(of_each_node(&cluster.nodes[0], "replicas")?, [12; 4]);
    for node in &cluster.nodes {
        let mut connection = connect(node)?;
        assert_eq!(lines(&connection.run_at(Level::All, "SELECT a FROM t WHERE k IN (1, 2)")?), ["'kənd'", "'nº 5'"]);
        assert_eq!(lines(&connection.run_at(Level::All, "SELECT k FROM t WHERE plain = 'x'")?), ["1"]);
    }
    Ok(())
}

/// In a cluster of Cassandra, each node lists the ranges that end at its own tokens.
#[test]
fn the_size_estimates_of_all_nodes_add_up_to_the_table_in_ranges_that_drivers_know() -> Result<()> {
    let cluster = start(4, &[], &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..800)?;
    let (mut ranges, mut partitions) = (BTreeSet::new(), 0);
    for node in &cluster.nodes {
        node.admin().flush()?;
        let mut connection = Connection::start(node.address(), 4)?;
        let tokens = lines(&connection.run("SELECT tokens FROM system.local")?).concat();
        let query =
            "SELECT range_start, range_end, partitions_count FROM system.size_estimates WHERE keyspace_name = 'shop'";
        for row in lines(&connection.run(query)?) {
            let numbers =
                row.split(", ").map(|cell| cell.trim_matches('\'').parse()).collect::<Result<Vec<i64>, _>>()?;
            assert!(tokens.contains(&format!("'{}'", numbers[1])) && ranges.insert((numbers[0], numbers[1])), "{row}");
            partitions += numbers[2];
        }
    }
    assert_eq!(ranges.iter().try_fold(i64::MIN, |last, &(start, end)| (start == last).then_some(end)), Some(i64::MAX));
    assert!((720..=880).contains(&partitions), "{partitions}");
    Ok(())
}
