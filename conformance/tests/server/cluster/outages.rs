//! Nodes that stop, and come back with their data.

use std::thread;

use anyhow::Result;
use terrace_conformance::client::{Connection, ErrorCode, Level, Response};
use terrace_conformance::harness::wait_until;

use super::traffic::{self, Traffic};
use super::{TABLE, assert_filled, await_down, copies, failure, fill, start};
use crate::support::{connect, lines, random_text};

const READ: &str = "SELECT v FROM t WHERE k = 0";
const UNAVAILABLE: Option<ErrorCode> = Some(ErrorCode::UNAVAILABLE);

#[test]
fn a_rolling_restart_fails_no_request() -> Result<()> {
    let mut cluster = start(3, &[], &[traffic::TABLE])?;
    let traffic = Traffic::start(&cluster.nodes[0])?;
    for node in 0..3 {
        assert!(cluster.nodes[node].stop()?.success());
        cluster.nodes[node].restart()?;
        cluster.settle()?;
        traffic.await_a_round()?;
    }
    traffic.finish()
}

#[test]
fn unavailable_says_that_too_few_are_up_and_that_nothing_was_done() -> Result<()> {
    let mut cluster = start(3, &[], &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..20)?;
    let overwrite = "UPDATE t SET v = -1 WHERE k = 0";

    cluster.nodes[2].kill()?;
    await_down(&cluster.nodes[0], 1)?;
    for statement in [READ, overwrite] {
        assert_eq!(failure(&cluster.nodes[0], Level::All, statement)?, UNAVAILABLE);
    }
    assert!(cluster.nodes[0].metric(r#"terrace_request_errors_total{code="unavailable"}"#)? >= 2.0);
    fill(&cluster.nodes[0], Level::Quorum, 20..40)?;
    assert_filled(&cluster.nodes[0], Level::Quorum, 40);

    cluster.nodes[1].kill()?;
    await_down(&cluster.nodes[0], 2)?;
    let conditional = format!("{overwrite} IF EXISTS");
    for (level, statement) in [(Level::Quorum, READ), (Level::One, overwrite), (Level::One, &conditional)] {
        assert_eq!(failure(&cluster.nodes[0], level, statement)?, UNAVAILABLE, "{statement}");
    }
    assert_eq!(failure(&cluster.nodes[0], Level::One, "DROP TABLE t")?, UNAVAILABLE);
    assert_filled(&cluster.nodes[0], Level::One, 40);

    cluster.nodes[1..].iter_mut().try_for_each(|node| node.restart())?;
    cluster.settle()?;
    cluster.nodes.iter().for_each(|node| assert_filled(node, Level::All, 40));
    Ok(())
}

#[test]
fn a_write_that_may_yet_take_effect_is_a_timeout() -> Result<()> {
    let cluster = start(3, &["cluster.request_timeout=1s"], &[TABLE])?;
    let mut connection = connect(&cluster.nodes[0])?;
    cluster.nodes[1..].iter().try_for_each(|node| node.set_paused(true))?;
    let outcome = connection.query("INSERT INTO t (k, v) VALUES (0, 0)", &Default::default())?;
    cluster.nodes[1..].iter().try_for_each(|node| node.set_paused(false))?;
    // Only a machine that stalls for seconds has seen them as down before the write.
    match outcome {
        Response::Error(ErrorCode::WRITE_TIMEOUT, _) => {}
        Response::Error(ErrorCode::UNAVAILABLE, _) => {
            cluster.settle()?;
            assert_filled(&cluster.nodes[0], Level::Quorum, 0);
        }
        other => panic!("{other:?}"),
    }
    Ok(())
}

#[test]
fn all_nodes_killed_at_once_lose_nothing() -> Result<()> {
    let mut cluster = start(3, &["memtable.size=256KiB", "commitlog.sync=group"], &[TABLE])?;
    for end in [300, 600] {
        fill(&cluster.nodes[0], Level::One, end - 300..end)?;
        cluster.nodes.iter_mut().try_for_each(|node| node.kill())?;
        cluster.nodes.iter_mut().rev().try_for_each(|node| node.restart())?;
        cluster.settle()?;
        cluster.nodes.iter().for_each(|node| assert_filled(node, Level::Quorum, end));
    }
    Ok(())
}

#[test]
fn a_node_that_the_log_has_left_behind_is_sent_its_slices() -> Result<()> {
    let small = ["cluster.log_size=1MiB", "commitlog.segment_size=1MiB", "memtable.size=1MiB", "cluster.slices=3"];
    let mut cluster = start(3, &small, &[TABLE, "CREATE TABLE bulk (k int PRIMARY KEY, v text)"])?;
    fill(&cluster.nodes[0], Level::All, 0..60)?;
    cluster.nodes[2].kill()?;
    let mut connection = connect(&cluster.nodes[0])?;
    connection.run_all((30..60).map(|k| format!("DELETE FROM t WHERE k = {k}")))?;
    connection.run("CREATE TABLE later (k int PRIMARY KEY)")?;
    connection.run("INSERT INTO later (k) VALUES (7)")?;
    connection
        .run_all((0..80).map(|k| format!("INSERT INTO bulk (k, v) VALUES ({k}, '{}')", random_text(k, 80_000))))?;
    for node in &cluster.nodes[..2] {
        // A follower may apply the last write after a flush. That keeps up to a second of the log until the next one.
        let is_trimmed = || node.admin().flush().and_then(|()| Ok(node.metric("terrace_cluster_log_bytes")? < 3e6));
        wait_until("the log to be trimmed", is_trimmed)?;
    }

    cluster.nodes[2].restart()?;
    cluster.settle()?;
    assert!(cluster.nodes[0].metric("terrace_cluster_streamed_bytes_total")? > 1e6);
    assert_filled(&cluster.nodes[2], Level::All, 30);
    // The node serves alone, from its own files.
    cluster.nodes.iter_mut().try_for_each(|node| node.kill())?;
    cluster.nodes[2].restart()?;
    assert_filled(&cluster.nodes[2], Level::One, 30);
    let mut connection = connect(&cluster.nodes[2])?;
    assert_eq!(lines(&connection.run("SELECT k FROM later")?), ["7"]);
    assert_eq!(lines(&connection.run("SELECT count(v) FROM bulk")?), ["80"]);
    Ok(())
}

#[test]
fn a_logged_batch_is_finished_when_its_coordinator_dies() -> Result<()> {
    const ROWS: usize = 20;
    let mut cluster = start(3, &["cluster.request_timeout=2s"], &[TABLE])?;
    let write = |client: usize, mut connection: Connection| {
        let batch = |v| (0..ROWS).map(move |k| format!("UPDATE t SET v = {v} WHERE k = {};", client * ROWS + k));
        connection.run_all((0..100_000).map(|v| format!("BEGIN BATCH {} APPLY BATCH", String::from_iter(batch(v)))))
    };
    thread::scope(|scope| {
        for client in 0..16 {
            let connection = connect(&cluster.nodes[0])?;
            scope.spawn(move || write(client, connection));
        }
        let has_written = || Ok(cluster.sum("terrace_cluster_proposals_total")? > 3000.0);
        wait_until("batches", has_written).and(cluster.nodes[0].kill())
    })?;
    let mut connection = connect(&cluster.nodes[1])?;
    wait_until("every batch to be whole", || {
        let mut is_whole = |client: usize| {
            let keys: Vec<_> = (0..ROWS).map(|k| (client * ROWS + k).to_string()).collect();
            let read = format!("SELECT v FROM t WHERE k IN ({})", keys.join(", "));
            let values = connection.run_at(Level::Quorum, &read).map(|rows| lines(&rows));
            values.is_ok_and(|all| all.is_empty() || all.len() == ROWS && all.iter().all(|v| *v == all[0]))
        };
        let replayed = cluster.nodes[1..].iter().map(|it| it.metric("terrace_cluster_batches_replayed_total"));
        Ok(replayed.sum::<Result<f64>>()? > 0.0 && (0..16).all(&mut is_whole))
    })
}

/// Each batch also writes to `kept`, which is not truncated, and so shows that the batches were replayed.
#[test]
fn batches_that_are_replayed_do_not_undo_a_truncate() -> Result<()> {
    const ROWS: usize = 8;
    let kept = "CREATE TABLE other.kept (k int PRIMARY KEY, v int)";
    let schema = [TABLE, "CREATE INDEX ON t (v)", &format!("CREATE KEYSPACE other {}", copies(3)), kept];
    let mut cluster = start(3, &["cluster.request_timeout=4s", "cluster.slices=6"], &schema)?;
    let write = |client: usize, mut connection: Connection| {
        let update = |table, v, k| format!("UPDATE {table} SET v = {v} WHERE k = {};", client * ROWS + k);
        let batch = |v| String::from_iter((0..ROWS).flat_map(|k| ["t", "other.kept"].map(|table| update(table, v, k))));
        connection.run_all((0..100_000).map(|v| format!("BEGIN BATCH {} APPLY BATCH", batch(v))))
    };
    thread::scope(|scope| {
        for client in 0..24 {
            let connection = connect(&cluster.nodes[0])?;
            scope.spawn(move || write(client, connection));
        }
        let has_written = || Ok(cluster.sum("terrace_cluster_proposals_total")? > 2000.0);
        wait_until("batches", has_written).and(cluster.nodes[0].kill())
    })?;
    cluster.nodes[0].restart()?;
    let mut connection = connect(&cluster.nodes[1])?;
    wait_until("the truncation", || Ok(connection.run("TRUNCATE t").is_ok()))?;
    connection
        .run("BEGIN BATCH INSERT INTO t (k, v) VALUES (-1, 0) INSERT INTO t (k, v) VALUES (-2, 0) APPLY BATCH")?;

    wait_until("every batch to be whole", || {
        let is_whole = |client: usize| {
            let keys: Vec<_> = (0..ROWS).map(|k| (client * ROWS + k).to_string()).collect();
            let read = format!("SELECT v FROM other.kept WHERE k IN ({})", keys.join(", "));
            let values = connection.run_at(Level::Quorum, &read).map(|rows| lines(&rows));
            values.is_ok_and(|all| all.is_empty() || all.len() == ROWS && all.iter().all(|v| *v == all[0]))
        };
        Ok(cluster.sum("terrace_cluster_batches_replayed_total")? > 0.0 && (0..24).all(is_whole))
    })?;
    assert_eq!(lines(&connection.run_at(Level::Quorum, "SELECT count(*) FROM t")?), ["2"]);
    Ok(())
}
