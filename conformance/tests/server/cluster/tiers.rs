//! SSD nodes in front of HDD nodes.

use anyhow::{Context, Result};
use terrace_conformance::client::Level;
use terrace_conformance::golden::{Command, Mode, Script, replay_with};
use terrace_conformance::harness::{Cluster, Server, wait_for, wait_until};

use super::traffic::{self, Traffic};
use super::{TABLE, assert_filled, await_down, copies, fill, host_id, of_each_node, start};
use crate::support::{admin, connect, lines, scylla, stdout_of};

const SSD: &str = "cluster.tier=ssd";
const HITS: &str = "terrace_row_cache_hits_total";
const MISSES: &str = "terrace_row_cache_misses_total";

/// Asserts that each of these rows has `v = k + offset`.
fn read(node: &Server, level: Level, keys: std::ops::Range<i32>, offset: i32) -> Result<()> {
    let mut connection = connect(node)?;
    for k in keys {
        assert_eq!(
            lines(&connection.run_at(level, &format!("SELECT v FROM t WHERE k = {k}"))?),
            [(k + offset).to_string()]
        );
    }
    Ok(())
}

fn flush(cluster: &Cluster) -> Result<()> {
    cluster.nodes.iter().try_for_each(|node| node.admin().flush())
}

#[test]
fn reads_go_to_the_ssd_ring_and_writes_keep_it_current() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=4"], &[TABLE])?;
    fill(&cluster.nodes[0], Level::One, 0..100)?;
    flush(&cluster)?;
    cluster.add(&[SSD, "cache.ram_size=0"])?;
    cluster.settle()?;
    let on_hdds = |cluster: &Cluster| {
        cluster.nodes[..3].iter().map(|it| it.metric("terrace_table_reads_total")).sum::<Result<f64>>()
    };

    read(&cluster.nodes[0], Level::One, 0..100, 0)?;
    let before = on_hdds(&cluster)?;
    read(&cluster.nodes[1], Level::Quorum, 0..100, 0)?;
    assert_eq!(
        [cluster.nodes[3].metric(MISSES)?, cluster.nodes[3].metric(HITS)?, on_hdds(&cluster)?],
        [100.0, 100.0, before]
    );

    let mut connection = connect(&cluster.nodes[2])?;
    (0..100).try_for_each(|k| {
        connection.run_at(Level::All, &format!("UPDATE t SET v = {} WHERE k = {k}", k + 7)).map(drop)
    })?;
    read(&cluster.nodes[0], Level::One, 0..100, 7)?;
    fill(&cluster.nodes[0], Level::All, 100..150)?;
    flush(&cluster)?;
    wait_until("the tier", || Ok(cluster.nodes[3].metric("terrace_ssd_cache_entries")? >= 100.0))?;
    assert_eq!(cluster.nodes[3].metric("terrace_sstable_bytes")?, 0.0);

    assert!(cluster.nodes[3].stop()?.success());
    cluster.nodes[3].restart()?;
    cluster.settle()?;
    read(&cluster.nodes[3], Level::Quorum, 0..100, 7)?;
    assert!(cluster.nodes[3].metric(HITS)? >= 50.0);
    connection.run("TRUNCATE t")?;
    assert!(connection.run("SELECT v FROM t WHERE k = 1")?.rows.is_empty());
    Ok(())
}

#[test]
fn a_new_ssd_node_takes_no_reads_until_hints_have_warmed_it() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=4"], &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..100)?;
    flush(&cluster)?;
    // The first is warmed by the HDD nodes, and the second by the first.
    for (number, rows) in [(3, 90.0), (4, 25.0)] {
        cluster.add(&[SSD])?;
        let new = &cluster.nodes[number];
        wait_until("the node to take over", || {
            read(&cluster.nodes[0], Level::One, 0..100, 0)?;
            Ok(new.metric("terrace_cluster_moving_groups")? == 0.0)
        })?;
        assert!(new.metric("terrace_hints_applied_total")? >= rows);
        let misses = new.metric(MISSES)?;
        read(new, Level::Quorum, 0..100, 0)?;
        assert!(new.metric(MISSES)? - misses <= 10.0);
    }
    Ok(())
}

#[test]
fn new_rows_go_to_both_rings_and_old_ones_only_when_they_are_read() -> Result<()> {
    let mut cluster = start(1, &["cluster.slices=2"], &[TABLE])?;
    fill(&cluster.nodes[0], Level::One, 0..50)?;
    flush(&cluster)?;
    cluster.add(&[SSD])?;
    cluster.settle()?;
    fill(&cluster.nodes[0], Level::One, 0..80)?;
    // A Bloom filter can take a new row for an old one.
    let cached = || cluster.nodes[1].metric("terrace_ram_cache_entries");
    wait_until("new rows", || Ok(cached()? >= 28.0))?;
    assert!(cached()? <= 30.0);
    Ok(())
}

#[test]
fn ssd_nodes_join_by_capacity_and_die_and_leave_under_load() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=12"], &[traffic::TABLE, TABLE])?;
    let traffic = Traffic::start(&cluster.nodes[0])?;
    for (size, shares) in [("8MiB", &[12][..]), ("8MiB", &[6, 6]), ("16MiB", &[3, 3, 6])] {
        cluster.add(&[SSD, &format!("cache.ssd_size={size}"), "memtable.size=512KiB", "cache.ram_size=64KiB"])?;
        cluster.settle()?;
        assert_eq!(of_each_node(&cluster.nodes[0], "replicas")?[3..], *shares);
        traffic.await_a_round()?;
    }
    assert!(stdout_of(admin(&cluster.nodes[3])?.arg("snapshot")).is_err_and(|it| it.to_string().contains("no data")));

    let dead = host_id(&cluster.nodes.remove(5))?;
    await_down(&cluster.nodes[0], 1)?;
    fill(&cluster.nodes[3], Level::All, 0..4)?;
    traffic.await_a_round()?;
    stdout_of(admin(&cluster.nodes[0])?.args(["removenode", &dead]))?;
    stdout_of(admin(&cluster.nodes.remove(4))?.arg("decommission"))?;
    cluster.settle()?;
    assert_eq!(of_each_node(&cluster.nodes[0], "replicas")?, [12; 4]);
    assert_filled(&cluster.nodes[3], Level::One, 4);
    traffic.finish()
}

#[test]
fn a_mirror_that_missed_a_write_at_all_does_not_serve_without_it() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=3"], &[TABLE])?;
    cluster.add(&[SSD])?;
    for (factor, offset) in [(3, 1), (1, 2)] {
        connect(&cluster.nodes[0])?.run(&format!("ALTER KEYSPACE shop {}", copies(factor)))?;
        cluster.settle()?;
        fill(&cluster.nodes[0], Level::All, 0..3)?;
        read(&cluster.nodes[3], Level::One, 0..3, 0)?;
        let (mut writer, mut reader) = (connect(&cluster.nodes[0])?, connect(&cluster.nodes[3])?);
        cluster.nodes[3].set_paused(true)?;
        await_down(&cluster.nodes[0], 1)?;
        writer.run_at(Level::All, &format!("UPDATE t SET v = {offset} WHERE k = 0"))?;
        cluster.nodes[3].set_paused(false)?;
        let mut last = None;
        let found =
            wait_for("an answer", || Ok(reader.run("SELECT v FROM t WHERE k = 0").map_err(|it| last = Some(it)).ok()));
        let found =
            found.with_context(|| format!("the last error was {last:?}; the log:\n{}", cluster.nodes[3].log()))?;
        assert_eq!(lines(&found), [offset.to_string()]);
    }
    Ok(())
}

#[tokio::test]
async fn a_driver_takes_the_ssd_node_for_the_first_replica() -> Result<()> {
    let mut cluster = start(3, &[], &[TABLE])?;
    cluster.add(&[SSD])?;
    cluster.settle()?;
    let state = scylla(&cluster.nodes[0]).await?.get_cluster_state();
    for k in 0..50 {
        let replicas = state.get_endpoints("shop", "t", &(k,))?;
        assert_eq!((replicas.len(), replicas[0].0.address.ip()), (3, cluster.nodes[3].address().ip()));
    }
    Ok(())
}

#[test]
fn a_tier_is_fixed_and_an_ssd_node_founds_nothing() -> Result<()> {
    let founded = Cluster::start(1, &[SSD]).err().map(|error| error.to_string());
    assert!(founded.is_some_and(|error| error.contains("cannot found")));
    let mut cluster = start(1, &[], &[TABLE])?;
    fill(&cluster.nodes[0], Level::One, 0..10)?;
    cluster.nodes[0].kill()?;
    cluster.nodes[0].set(SSD);
    assert!(cluster.nodes[0].restart().is_err_and(|error| error.to_string().contains("cluster.tier")));
    cluster.nodes[0].set("cluster.tier=hdd");
    cluster.nodes[0].restart()?;
    assert_filled(&cluster.nodes[0], Level::Quorum, 10);
    Ok(())
}

/// Only the SSD node flushes, so each of its reads is of a row that it has updated in its cache or fetched.
#[test]
fn golden_scripts_of_reads_and_writes_through_an_ssd_node() -> Result<()> {
    let mut cluster = Cluster::start(1, &["commitlog.sync=periodic", "cluster.slices=2", "snapshot.auto=false"])?;
    cluster.add(&[SSD])?;
    let node = &cluster.nodes[1];
    let mode = Mode { flush: Some(node.admin()), ..Mode::default() };
    // Each script has a new keyspace, whose reads go to the HDD node until its mirrors have caught up.
    let await_mirrors = |last: &Command| if last.text.starts_with("CREATE TABLE") { cluster.settle() } else { Ok(()) };
    for topic in ["write", "collections", "select"] {
        for script in Script::load(&Script::folder().join(topic))? {
            let differences = replay_with(&script, node.address(), mode, await_mirrors)?;
            assert_eq!(differences.first().map(ToString::to_string), None);
        }
    }
    assert!(node.metric(HITS)? > 100.0);
    Ok(())
}
