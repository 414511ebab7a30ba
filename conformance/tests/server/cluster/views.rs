//! Views and indexes while nodes are killed and paused. Whichever writes took effect, each must equal a query of its table.
//!
//! `TERRACE_SEEDS=10..50` chooses other seeds.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use terrace_conformance::client::{Connection, Level, Parameters, Response};
use terrace_conformance::harness::{Cluster, wait_until};

use super::start;
use crate::support::{connect, lines};

const SETTINGS: [&str; 4] =
    ["cluster.slices=4", "cluster.request_timeout=1s", "limits.truncate_timeout=2s", "memtable.size=256KiB"];
const SCHEMA: [&str; 3] = [
    "CREATE TABLE t (k int, c int, v int, w int, PRIMARY KEY (k, c))",
    "CREATE INDEX ON t (w) USING 'sai'",
    "CREATE MATERIALIZED VIEW by_v AS SELECT * FROM t WHERE k IS NOT NULL AND c IS NOT NULL AND v IS NOT NULL \
     PRIMARY KEY (v, k, c)",
];
const WRITES_BETWEEN_FAULTS: usize = 200;
/// This one is created while writes and faults go on.
const LATE_VIEW: &str = "CREATE MATERIALIZED VIEW IF NOT EXISTS by_c AS SELECT k, c, w FROM t \
    WHERE k IS NOT NULL AND c >= 2 PRIMARY KEY (c, k)";
/// A query of a view or an index, and one of the table alone that must give the same rows.
const PAIRS: [(&str, &str); 3] = [
    ("k, c, v, w, writetime(w) FROM by_v", "k, c, v, w, writetime(w) FROM t WHERE v >= 0 ALLOW FILTERING"),
    ("k, c, w, writetime(w) FROM by_c", "k, c, w, writetime(w) FROM t WHERE c >= 2 ALLOW FILTERING"),
    ("k, c FROM t WHERE w < 2", "k, c FROM t WHERE w NOT IN (2, 3, 4) ALLOW FILTERING"),
];

#[test]
fn views_and_indexes_equal_their_table_after_kills_and_pauses() -> Result<()> {
    let seeds = std::env::var("TERRACE_SEEDS").unwrap_or("0..2".into());
    let (first, last) = seeds.split_once("..").context("TERRACE_SEEDS is a range")?;
    (first.parse()?..last.parse()?).try_for_each(|seed| run(seed).with_context(|| format!("seed {seed}")))
}

fn run(seed: u64) -> Result<()> {
    let (mut cluster, mut rng) = (start(3, &SETTINGS, &SCHEMA)?, Rng::with_seed(seed));
    let (addresses, is_done) =
        (Vec::from_iter(cluster.nodes.iter().map(|node| node.address())), AtomicBool::new(false));
    let acknowledged = AtomicUsize::new(0);
    thread::scope(|scope| {
        for &address in addresses.iter().cycle().take(6) {
            let (mut rng, is_done, acknowledged) = (rng.fork(), &is_done, &acknowledged);
            scope.spawn(move || write(address, &mut rng, is_done, acknowledged));
        }
        let outcome = (0..4).try_for_each(|round| {
            let goal = acknowledged.load(SeqCst) + WRITES_BETWEEN_FAULTS;
            wait_until("writes are acknowledged", || Ok(acknowledged.load(SeqCst) >= goal))?;
            disturb(&mut cluster, &mut rng, round, seed)
        });
        is_done.store(true, SeqCst);
        outcome
    })?;
    cluster.settle()?;
    let mut connection = connect(&cluster.nodes[0])?;
    connection.run(LATE_VIEW)?;
    for (derived, plain) in PAIRS {
        let mut read = |query: &str| {
            let mut rows = lines(&connection.run_at(Level::Quorum, &format!("SELECT {query}"))?);
            rows.sort();
            anyhow::Ok(rows)
        };
        let mut last = Default::default();
        let outcome = wait_until(derived, || {
            last = (read(derived)?, read(plain)?);
            Ok(last.0 == last.1)
        });
        assert_eq!(last.0, last.1, "seed {seed}: {derived}");
        outcome?;
    }
    Ok(())
}

/// One fault. A change to the schema, or a truncation, may be under way when it strikes.
fn disturb(cluster: &mut Cluster, rng: &mut Rng, round: u8, seed: u64) -> Result<()> {
    let victim = rng.usize(..3);
    let statement = [None, Some(LATE_VIEW), (seed % 2 == 1).then_some("TRUNCATE t"), None][usize::from(round)];
    let mut connection = connect(&cluster.nodes[victim])?;
    let change = thread::spawn(move || statement.map(|text| connection.query(text, &Parameters::default())));
    thread::sleep(Duration::from_millis(rng.u64(..40)));
    if rng.u8(..3) == 0 {
        cluster.nodes[victim].set_paused(true)?;
        thread::sleep(Duration::from_millis(2500));
        cluster.nodes[victim].set_paused(false)?;
    } else {
        cluster.nodes[victim].kill()?;
        thread::sleep(Duration::from_millis(rng.u64(..1500)));
        cluster.nodes[victim].restart()?;
    }
    drop(change.join());
    cluster.settle()
}

/// Writes through one node until it is told to stop, and counts the writes that were acknowledged.
fn write(address: SocketAddr, rng: &mut Rng, is_done: &AtomicBool, acknowledged: &AtomicUsize) {
    while !is_done.load(SeqCst) {
        thread::sleep(Duration::from_millis(50));
        let Ok(mut connection) = Connection::start(address, 4) else { continue };
        while !is_done.load(SeqCst)
            && let Ok(response) = connection.query(&statement(rng), &Parameters::default())
        {
            acknowledged.fetch_add(usize::from(!matches!(response, Response::Error(..))), SeqCst);
        }
    }
}

/// A few rows are changed often, and the others so rarely that a lost update of a view would stay.
fn statement(rng: &mut Rng) -> String {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
    let mut one = |may_test: bool| {
        let (k, c, value) = (if rng.bool() { rng.u32(..3) } else { rng.u32(..1000) }, rng.u8(..4), rng.u8(..5));
        let (using, row) =
            (format!("USING TIMESTAMP {}", now + rng.i64(-50_000..50_000)), format!("k = {k} AND c = {c}"));
        match rng.u8(..20) {
            0 => format!("DELETE FROM shop.t {using} WHERE k = {k}"),
            1 => format!("DELETE FROM shop.t {using} WHERE k = {k} AND c >= {c}"),
            2 => format!("DELETE v FROM shop.t {using} WHERE {row}"),
            3 if may_test => format!("UPDATE shop.t SET v = {value} WHERE {row} IF EXISTS"),
            4..9 => format!("UPDATE shop.t {using} SET w = {value} WHERE {row}"),
            9..14 => format!("UPDATE shop.t {using} SET v = {value} WHERE {row}"),
            _ => format!("INSERT INTO shop.t (k, c, v, w) VALUES ({k}, {c}, {value}, {}) {using}", 4 - value),
        }
    };
    if now % 5 == 0 {
        format!("BEGIN BATCH {}; {}; {} APPLY BATCH", one(false), one(false), one(false))
    } else {
        one(true)
    }
}
