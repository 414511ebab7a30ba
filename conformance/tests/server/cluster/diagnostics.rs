//! Any node finds what troubles the whole cluster.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Server, wait_until};

use super::{TABLE, copies, start};
use crate::support::{admin, admin_text, connect, random_text};

const QUEUE: &str = "CREATE TABLE q (k text, c int, v text, PRIMARY KEY (k, c))";
const LONGEST_LOAD: Duration = Duration::from_secs(120);

/// Runs statements under an application's name, with a pause after each, until it `is_done`.
fn load(node: &Server, name: &str, pause: u64, statement: fn(u64) -> String, is_done: &AtomicBool) -> Result<()> {
    let (mut connection, began) = (Connection::open(node.address(), 4)?, Instant::now());
    connection.call(opcode::STARTUP, &request::startup(&[("CQL_VERSION", "3.0.0"), ("APPLICATION_NAME", name)]))?;
    for round in (0..).take_while(|_| !is_done.load(Relaxed) && began.elapsed() < LONGEST_LOAD) {
        connection.run(&statement(round))?;
        std::thread::sleep(Duration::from_millis(pause));
    }
    Ok(())
}

/// The line after the one that begins with `heading`.
fn first_under<'a>(text: &'a str, heading: &str) -> &'a str {
    text.lines().skip_while(|line| !line.starts_with(heading)).nth(1).unwrap_or(text)
}

#[test]
fn one_command_finds_a_hot_key_a_huge_partition_a_queue_and_a_flood() -> Result<()> {
    let cluster = start(3, &[], &[TABLE, QUEUE])?;
    let [first, second, third] = &cluster.nodes[..] else { unreachable!() };
    let mut connection = connect(first)?;
    for c in 0..30 {
        connection.run_at(
            Level::All,
            &format!("INSERT INTO q (k, c, v) VALUES ('huge', {c}, '{}')", random_text(c, 100_000)),
        )?;
        connection.run_at(Level::All, &format!("INSERT INTO q (k, c, v) VALUES ('small{c}', 0, 'a')"))?;
    }
    let keys: Vec<_> = (0..2000).map(|c| c.to_string()).collect();
    connection.run_at(Level::All, &format!("DELETE FROM q WHERE k = 'jobs' AND c IN ({})", keys.join(", ")))?;
    connection.run("SELECT * FROM q WHERE k = 'jobs' LIMIT 1")?;

    let is_done = AtomicBool::new(false);
    let reports = std::thread::scope(|scope| {
        let skewed =
            |round| format!("SELECT * FROM shop.t WHERE k = {}", if round % 4 == 0 { 777 } else { round + 1000 });
        scope.spawn(|| load(first, "shop", 50, |k| format!("UPDATE shop.t SET v = 1 WHERE k = {k}"), &is_done));
        let is_done = &is_done;
        scope.spawn(move || load(second, "runaway", 0, skewed, is_done));
        let reports = ["toppartitions shop t 2000", "tablestats shop", "clientstats"].map(|it| admin_text(third, it));
        is_done.store(true, Relaxed);
        reports
    });
    let [top, tables, clients] = reports;
    let (top, tables, clients) = (top?, tables?, clients?);
    assert!(first_under(&top, "most reads").ends_with(" 777"), "{top}");
    assert_eq!(first_under(&tables, "largest partitions").split(' ').next_back(), Some("'huge'"), "{tables}");
    assert_eq!(first_under(&tables, "most tombstones"), "shop.q 2000 'jobs'");
    assert!(first_under(&clients, "client ").ends_with(" runaway"), "{clients}");
    Ok(())
}

#[test]
fn commands_cover_every_node_and_name_one_that_is_silent() -> Result<()> {
    let mut cluster = start(3, &[], &[])?;
    let mut connection = connect(&cluster.nodes[0])?;
    connection.run(&format!("CREATE KEYSPACE single {}", copies(1)))?;
    connection.run("CREATE TABLE single.t (a text, b int, PRIMARY KEY ((a, b)))")?;
    cluster.settle()?;
    connection.run("INSERT INTO single.t (a, b) VALUES ('x', -1)")?;
    let writes =
        |node: &&Server| node.metric(r#"terrace_table_writes_total{keyspace="single",table="t"}"#).ok() > Some(0.0);
    let owners: String = cluster.nodes.iter().filter(writes).map(|node| format!("{}\n", node.address().ip())).collect();
    assert_eq!(admin_text(&cluster.nodes[1], "getendpoints single t x:-1")?, owners);

    assert_eq!(admin_text(&cluster.nodes[1], "set --all-nodes cluster.transfer_rate=5MiB")?.lines().count(), 3);
    assert!(admin_text(&cluster.nodes[2], "get cluster.transfer_rate")?.contains("5MiB no restart"));
    admin_text(&cluster.nodes[2], "disableautocompaction single")?;
    let (last, first) = (cluster.nodes[2].address(), &cluster.nodes[0]);
    assert!(first.admin().request("GET", "/")?.contains(&format!("On {last}: COMPACTION IS PAUSED for single.t")));

    cluster.nodes[2].kill()?;
    let first = &cluster.nodes[0];
    wait_until("the problem", || Ok(admin_text(first, "status")?.contains(&format!("NO ANSWER comes from {last}"))))?;
    assert!(admin_text(first, "proxyhistograms")?.starts_with(&format!("WARNING: {last} is left out")));
    assert!(!admin(first)?.args(["set", "--all-nodes", "log_level=warn"]).output()?.status.success());
    Ok(())
}
