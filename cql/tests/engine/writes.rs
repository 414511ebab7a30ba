//! Writes that read: under concurrency, dropped requests, failures and clocks that disagree.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use terrace_cql::{Error, Options, Outcome, Value};
use tokio::task::JoinSet;

use crate::node::{Node, rows};

const COUNTERS: &str = "CREATE TABLE n (k int PRIMARY KEY, n counter)";
const TABLE: &str = "CREATE TABLE t (k int, c int, v int, l list<int>, b blob, PRIMARY KEY (k, c))";

/// A node whose writes take long enough for others to start meanwhile.
async fn slow_node() -> Arc<Node> {
    let node = Node::with(&[COUNTERS, TABLE]).await;
    node.store.write_lag.store(5, Relaxed);
    Arc::new(node)
}

async fn all_at_once(node: &Arc<Node>, statements: impl IntoIterator<Item = String>) -> Vec<Outcome> {
    let start = |(node, text): (Arc<Node>, String)| async move { node.run(&text).await };
    std::iter::repeat(node.clone()).zip(statements).map(start).collect::<JoinSet<_>>().join_all().await
}

fn was_applied(outcome: Outcome) -> bool {
    rows(outcome).cells[4] == 1
}

#[tokio::test]
async fn counter_batches_in_opposite_orders_neither_deadlock_nor_lose_increments() {
    let node = slow_node().await;
    let add = |k| format!("UPDATE n SET n = n + 1 WHERE k = {k};");
    let batch = |turn: i32| format!("BEGIN COUNTER BATCH {} {} APPLY BATCH", add(turn % 2), add(1 - turn % 2));
    all_at_once(&node, (0..100).map(batch)).await;
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(100)], [Some(100)]]);
}

#[tokio::test]
async fn one_of_many_competing_conditions_wins() {
    let node = slow_node().await;
    let insert = |v| format!("INSERT INTO t (k, c, v) VALUES (0, 0, {v}) IF NOT EXISTS");
    let outcomes = all_at_once(&node, (0..50).map(insert)).await;
    assert_eq!(outcomes.into_iter().map(was_applied).filter(|&applied| applied).count(), 1);
}

#[tokio::test]
async fn concurrent_list_edits_each_see_the_one_before() {
    let node = slow_node().await;
    node.run("INSERT INTO t (k, c, l) VALUES (0, 0, [1, 2, 3, 4, 5, 6])").await;
    all_at_once(&node, vec!["DELETE l[0] FROM t WHERE k = 0 AND c = 0".to_owned(); 5]).await;
    assert_eq!(node.select("SELECT collection_sum(l) FROM t", None).await, [[Some(6)]]);
}

#[tokio::test]
async fn an_abandoned_increment_keeps_its_latch_until_it_is_applied() {
    let (node, add) = (slow_node().await, "UPDATE n SET n = n + 1 WHERE k = 0");
    let mut abandoned = Box::pin(node.run(add));
    assert!(abandoned.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(abandoned);
    node.run(add).await;
    node.settle().await;
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(2)]]);
}

#[tokio::test]
async fn a_failed_write_gives_its_latch_back() {
    let (node, add) = (slow_node().await, "UPDATE n SET n = n + 1 WHERE k = 0");
    node.store.writes_left.store(0, Relaxed);
    assert!(matches!(node.try_run(add, &Options::default()).await, Err(Error::Server(_))));
    node.store.writes_left.store(1, Relaxed);
    node.run(add).await;
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(1)]]);
}

#[tokio::test]
async fn what_was_read_is_replaced_whatever_the_clocks_say() {
    let node = Node::with(&[COUNTERS, TABLE]).await;
    let at = |timestamp| Options { timestamp: Some(timestamp), ..Options::default() };
    for (timestamp, amount) in [(i64::MAX / 2, 5), (1, -2)] {
        node.try_run(&format!("UPDATE n SET n = n + {amount} WHERE k = 0"), &at(timestamp)).await.unwrap();
    }
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(3)]]);

    node.try_run("DELETE FROM t WHERE k = 0 AND c < 9", &at(i64::MAX / 2)).await.unwrap();
    assert!(was_applied(node.run("INSERT INTO t (k, c, v) VALUES (0, 0, 2) IF NOT EXISTS").await));
    assert!(was_applied(node.run("UPDATE t SET v = 1 WHERE k = 0 AND c = 0 IF v = 2").await));
    assert_eq!(node.select("SELECT v FROM t", None).await, [[Some(1)]]);
}

#[tokio::test]
async fn plain_writes_read_nothing() {
    let node = Node::with(&[TABLE]).await;
    node.run("INSERT INTO t (k, c, l) VALUES (0, 0, [1])").await;
    node.run("UPDATE t SET l = [0] + l, l = l + [2], v = 1 WHERE k = 0 AND c = 0").await;
    node.run("DELETE FROM t WHERE k = 0").await;
    assert_eq!(node.store.reads.load(Relaxed), 0);
}

#[tokio::test]
async fn a_batch_is_limited_in_size_only_if_it_spans_partitions() {
    let node = Node::with(&[TABLE]).await;
    let warnings = async |second_key: i32, bytes| {
        let insert = |k, c| format!("INSERT INTO t (k, c, b) VALUES ({k}, {c}, 0x{});", "00".repeat(bytes));
        let text = format!("BEGIN BATCH {} {} APPLY BATCH", insert(0, 0), insert(second_key, 1));
        node.engine.query(&node.session, &text, &Options::default()).await.map(|response| response.warnings.len())
    };
    assert_eq!(warnings(0, 30_000).await, Ok(0));
    assert_eq!(warnings(1, 2_000).await, Ok(0));
    assert_eq!(warnings(1, 3_000).await, Ok(1));
    assert!(matches!(warnings(1, 30_000).await, Err(Error::Invalid(_))));
}

/// Each number is how far under 50 KiB a text must be for Cassandra 5.0 to take it in a batch with that statement.
#[tokio::test]
async fn a_batch_is_refused_at_the_same_byte_as_by_cassandra() {
    let node = Node::with(&[
        "CREATE TYPE pair (a int, b text)",
        "CREATE TABLE flat (k int PRIMARY KEY, v text)",
        "CREATE TABLE wide (k int, c int, d text, l list<int>, s set<int>, m map<text, int>, u pair, st text STATIC,
         PRIMARY KEY (k, c, d)) WITH CLUSTERING ORDER BY (c ASC, d DESC)",
    ])
    .await;
    for (other, margin) in [
        ("INSERT INTO flat (k) VALUES (2)", 120),
        ("INSERT INTO flat (k, v) VALUES (2, 'abc'); INSERT INTO flat (k, v) VALUES (2, 'abc')", 143),
        ("DELETE FROM flat WHERE k = 2", 99),
        ("UPDATE wide SET st = 'a' WHERE k = 2", 120),
        ("DELETE FROM wide WHERE k = 2 AND c > 1", 119),
        ("DELETE FROM wide WHERE k = 2 AND c = 1 AND d > ''", 123),
        ("DELETE s, m['a'] FROM wide WHERE k = 2 AND c = 1 AND d = 'ab'", 171),
        ("UPDATE wide SET l = l + [1, 2] WHERE k = 2 AND c = 1 AND d = 'ab'", 218),
        ("UPDATE wide SET s = {1} WHERE k = 2 AND c = 1 AND d = 'ab'", 162),
        ("UPDATE wide SET m = {'abc': 1} WHERE k = 2 AND c = 1 AND d = 'ab'", 165),
        ("UPDATE wide SET u = {a: 1} WHERE k = 2 AND c = 1 AND d = 'ab'", 164),
    ] {
        for excess in [0, 1] {
            let filler = "x".repeat((50 << 10) - margin + excess);
            let text = format!("BEGIN BATCH INSERT INTO flat (k, v) VALUES (1, '{filler}'); {other} APPLY BATCH");
            let answer = node.engine.query(&node.session, &text, &Options::default()).await;
            assert_eq!(answer.is_ok(), excess == 0, "{other}");
        }
    }
}

#[tokio::test]
async fn a_write_reads_a_bounded_amount() {
    let (node, value) = (Node::with(&[TABLE]).await, vec![0; 10 << 20]);
    let options = Options { values: &[Value::Bytes(&value)], ..Options::default() };
    for c in 0..8 {
        node.try_run(&format!("INSERT INTO t (k, c, b) VALUES (0, {c}, ?)"), &options).await.unwrap();
    }
    node.run("UPDATE t SET l = l - [1] WHERE k = 0 AND c IN (0, 1)").await;
    let all = "UPDATE t SET l = l - [1] WHERE k = 0 AND c IN (0, 1, 2, 3, 4, 5, 6, 7)";
    assert!(matches!(node.try_run(all, &Options::default()).await, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn in_lists_cannot_multiply_a_value_without_bound() {
    let node = Node::with(&[TABLE]).await;
    let (list, value) = ((0..1000).map(|n| n.to_string()).collect::<Vec<_>>().join(", "), vec![0; 1 << 20]);
    let text = format!("UPDATE t SET b = ? WHERE k IN ({list}) AND c IN ({list})");
    let result = node.try_run(&text, &Options { values: &[Value::Bytes(&value)], ..Options::default() }).await;
    assert!(matches!(result, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn a_later_write_wins_though_the_clock_steps_back() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, v int)"]).await;
    node.store.tick.store(-1_000_000, Relaxed);
    for v in [3, 2, 1] {
        node.run(&format!("UPDATE t SET v = {v} WHERE k = 0")).await;
        assert_eq!(node.select("SELECT v FROM t", None).await, [[Some(v)]]);
    }
}

#[tokio::test]
async fn a_value_may_expire_after_2038() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, v int)"]).await;
    node.run("INSERT INTO t (k, v) VALUES (0, 0) USING TTL 630720000").await;
    node.flush();
    let end = 1_700_000_000 + 630_720_000;
    for (now, count) in [(end - 1, 1), (end, 0)] {
        let options = Options { now_in_seconds: Some(now), ..Options::default() };
        assert_eq!(crate::node::rows(node.try_run("SELECT * FROM t", &options).await.unwrap()).count, count);
    }
}
