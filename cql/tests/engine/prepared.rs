//! Prepared statements over changes of schema, restarts and evictions, and the path that answers them from memory.

use std::sync::Arc;

use terrace_cql::{BatchEntry, BatchKind, Error, Options, Prepared, Result, Reuse, Rows, StatementRef, Value};

use crate::node::{Node, ints, rows};

const ONE: Value<'static> = Value::Bytes(&[0, 0, 0, 1]);

async fn node() -> Node {
    let insert = "INSERT INTO t (k, c, v) VALUES (?, ?, ?)";
    let node = Node::with(&["CREATE TABLE t (k int, c int, v int, PRIMARY KEY (k, c))"]).await;
    node.load(insert, [[1, 1, 10], [1, 2, 20]]).await;
    node
}

fn prepare(node: &Node, text: &str) -> Prepared {
    node.engine.prepare(&node.session, text, None).unwrap()
}

async fn execute(node: &Node, prepared: &Prepared) -> Result<Rows> {
    let options = Options { values: &[ONE], ..Options::default() };
    Ok(rows(node.engine.execute(&node.session, &prepared.id, &options).await?.outcome))
}

#[tokio::test]
async fn an_id_depends_on_the_keyspace_only_if_the_statement_does() {
    let node = node().await;
    let id = |text, keyspace| hex::encode(node.engine.prepare(&node.session, text, keyspace).unwrap().id);
    // The MD5 of the text, after the keyspace in the second case.
    assert_eq!(id("SELECT * FROM ks.t", Some("system")), "b9623a6c99961d7b406f9c1ef308cd26");
    assert_eq!(id("SELECT * FROM t", None), "125e492ea51717990eba4738bbb59bdb");
}

#[tokio::test]
async fn a_restart_asks_for_the_statement_again_and_gives_the_same_id() {
    let node = node().await;
    let before = prepare(&node, "SELECT v FROM t WHERE k = ?");
    let node = node.restart().await;
    assert_eq!(execute(&node, &before).await.unwrap_err(), Error::Unprepared(before.id.to_vec()));
    prepare(&node, "SELECT v FROM t WHERE k = ?");
    assert_eq!(ints(&execute(&node, &before).await.unwrap()), [[Some(10)], [Some(20)]]);
}

#[tokio::test]
async fn only_a_statement_whose_shape_has_changed_must_be_prepared_again() {
    let node = node().await;
    let (all, some) = (prepare(&node, "SELECT * FROM t WHERE k = ?"), prepare(&node, "SELECT v FROM t WHERE k = ?"));
    assert_eq!(all.result.reuse, Reuse::Always);
    node.run("ALTER TABLE t ADD a int").await;
    assert_eq!(execute(&node, &some).await.unwrap().count, 2);
    assert!(matches!(execute(&node, &all).await, Err(Error::Unprepared(_))));

    let again = prepare(&node, "SELECT * FROM t WHERE k = ?");
    assert_eq!(again.id, all.id);
    assert_ne!(again.result.id, all.result.id);
    let result = execute(&node, &all).await.unwrap();
    assert_eq!(ints(&result)[0], [Some(1), Some(1), None, Some(10)]);
    assert_eq!(result.columns.reuse, Reuse::ById);
}

#[tokio::test]
async fn a_statement_follows_its_table_being_dropped_and_created_again() {
    let node = node().await;
    let all = prepare(&node, "SELECT * FROM t WHERE k = ?");
    node.run("DROP TABLE t").await;
    assert!(matches!(execute(&node, &all).await, Err(Error::Unprepared(_))));
    node.run("CREATE TABLE t (k int, c int, v int, PRIMARY KEY (k, c))").await;
    assert_eq!(execute(&node, &all).await.unwrap().count, 0);

    node.run("DROP TABLE t").await;
    node.run("CREATE TABLE t (k int PRIMARY KEY)").await;
    assert_eq!(prepare(&node, "SELECT * FROM t WHERE k = ?").result.reuse, Reuse::ById);
}

#[tokio::test]
async fn a_statement_in_use_outlives_a_flood_of_others() {
    let node = node().await;
    let (used, idle) = (prepare(&node, "SELECT v FROM t WHERE k = ?"), prepare(&node, "SELECT c FROM t WHERE k = ?"));
    let padding = " ".repeat(100_000);
    for n in 0..100 {
        prepare(&node, &format!("SELECT v FROM t WHERE k = {n}{padding}"));
        assert_eq!(execute(&node, &used).await.unwrap().count, 2);
    }
    assert!(matches!(execute(&node, &idle).await, Err(Error::Unprepared(_))));
    assert!(node.engine.prepared_statements().len() < 50);
}

#[tokio::test]
async fn the_cached_path_answers_like_the_other_or_leaves_the_buffer_alone() {
    let node = node().await;
    let prepared = prepare(&node, "SELECT c, v FROM t WHERE k = ? ORDER BY c DESC");
    let cached = |options: Options<'_>| {
        let mut out = b"before".to_vec();
        let count =
            node.engine.execute_cached(&node.session, &prepared.id, &options, &mut out, |_, out| out.push(b'+'));
        (count, out)
    };
    let options = Options { values: &[ONE], page_size: Some(100), ..Options::default() };
    let answer = (Some(2), [&b"before+"[..], &execute(&node, &prepared).await.unwrap().cells].concat());
    let declined = (None, b"before".to_vec());
    assert_eq!(cached(options), answer);
    assert_eq!(cached(Options { page_size: Some(1), ..options }), declined);
    assert_eq!(cached(Options { values: &[Value::Null], ..options }), declined);
    assert_eq!(cached(Options { values: &[], ..options }), declined);

    node.flush();
    execute(&node, &prepared).await.unwrap();
    assert_eq!(cached(options), answer);
    node.run("ALTER TABLE t DROP v").await;
    assert_eq!(cached(options), declined);
}

#[tokio::test]
async fn named_values_go_to_every_marker_of_their_name() {
    let node = node().await;
    let text = "SELECT v FROM t WHERE k = :n AND c >= :n LIMIT ?";
    let options = Options { values: &[ONE, Value::Null, ONE], names: &["[limit]", "spare", "n"], ..Options::default() };
    assert_eq!(ints(&rows(node.try_run(text, &options).await.unwrap())), [[Some(10)]]);
    let missing = Options { values: &[ONE], names: &["n"], ..options };
    assert!(matches!(node.try_run(text, &missing).await, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn later_writes_win_although_the_clock_stands_still() {
    let node = node().await;
    node.load("UPDATE t SET v = ? WHERE k = 2 AND c = 0", [[9], [5], [1]]).await;
    assert_eq!(node.select("SELECT v FROM t WHERE k = 2", None).await, [[Some(1)]]);
}

#[tokio::test]
async fn a_condition_builds_the_columns_of_its_results_once_for_each_schema() {
    let node = node().await;
    let names = |rows: &Rows| rows.columns.columns.iter().map(|it| it.name.to_string()).collect::<Vec<_>>();
    let applies = prepare(&node, "UPDATE t SET v = 10 WHERE k = ? AND c = 1 IF v = 10");
    let fails = prepare(&node, "UPDATE t SET v = 0 WHERE k = ? AND c = 1 IF v = 11");
    let insert = prepare(&node, "INSERT INTO t (k, c) VALUES (?, 1) IF NOT EXISTS");
    for (prepared, expected) in
        [(&applies, &["[applied]"][..]), (&fails, &["[applied]", "v"]), (&insert, &["[applied]", "k", "c", "v"])]
    {
        let (first, second) = (execute(&node, prepared).await.unwrap(), execute(&node, prepared).await.unwrap());
        assert_eq!(names(&first), expected);
        assert!(Arc::ptr_eq(&first.columns, &second.columns));
    }

    // In a batch, the same statement shows the primary key too.
    let entries = [BatchEntry { statement: StatementRef::Prepared(&fails.id), values: &[ONE] }];
    let response = node.engine.batch(&node.session, BatchKind::Logged, &entries, &Options::default()).await.unwrap();
    assert_eq!(names(&rows(response.outcome)), ["[applied]", "k", "c", "v"]);

    node.run("ALTER TABLE t ADD w int").await;
    assert_eq!(names(&execute(&node, &insert).await.unwrap()), ["[applied]", "k", "c", "v", "w"]);
}
