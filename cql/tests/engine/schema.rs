//! The schema: what survives a restart, what DESCRIBE recreates, and the limits that keep it in bounds.

use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::types::packed;
use terrace_cql::{ChangeTarget, Error, Options, Rows, Store};
use terrace_storage::{Change, Command};

use crate::node::{Node, rows};

const RICH: &[&str] = &[
    r#"CREATE TYPE "int" ("select" text, "a ""b""" list<int>)"#,
    r#"CREATE TYPE about (inner frozen<"int">, t tuple<int, "int">, v vector<float, 2>)"#,
    r#"CREATE TABLE "Wide" (b int, "true" text, c frozen<about>, d timeuuid, s set<int> STATIC, gone frozen<about>,
       back text, m map<text, frozen<"int">>, PRIMARY KEY ((b, "true"), c, d)) WITH CLUSTERING ORDER BY (c DESC)
       AND comment = 'it''s; /* odd */' AND crc_check_chance = 0.1234567890123456 AND caching = {'enabled': false}
       AND compaction = {'class': 'LeveledCompactionStrategy'} AND compression = {}"#,
    r#"ALTER TABLE "Wide" DROP (gone, back)"#,
    r#"ALTER TABLE "Wide" ADD back blob"#,
    r#"ALTER TABLE "Wide" RENAME d TO "order""#,
    r#"ALTER TYPE "int" ADD later date"#,
    r#"CREATE INDEX ON "Wide" (s)"#,
    "CREATE TABLE plain (k int PRIMARY KEY, v text, m map<int, int>)",
    "CREATE INDEX ON plain (entries(m))",
    "CREATE INDEX by_v ON plain (v) USING 'sai' WITH OPTIONS = {'case_sensitive': false}",
    "CREATE TABLE counts (k int PRIMARY KEY, n counter)",
    "ALTER KEYSPACE system_auth WITH replication = {'class': 'NetworkTopologyStrategy', 'replication_factor': 3}",
];

/// The last column of each row, as text.
fn last_texts(rows: &Rows) -> Vec<String> {
    let cells: Vec<_> = packed::components(&rows.cells).collect();
    let last = |row: &[Option<&[u8]>]| String::from_utf8(row.last().unwrap().unwrap().to_vec()).unwrap();
    cells.chunks(rows.columns.columns.len()).map(last).collect()
}

async fn texts(node: &Node, query: &str) -> Vec<String> {
    last_texts(&rows(node.run(query).await))
}

async fn refusal(node: &Node, statement: &str) -> Error {
    node.try_run(statement, &Options::default()).await.expect_err(statement)
}

#[tokio::test]
async fn a_restart_keeps_the_schema_its_version_and_the_host_id() {
    let node = Node::with(RICH).await;
    let (before, after) = (node.engine.schema(), node.restart().await);
    assert_eq!(after.engine.schema().current().keyspaces, before.current().keyspaces);
    assert_eq!(after.engine.schema().current().version, before.current().version);
    assert_eq!(after.engine.schema().host_id(), before.host_id());
}

#[tokio::test]
async fn storage_has_exactly_the_tables_of_the_schema_and_never_an_old_id() {
    let node = Node::with(RICH).await;
    let first = node.store.database.tables();
    assert_eq!(first.len(), 3);
    node.run("DROP INDEX by_v").await;
    assert_eq!(node.store.database.tables().len(), 3);
    node.run("DROP KEYSPACE ks").await;
    assert_eq!(node.store.database.tables(), []);
    assert!(node.store.metadata().keys().all(|key| !key.starts_with("schema/table/") && !key.ends_with("/ks")));

    let node = node.restart().await;
    node.run("CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy'}").await;
    node.run("CREATE TABLE plain (k int PRIMARY KEY)").await;
    assert!(!first.contains(&node.store.database.tables()[0]));
}

#[tokio::test]
async fn a_change_that_was_logged_but_reported_as_failed_is_not_overwritten() {
    let node = Node::with(&[]).await;
    node.store.lose_next_answer.store(true, Relaxed);
    assert!(matches!(refusal(&node, "CREATE TABLE a (k int PRIMARY KEY)").await, Error::Server(_)));
    node.run("CREATE TABLE b (k int PRIMARY KEY)").await;
    assert_eq!(texts(&node, "DESCRIBE TABLES").await, ["a", "b"]);
    assert_eq!(node.store.database.tables().len(), 2);
}

#[tokio::test]
async fn an_entry_of_a_later_format_stops_the_start_by_name() {
    let node = Node::with(&[]).await;
    let entry = Change::PutMetadata("schema/keyspace/ks".into(), b"\x02{}".to_vec());
    node.store.command(Command(vec![entry])).await.unwrap();
    let error = terrace_cql::schema::SchemaRegistry::open(&*node.store).await.err().unwrap().to_string();
    assert!(error.contains("schema/keyspace/ks") && error.contains("format 2"), "{error}");
}

#[tokio::test]
async fn describe_recreates_the_schema() {
    let original = Node::with(RICH).await;
    for query in ["DESCRIBE SCHEMA", "DESCRIBE SCHEMA WITH INTERNALS"] {
        let (statements, copy) = (texts(&original, query).await, Node::with(&["DROP KEYSPACE ks"]).await);
        for statement in statements.iter().flat_map(|row| row.split(";\n")) {
            copy.run(statement).await;
        }
        assert_eq!(texts(&copy, query).await, statements);
    }
}

#[tokio::test]
async fn describe_pages_until_the_schema_changes() {
    let node = Node::with(RICH).await;
    let page = async |state: Option<&[u8]>| {
        let options = Options { page_size: Some(2), paging_state: state, ..Options::default() };
        node.try_run("DESCRIBE TABLES", &options).await.map(rows)
    };
    let first = page(None).await.unwrap();
    let second = page(first.paging_state.as_deref()).await.unwrap();
    assert_eq!([last_texts(&first), last_texts(&second)].concat(), ["counts", "plain", "\"Wide\""]);
    assert_eq!(second.paging_state, None);
    assert!(matches!(page(Some(b"nonsense")).await, Err(Error::Protocol(_))));
    node.run("DROP TABLE counts").await;
    assert!(matches!(page(first.paging_state.as_deref()).await, Err(Error::Invalid(_))));
}

#[tokio::test]
async fn altering_a_type_announces_everything_that_uses_it() {
    let node = Node::with(RICH).await;
    let mut events = node.engine.subscribe();
    node.run(r#"ALTER TYPE "int" RENAME later TO sooner"#).await;
    let targets: Vec<_> = std::iter::from_fn(|| events.try_recv().ok()).map(|event| event.target).collect();
    let user_type = |name: &str| ChangeTarget::Type(name.into());
    assert_eq!(targets, [user_type("int"), user_type("about"), ChangeTarget::Table("Wide".into())]);
}

#[tokio::test]
async fn dropping_a_keyspace_announces_its_tables_and_types_first() {
    let node = Node::with(&[
        "CREATE KEYSPACE gone WITH replication = {'class': 'SimpleStrategy'}",
        "CREATE TYPE gone.pair (a int)",
        "CREATE TABLE gone.t (k int PRIMARY KEY)",
    ])
    .await;
    let mut events = node.engine.subscribe();
    node.run("DROP KEYSPACE gone").await;
    let targets: Vec<_> = std::iter::from_fn(|| events.try_recv().ok()).map(|event| event.target).collect();
    assert_eq!(targets, [ChangeTarget::Table("t".into()), ChangeTarget::Type("pair".into()), ChangeTarget::Keyspace]);
}

#[tokio::test]
async fn types_that_double_or_deepen_with_each_statement_are_stopped() {
    for fields in ["(a frozen<inner>, b frozen<inner>)", "(a frozen<inner>)"] {
        let node = Node::with(&["CREATE TYPE t0 (a int)"]).await;
        let create = |n: usize| format!("CREATE TYPE t{n} {}", fields.replace("inner", &format!("t{}", n - 1)));
        let mut n = 1;
        while node.try_run(&create(n), &Options::default()).await.is_ok() {
            n += 1;
            assert!(n < 40);
        }
        assert!(matches!(refusal(&node, &create(n)).await, Error::Invalid(_)));
        // Nor can they grow from the inside.
        let growth = "ALTER TYPE t0 ADD more tuple<int, int, int>";
        assert!(matches!(refusal(&node, growth).await, Error::Invalid(_)));
        node.run(&format!("CREATE TABLE t (k int PRIMARY KEY, v frozen<t{}>)", n - 1)).await;
        node.run("ALTER TABLE t DROP v").await;
        node.restart().await;
    }
}

#[tokio::test]
async fn large_types_cannot_be_multiplied_by_many_columns() {
    let node = Node::with(&[&format!("CREATE TYPE big (t tuple<int{}>)", ", int".repeat(10_000))]).await;
    let columns = |count| (0..count).map(|n| format!(", c{n} frozen<big>")).collect::<String>();
    let create = |count| format!("CREATE TABLE t (k int PRIMARY KEY{})", columns(count));
    assert!(matches!(refusal(&node, &create(7)).await, Error::Invalid(_)));
    node.run(&create(6)).await;
    assert!(matches!(refusal(&node, "ALTER TABLE t ADD more frozen<big>").await, Error::Invalid(_)));
    let growth = format!("ALTER TYPE big ADD more tuple<int{}>", ", int".repeat(1000));
    assert!(matches!(refusal(&node, &growth).await, Error::Invalid(_)));
}

#[tokio::test]
async fn the_longest_names_do_not_break_the_system_tables() {
    let (node, table) = (Node::with(&[]).await, "t".repeat(222));
    let create = |length| format!("CREATE TABLE {table} (k int PRIMARY KEY, {} int)", "c".repeat(length));
    assert!(matches!(refusal(&node, &create(65_314)).await, Error::Invalid(_)));
    node.run(&create(65_313)).await;
    assert_eq!(texts(&node, "SELECT type FROM system_schema.columns WHERE keyspace_name = 'ks'").await, ["int", "int"]);
}

#[tokio::test]
async fn the_deepest_expressions_run() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY)", "INSERT INTO t (k) VALUES (1)"]).await;
    for (open, close) in [("abs(", ")"), ("(int)", ""), ("", " + 0")] {
        let nest = |core| format!("{}{core}{}", open.repeat(62), close.repeat(62));
        let query = format!("SELECT {} FROM t WHERE k = {}", nest("k"), nest("1"));
        assert_eq!(node.select(&query, None).await, [[Some(1)]], "{open}{close}");
    }
}

#[tokio::test]
async fn only_the_latest_traces_are_kept_and_each_is_short() {
    let node = Node::with(&[]).await;
    let (traced, mut ids) = (Options { tracing: true, ..Options::default() }, Vec::new());
    let query = format!("SELECT key FROM system.local /* {} */", "é".repeat(3000));
    for _ in 0..1100 {
        ids.push(node.engine.query(&node.session, &query, &traced).await.unwrap().trace_id.unwrap());
    }
    assert_eq!(node.select("SELECT count(*) FROM system_traces.sessions", None).await, [[Some(1024)]]);
    let text = |id| format!("SELECT parameters['query'] FROM system_traces.sessions WHERE session_id = {id}");
    assert_eq!(texts(&node, &text(ids[0])).await, [""; 0]);
    let kept = texts(&node, &text(ids[1099])).await.remove(0);
    assert!(query.starts_with(&kept) && (4000..=4096).contains(&kept.len()));
    node.run("TRUNCATE system_traces.sessions").await;
    assert_eq!(node.select("SELECT count(*) FROM system_traces.sessions", None).await, [[Some(0)]]);
}

#[tokio::test]
async fn size_estimates_cover_the_ring_and_add_up() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY)"]).await;
    node.load("INSERT INTO t (k) VALUES (?)", (0..100).map(|k| [k])).await;
    node.flush();
    let from = "FROM system.size_estimates WHERE keyspace_name = 'ks'";
    assert_eq!(node.select(&format!("SELECT sum(partitions_count) {from}"), None).await, [[Some(100)]]);
    let bounds = async |column| {
        let texts = texts(&node, &format!("SELECT {column} {from}")).await;
        texts.iter().map(|token| token.parse().unwrap()).collect::<Vec<i64>>()
    };
    let mut ranges: Vec<_> = bounds("range_start").await.into_iter().zip(bounds("range_end").await).collect();
    ranges.sort_unstable();
    let end = ranges.into_iter().try_fold(i64::MIN, |at, (start, end)| (start == at && start < end).then_some(end));
    assert_eq!(end, Some(i64::MAX));
}
