//! Requests that ask for too much, or for what makes no sense.

use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::{Consistency, Engine, Error, Limits, NodeInfo, Options, Value};

use crate::node::{Node, ints, rows};

const TABLE: &str = "CREATE TABLE t (a int, b int, c int, d int, v blob, PRIMARY KEY ((a, b), c, d))";

#[tokio::test]
async fn in_lists_may_not_multiply_without_bound() {
    let node = Node::with(&[TABLE]).await;
    let list = (0..400).map(|n| n.to_string()).collect::<Vec<_>>().join(", ");
    for text in [
        format!("SELECT * FROM t WHERE a IN ({list}) AND b IN ({list})"),
        format!("SELECT * FROM t WHERE a = 1 AND b = 1 AND c IN ({list}) AND d IN ({list})"),
        format!("DELETE FROM t WHERE a IN ({list}) AND b IN ({list})"),
    ] {
        let error = node.try_run(&text, &Options::default()).await.unwrap_err();
        assert!(matches!(&error, Error::Invalid(message) if message.contains("100000")), "{error}");
    }
}

#[tokio::test]
async fn a_long_read_times_out() {
    let node = Node::with(&[TABLE]).await;
    node.load("INSERT INTO t (a, b, c, d) VALUES (?, 0, 0, 0)", (0..3000).map(|a| [a])).await;
    node.store.tick.store(40_000_000, Relaxed);
    let result = node.try_run("SELECT count(*) FROM t", &Options::default()).await;
    assert!(matches!(result, Err(Error::ReadTimeout(_))), "{result:?}");
}

#[tokio::test]
async fn large_rows_shorten_pages_and_fail_a_result_that_is_not_paged() {
    let node = Node::with(&[TABLE]).await;
    let insert = format!("INSERT INTO t (a, b, c, d, v) VALUES (0, 0, ?, 0, text_as_blob('{}'))", "x".repeat(1 << 20));
    node.load(&insert, (0..20).map(|c| [c])).await;
    let page =
        rows(node.try_run("SELECT v FROM t", &Options { page_size: Some(100), ..Options::default() }).await.unwrap());
    assert_eq!((page.count, page.paging_state.is_some()), (16, true));
    // The page holds a part of the budget for results, and the next reads wait for all of that budget.
    drop(page);
    let many = vec!["v"; 50_000].join(", ");
    for selection in ["v, v, v, v, v, v, v".to_owned(), format!("[{many}]"), format!("count(*), {many}"), many] {
        let error = node.try_run(&format!("SELECT {selection} FROM t"), &Options::default()).await.unwrap_err();
        assert!(matches!(&error, Error::Invalid(message) if message.contains(" MiB")), "{error}");
    }
}

#[tokio::test]
async fn no_change_to_a_paging_state_reveals_a_row_outside_the_query() {
    let node = Node::with(&[TABLE]).await;
    node.load("INSERT INTO t (a, b, c, d) VALUES (?, 0, ?, 0)", (0..12).map(|n| [n / 4, n % 4])).await;
    for text in [
        "SELECT a, c FROM t WHERE a = 1 AND b = 0 AND c > 1",
        "SELECT a, c FROM t WHERE a = 1 AND c > 1 ALLOW FILTERING",
    ] {
        let options = Options { page_size: Some(1), ..Options::default() };
        let state = rows(node.try_run(text, &options).await.unwrap()).paging_state.unwrap();
        // Four bytes make a count as large as it can be.
        let changes = [(0, 1), (1, 1), (2, 1), (0x7F, 1), (0xFF, 1), (0xFF, 4)];
        for (at, (byte, width)) in (0..state.len()).flat_map(|at| changes.map(|change| (at, change))) {
            let mut changed = state.clone();
            changed[at..state.len().min(at + width)].fill(byte);
            match node.try_run(text, &Options { paging_state: Some(&changed), ..options }).await {
                Ok(outcome) => assert!(ints(&rows(outcome)).iter().all(|row| row[0] == Some(1) && row[1] > Some(1))),
                Err(error) => assert!(matches!(error, Error::Protocol(_)), "{error}"),
            }
        }
    }
}

#[tokio::test]
async fn consistency_levels_must_suit_the_statement() {
    let node =
        Node::with(&["CREATE TABLE t (k int PRIMARY KEY)", "CREATE TABLE n (k int PRIMARY KEY, n counter)"]).await;
    for (text, consistency, serial_consistency, is_accepted) in [
        ("SELECT * FROM t", Consistency::Any, None, false),
        ("SELECT * FROM t WHERE k = 1", Consistency::Serial, None, true),
        ("INSERT INTO t (k) VALUES (1)", Consistency::Any, None, true),
        ("INSERT INTO t (k) VALUES (1)", Consistency::LocalSerial, None, false),
        ("INSERT INTO t (k) VALUES (1) IF NOT EXISTS", Consistency::Quorum, Some(Consistency::LocalSerial), true),
        ("INSERT INTO t (k) VALUES (1) IF NOT EXISTS", Consistency::Quorum, Some(Consistency::Quorum), false),
        ("UPDATE n SET n = n + 1 WHERE k = 1", Consistency::Any, None, false),
    ] {
        let result = node.try_run(text, &Options { consistency, serial_consistency, ..Options::default() }).await;
        assert_eq!(result.err().map(|error| error.code()), (!is_accepted).then_some(0x2200), "{text}");
    }
}

#[tokio::test]
async fn large_mutations_share_a_budget_while_they_wait() {
    let node = Node::with(&[TABLE]).await;
    let limits = Limits { mutations_size: 100_000, ..Limits::default() };
    let engine = Engine::open_within(node.store.clone(), NodeInfo::default(), limits).await.unwrap();
    node.store.write_lag.store(1, Relaxed);
    let text = format!("UPDATE t SET v = 0x{} WHERE a IN (1, 2, 3) AND b = 0 AND c = 0 AND d = 0", "00".repeat(30_000));
    let options = Options::default();
    let write = || engine.query(&node.session, &text, &options);
    assert!(matches!(tokio::join!(write(), write()), (Ok(_), Err(Error::Overloaded(_)))));
    write().await.unwrap();
}

/// Each value is 16 MiB, and so within the limit by itself.
#[tokio::test]
async fn computed_values_that_are_held_together_share_a_limit() {
    let node = Node::with(&["CREATE TABLE t (k text PRIMARY KEY, v text, s set<text>)"]).await;
    let large = "x".repeat(16 << 20);
    let (list, tests) = (["blob_as_text(?)"; 5].join(", "), ["s CONTAINS blob_as_text(?)"; 5].join(" AND "));
    let options = Options { values: &[Value::Bytes(large.as_bytes()); 5], ..Options::default() };
    for text in [
        format!("SELECT * FROM t WHERE k IN ({list})"),
        format!("SELECT * FROM t WHERE v IN ({list}) ALLOW FILTERING"),
        format!("SELECT * FROM t WHERE {tests} ALLOW FILTERING"),
        format!("DELETE FROM t WHERE k = 'k' IF v IN ({list})"),
        format!("DELETE FROM t WHERE k = 'k' IF {tests}"),
    ] {
        let result = node.try_run(&text, &options).await;
        assert!(matches!(&result, Err(Error::Invalid(message)) if message.contains("value of over 64 MiB")), "{text}");
    }
}

#[tokio::test]
async fn types_that_would_take_gigabytes_to_describe_are_refused() {
    let wide = format!("CREATE TABLE t (k frozen<tuple<{}>> PRIMARY KEY)", ["int"; 16_000].join(", "));
    let node = Node::with(&[&wide, &format!("CREATE TYPE named ({} int)", "n".repeat(60_000))]).await;
    for text in [
        format!("SELECT {} FROM t", ["k"; 20].join(", ")),
        format!("DELETE FROM t WHERE k IN ({})", ["?"; 20].join(", ")),
        format!("CREATE TABLE u (k int PRIMARY KEY, v tuple<{}>)", ["named"; 20].join(", ")),
    ] {
        let result = node.try_run(&text, &Options::default()).await;
        assert!(matches!(&result, Err(Error::Invalid(message)) if message.contains(" parts")), "{result:?}");
    }
    node.run("SELECT k, k FROM t").await;
}
