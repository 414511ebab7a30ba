//! What concerns one table costs the same however many there are.

use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::access::LoginOptions;
use terrace_cql::types::packed;
use terrace_cql::{Options, Session};

use crate::allocations::allocations;
use crate::node::{Node, rows};

const FEW: usize = 100;
const MANY: usize = 1000;

/// A session of a role that may create tables, and so is granted each.
async fn with_creator() -> (Node, Session) {
    let mut node = Node::with(&[]).await;
    let options = LoginOptions { superuser_password: Some("root".into()), reset_superuser: false, hash_cost: 4 };
    node.engine.require_logins(options).await.unwrap();
    node.session.login = node.engine.log_in("cassandra", b"root").await;
    node.run("CREATE ROLE creator WITH PASSWORD = 'secret' AND LOGIN = true").await;
    node.run("GRANT CREATE ON KEYSPACE ks TO creator").await;
    let session = Session { login: node.engine.log_in("creator", b"secret").await, ..node.session.clone() };
    (node, session)
}

/// All pages of a result, each row with its cells as text.
async fn texts(node: &Node, query: &str, page_size: Option<i32>) -> Vec<Vec<String>> {
    let (mut all, mut state) = (Vec::new(), None);
    loop {
        let options = Options { page_size, paging_state: state.as_deref(), ..Options::default() };
        let page = rows(node.try_run(query, &options).await.unwrap());
        let text = |cell: Option<&[u8]>| String::from_utf8_lossy(cell.unwrap_or_default()).into_owned();
        let cells: Vec<_> = packed::components(&page.cells).map(text).collect();
        all.extend(cells.chunks(page.columns.columns.len()).map(<[_]>::to_vec));
        state = page.paging_state;
        if state.is_none() {
            return all;
        }
    }
}

#[tokio::test]
async fn a_change_or_a_refresh_of_one_table_does_not_grow_with_the_others() {
    let (node, session) = with_creator().await;
    let run = async |text: &str| node.engine.query(&session, text, &Options::default()).await.expect(text);
    let refresh =
        |table| format!("SELECT * FROM system_schema.{table} WHERE keyspace_name = 'ks' AND table_name = 't5'");
    let mut statements = Vec::from(["tables", "columns", "indexes", "dropped_columns", "triggers"].map(refresh));
    statements.extend(
        [
            "SELECT * FROM system_schema.types WHERE keyspace_name = 'ks'",
            "SELECT schema_version FROM system.local",
            "CREATE TABLE one (k int PRIMARY KEY, v int)",
            "CREATE TABLE IF NOT EXISTS one (k int PRIMARY KEY)",
            "ALTER TABLE one ADD w int",
            "ALTER TABLE one WITH compaction = {'class': 'LeveledCompactionStrategy'}",
            "DROP TABLE one",
        ]
        .map(String::from),
    );
    let mut costs = Vec::new();
    for tables in [0..FEW, FEW..MANY] {
        for n in tables {
            run(&format!("CREATE TABLE t{n} (k int PRIMARY KEY, v int)")).await;
            if n % 4 == 1 {
                run(&format!("CREATE INDEX ON t{n} (v)")).await;
            }
        }
        node.settle().await;
        run("ALTER TABLE t5 WITH comment = 'refreshed'").await;
        let id = node.engine.prepare(&session, "SELECT v FROM t0 WHERE k = 0", None).unwrap().id;
        let read = async || node.engine.execute(&session, &id, &Options::default()).await.unwrap();
        let mut cost = Vec::new();
        for statement in &statements {
            let logged = node.store.command_bytes.load(Relaxed);
            let work = allocations(run(statement)).await + allocations(read()).await;
            cost.push([work, node.store.command_bytes.load(Relaxed) - logged]);
        }
        costs.push(cost);
    }
    for ((statement, few), many) in statements.iter().zip(&costs[0]).zip(&costs[1]) {
        println!("{few:?} {many:?} {statement}");
        assert!(many[0] < few[0] + 40 && many[1] < few[1] + 20, "{statement}: {few:?} and then {many:?}");
    }

    let all_columns =
        async |page_size| allocations(texts(&node, "SELECT * FROM system_schema.columns", page_size)).await;
    let (at_once, in_pages) = (all_columns(None).await, all_columns(Some(50)).await);
    println!("{at_once} {in_pages}");
    assert!(in_pages < at_once * 3 / 2, "{at_once} and then {in_pages}");
}

#[tokio::test]
async fn a_statement_is_planned_again_only_if_its_own_table_or_a_keyspace_has_changed() {
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY)", "CREATE TABLE other (k int PRIMARY KEY)"]).await;
    let id = node.engine.prepare(&node.session, "SELECT k FROM t WHERE k = 0", None).unwrap().id;
    let columns =
        async || rows(node.engine.execute(&node.session, &id, &Options::default()).await.unwrap().outcome).columns;
    for (change, is_kept) in
        [("ALTER TABLE other ADD v int", true), ("ALTER TABLE t ADD v int", false), ("CREATE TYPE u (f int)", false)]
    {
        let before = columns().await;
        node.run(change).await;
        assert_eq!(std::sync::Arc::ptr_eq(&before, &columns().await), is_kept, "{change}");
    }
}

/// Statements that fail or change nothing leave their drafts to later ones, and a held snapshot forces a copy.
#[tokio::test]
async fn the_schema_in_memory_is_the_stored_one_after_any_statements() {
    let (node, mut rng, mut held) = (Node::with(&[]).await, fastrand::Rng::with_seed(1), Vec::new());
    for step in 0..400 {
        let (t, n) = (format!("t{}", rng.u8(..5)), rng.u8(..3));
        let statement = match rng.u8(..if step % 50 == 0 { 12 } else { 11 }) {
            0 | 1 => format!("CREATE TABLE IF NOT EXISTS {t} (k int PRIMARY KEY, v int)"),
            2 => format!("DROP TABLE {t}"),
            3 => format!("ALTER TABLE {t} ADD c{n} frozen<u{n}>"),
            4 => format!("ALTER TABLE {t} WITH comment = '{n}'"),
            5 => format!("CREATE INDEX i{n} ON {t} (v)"),
            6 => format!("DROP INDEX i{n}"),
            7 => format!("CREATE TYPE u{n} (f int)"),
            8 => format!("ALTER TYPE u{n} ADD f{} int", rng.u8(..9)),
            9 => format!("DROP TYPE u{n}"),
            10 => "CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy'}".into(),
            _ => "DROP KEYSPACE ks".into(),
        };
        let _ = node.try_run(&statement, &Options::default()).await;
        let current = node.engine.schema().current();
        if step % 5 == 0 {
            let stored = terrace_cql::schema::SchemaRegistry::open(&*node.store).await.unwrap().current();
            assert!(stored.keyspaces == current.keyspaces, "step {step}: {statement}");
        }
        if rng.u8(..10) == 0 {
            held.push((current.keyspaces.get("ks").map(|it| (**it).clone()), current));
        }
    }
    assert!(held.iter().all(|(copy, schema)| copy.as_ref() == schema.keyspaces.get("ks").map(|it| &**it)));
}

#[tokio::test]
async fn the_grants_on_many_tables_survive_a_restart_and_go_with_their_table_or_role() {
    let (node, session) = with_creator().await;
    for n in 0..FEW {
        node.engine
            .query(&session, &format!("CREATE TABLE t{n} (k int PRIMARY KEY)"), &Options::default())
            .await
            .unwrap();
    }
    node.run("REVOKE SELECT ON t3 FROM creator").await;
    node.run("ALTER ROLE creator WITH PASSWORD = 'another'").await;
    node.run("DROP TABLE t4").await;
    node.run("CREATE TABLE t4 (k int PRIMARY KEY)").await;
    for (table, is_allowed) in [("t2", true), ("t3", false), ("t4", false), ("t99", true)] {
        let result = node.engine.query(&session, &format!("SELECT * FROM {table}"), &Options::default()).await;
        assert_eq!(result.is_ok(), is_allowed, "{table}");
    }
    let query = "SELECT resource, permissions FROM system_auth.role_permissions WHERE role = 'creator'";
    let grants = texts(&node, query, None).await;
    assert_eq!(grants.len(), 1 + FEW - 1);
    assert_eq!(texts(&node.restart().await, query, None).await, grants);
    node.run("DROP ROLE creator").await;
    assert!(!node.store.database.metadata().keys().any(|key| key.ends_with("/creator")));
}

#[tokio::test]
async fn the_rows_of_some_tables_are_those_of_a_whole_read() {
    let node = Node::with(&[]).await;
    let names = ["A", "_", "a", "a0", "a_", "aa", "b", "z"];
    for name in names {
        node.run(&format!(r#"CREATE TABLE "{name}" (k int PRIMARY KEY, v int)"#)).await;
    }
    let all: Vec<_> =
        names.iter().flat_map(|name| ["k", "v"].map(|column| vec![name.to_string(), column.into()])).collect();
    let check = async |clause: String, keep: &dyn Fn(&str, &str) -> bool| {
        let mut expected: Vec<_> = all.iter().filter(|row| keep(&row[0], &row[1])).cloned().collect();
        for order in ["ASC", "DESC"] {
            let query = format!(
                "SELECT table_name, column_name FROM system_schema.columns WHERE keyspace_name = 'ks' AND {clause} \
                 ORDER BY table_name {order}"
            );
            for page_size in [None, Some(1), Some(3)] {
                assert_eq!(texts(&node, &query, page_size).await, expected, "{query}");
            }
            expected.reverse();
        }
    };
    for at in ["", "\0", "\u{1}", "A", "a", "a\0", "a\u{1}", "a ", "a1", "aé", "a\u{7f}", "z", "zz", "é"] {
        check(format!("table_name = '{at}'"), &|table, _| table == at).await;
        check(format!("table_name > '{at}'"), &|table, _| table > at).await;
        check(format!("table_name >= '{at}'"), &|table, _| table >= at).await;
        check(format!("table_name < '{at}'"), &|table, _| table < at).await;
        check(format!("table_name <= '{at}'"), &|table, _| table <= at).await;
        check(format!("table_name IN ('b', '{at}') AND column_name = 'v'"), &|t, c| ["b", at].contains(&t) && c == "v")
            .await;
        check(format!("(table_name, column_name) > ('{at}', 'k')"), &|table, column| (table, column) > (at, "k")).await;
    }
}
