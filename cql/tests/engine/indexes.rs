//! Indexes against a model: while they are built, after a failed build, and with entries that are out of date.

use std::sync::atomic::Ordering::Relaxed;

use terrace_storage::Token;

use crate::node::{Ints, Node};

const TABLE: &str = "CREATE TABLE t (k int, c int, v int, pad text, PRIMARY KEY (k, c))";
const INSERT: &str = "INSERT INTO t (k, c, v) VALUES (?, ?, ?)";

/// Ten rows to a partition, in the order of a scan.
fn model(rows: i32) -> Vec<[i32; 3]> {
    let mut model: Vec<_> = (0..rows).map(|n| [n / 10, n % 10, n * 7 % 1000]).collect();
    model.sort_by_key(|[k, c, _]| (Token::of(&k.to_be_bytes()), *c));
    model
}

fn matching(model: &[[i32; 3]], keep: impl Fn(i32) -> bool) -> Vec<Ints> {
    model.iter().filter(|row| keep(row[2])).map(|row| row.map(Some).to_vec()).collect()
}

fn is_built(node: &Node) -> bool {
    let schema = node.engine.schema().current();
    node.engine.is_index_built(&schema.keyspaces["ks"].tables["t"].indexes[0])
}

/// The rows of a query that must not scan the table.
async fn search(node: &Node, query: &str, page_size: Option<i32>) -> Vec<Ints> {
    let scans = node.store.scans.load(Relaxed);
    let rows = node.select(query, page_size).await;
    node.settle().await;
    assert_eq!(node.store.scans.load(Relaxed), scans, "{query}");
    rows
}

#[tokio::test]
async fn a_range_of_more_rows_than_a_batch_holds_comes_in_token_order() {
    let (node, model) = (Node::with(&[TABLE, "CREATE INDEX ON t (v) USING 'sai'"]).await, model(21_000));
    let padded = format!("INSERT INTO t (k, c, v, pad) VALUES (?, ?, ?, '{}')", "x".repeat(100));
    node.load(&padded, model.clone()).await;
    node.settle().await;
    assert!(search(&node, "SELECT k, c, v FROM t WHERE v >= 10", None).await == matching(&model, |v| v >= 10));
    node.flush();
    let (scans, first) = (node.store.scans.load(Relaxed), &matching(&model, |v| v >= 10)[..5]);
    assert_eq!(node.select("SELECT k, c, v FROM t WHERE v >= 10 LIMIT 5", None).await, first);
    assert!(node.store.scans.load(Relaxed) > scans, "a few rows of so many are found sooner by a scan");
    let narrow = matching(&model, |v| v > 3 && v <= 9);
    assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v > 3 AND v <= 9", Some(7)).await, narrow);
    assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v = 5", Some(1)).await, matching(&model, |v| v == 5));
}

#[tokio::test]
async fn a_build_that_fails_goes_on_after_a_restart_and_queries_are_right_throughout() {
    let (node, mut model) = (Node::with(&[TABLE]).await, model(8000));
    node.load(INSERT, model.clone()).await;
    node.store.writes_left.store(1, Relaxed);
    node.run("CREATE INDEX ON t (v)").await;
    node.settle().await;
    assert!(!is_built(&node));
    assert_eq!(node.select("SELECT k, c, v FROM t WHERE v = 5", Some(3)).await, matching(&model, |v| v == 5));

    let node = node.restart().await;
    for row in model.iter_mut().step_by(500) {
        row[2] = 5;
        node.load(INSERT, [*row]).await;
        tokio::task::yield_now().await;
    }
    node.settle().await;
    assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v = 5", Some(3)).await, matching(&model, |v| v == 5));
    assert!(is_built(&node.restart().await));

    node.run("DROP INDEX t_v_idx").await;
    assert!(!node.store.database.metadata().keys().any(|key| key.starts_with("index/")));
}

#[tokio::test]
async fn a_search_clears_the_entries_of_values_that_are_gone() {
    let node = Node::with(&[TABLE, "CREATE INDEX ON t (v)"]).await;
    node.load(INSERT, (0..100).map(|k| [k, 0, 1])).await;
    node.load(INSERT, (1..50).map(|k| [k, 0, 2])).await;
    node.load("DELETE FROM t WHERE k = ?", (50..100).map(|k| [k])).await;
    node.settle().await;
    for base_reads in [100, 1] {
        let before = node.store.reads.load(Relaxed);
        assert_eq!(search(&node, "SELECT k FROM t WHERE v = 1", None).await, [[Some(0)]]);
        assert_eq!(node.store.reads.load(Relaxed) - before, 1 + base_reads);
    }
    node.load(INSERT, [[70, 0, 1]]).await;
    assert_eq!(search(&node, "SELECT count(*) FROM t WHERE v = 1", None).await, [[Some(2)]]);
}

#[tokio::test]
async fn a_search_keeps_the_entries_of_rows_that_it_skips() {
    let node = Node::with(&[TABLE, "CREATE INDEX ON t (v)", "CREATE INDEX ON t (c)"]).await;
    node.load(INSERT, (0..9).map(|n| [n / 3, n % 3, 1])).await;
    node.settle().await;
    for _ in 0..2 {
        assert_eq!(search(&node, "SELECT k FROM t WHERE v = 1", Some(1)).await.len(), 9);
        assert_eq!(search(&node, "SELECT k FROM t WHERE c = 1", Some(1)).await.len(), 3);
        assert_eq!(search(&node, "SELECT k FROM t WHERE v = 1 AND k = 1 AND c > 0", Some(1)).await.len(), 2);
    }
}
