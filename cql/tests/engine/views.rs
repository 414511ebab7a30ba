//! Materialized views on one node: large deletions, builds beside writes, and clocks that step back. The `simulation` has
//! them under faults.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::{join, join_all};

use crate::node::{Ints, Node};

const TABLE: &str = "CREATE TABLE t (k int, c int, v int, PRIMARY KEY (k, c))";
const VIEW: &str = "CREATE MATERIALIZED VIEW mv AS SELECT * FROM t \
    WHERE k IS NOT NULL AND c IS NOT NULL AND v IS NOT NULL PRIMARY KEY (v, k, c)";
const INSERT: &str = "INSERT INTO t (k, c, v) VALUES (?, ?, ?)";

async fn sorted(node: &Node, table: &str) -> Vec<Ints> {
    let mut rows = node.select(&format!("SELECT k, c, v FROM {table}"), Some(5000)).await;
    rows.sort();
    rows
}

async fn assert_in_step(node: &Node, rows: usize) {
    node.settle().await;
    let (table, view) = (sorted(node, "t").await, sorted(node, "mv").await);
    assert_eq!((table.len(), view.len()), (rows, rows));
    assert!(table == view);
}

#[tokio::test]
async fn a_wide_partition_is_built_in_pieces_and_deleted_in_parts() {
    let node = Node::with(&[TABLE]).await;
    node.load("INSERT INTO t (k, c, v) VALUES (1, ?, ?) USING TIMESTAMP 1", (0..70_000).map(|c| [c, c % 100])).await;
    node.run("INSERT INTO t (k, c, v) VALUES (1, 35000, 5) USING TIMESTAMP 9").await;
    node.flush();
    node.run(VIEW).await;
    assert_in_step(&node, 70_000).await;

    // The first part is written, and the second fails. The view matches what is left.
    node.store.writes_left.store(1, Relaxed);
    node.refusal("DELETE FROM t USING TIMESTAMP 2 WHERE k = 1").await;
    let left = sorted(&node, "t").await.len();
    assert!(1 < left && left < 70_000, "{left}");
    assert_in_step(&node, left).await;

    node.store.writes_left.store(usize::MAX, Relaxed);
    node.run("DELETE FROM t USING TIMESTAMP 2 WHERE k = 1").await;
    assert_in_step(&node, 1).await;
}

#[tokio::test]
async fn a_view_is_built_of_a_table_without_clustering_columns() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, c int, v int)"]).await;
    node.load(INSERT, (0..600).map(|k| [k, 0, k % 7])).await;
    node.run("CREATE MATERIALIZED VIEW mv AS SELECT * FROM t WHERE k IS NOT NULL AND v IS NOT NULL PRIMARY KEY (v, k)")
        .await;
    assert_in_step(&node, 600).await;
}

#[tokio::test]
async fn writes_that_are_under_way_when_a_view_is_created_reach_it() {
    for lag in [0, 1, 3, 20] {
        let node = Node::with(&[TABLE]).await;
        node.load(INSERT, (0..2000).map(|k| [k, 0, 0])).await;
        node.store.write_lag.store(lag, Relaxed);
        // Several writers change the same rows, and add others.
        let writer = |writer| node.load(INSERT, (0..300).map(move |n| [n % 7 + n / 290 * 5000, 0, n * 4 + writer]));
        join(join_all((0..4).map(writer)), node.run(VIEW)).await;
        assert_in_step(&node, 2007).await;
    }
}

#[tokio::test]
async fn a_view_follows_its_table_when_the_clock_steps_back_across_a_restart() {
    let node = Node::with(&[TABLE, VIEW]).await;
    node.store.tick.store(5_000_000, Relaxed);
    node.run("INSERT INTO t (k, c, v) VALUES (1, 1, 1) USING TIMESTAMP 1").await;
    let node = Node::over(node.store.database.clone()).await;
    node.run("INSERT INTO t (k, c, v) VALUES (1, 1, 2) USING TIMESTAMP 2").await;
    assert_in_step(&node, 1).await;
}

#[tokio::test]
async fn a_key_that_is_too_long_for_a_view_is_refused_unless_it_was_there_first() {
    let (node, long) = (Node::with(&["CREATE TABLE t (k int PRIMARY KEY, v text)"]).await, "x".repeat(70_000));
    node.run(&format!("INSERT INTO t (k, v) VALUES (1, '{long}')")).await;
    node.run("CREATE MATERIALIZED VIEW mv AS SELECT * FROM t WHERE k IS NOT NULL AND v IS NOT NULL PRIMARY KEY (v, k)")
        .await;
    node.settle().await;
    assert!(node.refusal(&format!("INSERT INTO t (k, v) VALUES (2, '{long}')")).await.contains("in the view mv"));
    assert_eq!((node.keys("SELECT k FROM t").await, node.keys("SELECT k FROM mv").await), (vec![1], vec![]));
    node.run("UPDATE t SET v = 'short' WHERE k = 1").await;
    assert_eq!(node.keys("SELECT k FROM mv").await, [1]);
}

#[tokio::test]
async fn the_clause_of_a_view_keeps_its_quotes_across_a_restart() {
    let view = "CREATE MATERIALIZED VIEW mv AS SELECT * FROM t WHERE \"a \"\"b\" = 'it''s'' AND --' AND k IS NOT NULL \
        PRIMARY KEY (k, \"a \"\"b\")";
    let node = Node::with(&["CREATE TABLE t (\"a \"\"b\" text, k int, PRIMARY KEY (\"a \"\"b\", k))", view]).await;
    let node = node.restart().await;
    node.run("INSERT INTO t (\"a \"\"b\", k) VALUES ('it''s'' AND --', 1)").await;
    node.run("INSERT INTO t (\"a \"\"b\", k) VALUES ('it', 2)").await;
    assert_eq!(node.keys("SELECT k FROM mv").await, [1]);
}

#[tokio::test]
async fn a_dropped_or_truncated_view_leaves_nothing_behind() {
    let node = Node::with(&[TABLE, VIEW]).await;
    node.load(INSERT, (0..10).map(|k| [k, k, k])).await;
    node.run("TRUNCATE t").await;
    node.load(INSERT, [[1, 1, 1]]).await;
    assert_in_step(&node.restart().await, 1).await;
    node.run("DROP MATERIALIZED VIEW mv").await;
    assert_eq!(node.store.database.tables().len(), 1);
    assert!(!node.store.database.metadata().keys().any(|key| key.starts_with("view/build/")));
}
