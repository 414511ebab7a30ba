//! Compiled writes, groups of writes and peeks give what the general paths give.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use terrace_cql::{BatchEntry, BatchKind, Consistency, Options, StatementRef, Value, WriteGroups};
use terrace_storage::{Database, Env, MemoryFs};

use crate::allocations::allocations;
use crate::node::{Node, rows};

const TABLE: &str = "CREATE TABLE t (k int, j text, c decimal, z text, a int, s frozen<set<int>>, l list<int>, \
                     PRIMARY KEY ((k, j), c)) WITH default_time_to_live = 100";

fn prepare(node: &Node, text: &str) -> [u8; 16] {
    node.engine.prepare(&node.session, text, None).unwrap_or_else(|error| panic!("{text}: {error}")).id
}

/// A value for a marker: mostly a valid one.
fn value(rng: &mut Rng, name: &str) -> Value<'static> {
    let valid: &[&[u8]] = match name {
        "j" | "z" => &[b"", b"text", "é".as_bytes()],
        // 1.0 and 1.00 name one row.
        "c" => &[&[0, 0, 0, 1, 10], &[0, 0, 0, 2, 100], &[0, 0, 0, 0, 7]],
        "s" => &[&[0; 4], &[0, 0, 0, 2, 0, 0, 0, 4, 0, 0, 0, 9, 0, 0, 0, 4, 0, 0, 0, 1]],
        "[timestamp]" => {
            &[&[0, 0, 0, 0, 0, 0, 0, 5], &[0xFF; 8], &[0x80, 0, 0, 0, 0, 0, 0, 0], &[0, 6, 0, 0, 0, 0, 0, 0]]
        }
        _ => &[&[0; 4], &[0, 0, 0, 1], &[0, 0, 1, 0], &[0, 0, 2, 0], &[0xFF; 4]],
    };
    match rng.u8(..40) {
        0 => Value::Bytes(&[0xFF; 3]),
        1..3 => Value::Null,
        3..5 => Value::Unset,
        _ => Value::Bytes(valid[rng.usize(..valid.len())]),
    }
}

/// Converting a key to a blob and back changes nothing, except that the statement is not compiled.
#[tokio::test]
async fn a_compiled_write_makes_the_mutation_or_the_error_of_the_general_path() {
    let (node, rng) = (Node::with(&[TABLE]).await, &mut Rng::with_seed(1));
    let key = "WHERE k = {k} AND j = ? AND c = ?";
    let statements = [
        "INSERT INTO t (k, j, c, z, a, s) VALUES ({k}, ?, ?, ?, ?, ?)".to_owned(),
        "INSERT INTO t (k, j, c) VALUES ({k}, 'j', ?) USING TTL ? AND TIMESTAMP ?".to_owned(),
        format!("UPDATE t USING TTL ? SET z = ?, a = null, s = ? {key}"),
        format!("UPDATE t USING TIMESTAMP ? SET a = ? {key}"),
        format!("DELETE z, a FROM t {key}"),
        format!("BEGIN BATCH UPDATE t SET a = ? {key}; UPDATE t USING TIMESTAMP ? SET z = ? {key} APPLY BATCH"),
    ];
    for text in statements {
        let general = text.replace("{k}", "blob_as_int(int_as_blob(:k))");
        let (compiled, general) = (text.replace("{k}", ":k"), prepare(&node, &general));
        let compiled = node.engine.prepare(&node.session, &compiled, None).unwrap();
        let (mut written, mut saved) = (0, 0);
        for _ in 0..400 {
            let mut values: Vec<_> = compiled.variables.iter().map(|marker| value(rng, &marker.name)).collect();
            for (value, _) in values.iter_mut().zip(&*compiled.variables).filter(|(_, marker)| &*marker.name == "k") {
                *value = Value::Bytes([&[0, 0, 0, 1], &[0, 0, 0, 2]][rng.usize(..2)]);
            }
            let options = Options { values: &values, timestamp: Some(77), ..Options::default() };
            let mut outcomes = Vec::new();
            for id in [compiled.id, general] {
                let mut result = Ok(());
                let run = async { result = node.engine.execute(&node.session, &id, &options).await.map(drop) };
                let count = allocations(run).await;
                outcomes.push((result.map(|()| node.store.last_write.lock().unwrap().clone()), count));
            }
            assert_eq!(outcomes[0].0, outcomes[1].0, "{text} with {values:?}");
            written += usize::from(outcomes[0].0.is_ok());
            saved += usize::from(outcomes[0].0.is_ok() && outcomes[0].1 + 4 < outcomes[1].1);
        }
        assert!(written > 50 && saved > written / 2, "{text}: {written} were written, {saved} with less work");
    }
}

#[tokio::test]
async fn writes_share_a_group_only_with_those_of_their_table_level_and_kind() {
    let tables = ["a", "b"].map(|name| format!("CREATE TABLE {name} (k int PRIMARY KEY, v int, l list<int>)"));
    let node = Node::with(&[&tables[0], &tables[1]]).await;
    let (mut groups, engine, session) = (WriteGroups::<Vec<i32>>::default(), &node.engine, &node.session);
    let statements = [
        ("INSERT INTO a (k, v) VALUES (?, 1)", Consistency::One),
        ("INSERT INTO b (k, v) VALUES (?, 1)", Consistency::One),
        ("UPDATE a SET l = l + [1], v = 2 WHERE k = ?", Consistency::One),
        ("INSERT INTO a (k, v) VALUES (?, 3)", Consistency::Quorum),
        ("BEGIN BATCH INSERT INTO a (k, v) VALUES (?, 4) APPLY BATCH", Consistency::One),
        ("BEGIN BATCH INSERT INTO a (k, v) VALUES (?, 5); DELETE FROM b WHERE k = 9 APPLY BATCH", Consistency::One),
        ("INSERT INTO a (k, v) VALUES (?, 6) IF NOT EXISTS", Consistency::One),
        ("UPDATE a SET l[0] = 7 WHERE k = ?", Consistency::One),
        ("INSERT INTO a (k, v) VALUES (?, 8)", Consistency::Serial),
        ("SELECT * FROM a WHERE k = ?", Consistency::One),
    ];
    for (key, (text, consistency)) in (0_i32..).zip(statements) {
        let options = Options { values: &[Value::Bytes(&key.to_be_bytes())], consistency, ..Options::default() };
        let joined = engine.execute_in_group(&mut groups, session, &prepare(&node, text), &options);
        joined.into_iter().for_each(|(members, _)| members.push(key));
    }
    let (id, key) = (prepare(&node, statements[0].0), [Value::Bytes(&[0, 0, 0, 10])]);
    let entries = [BatchEntry { statement: StatementRef::Prepared(&id), values: &key }];
    engine.batch_in_group(&mut groups, session, (BatchKind::Logged, &entries), &Options::default()).unwrap().0.push(10);
    let null = Options { values: &[Value::Null], ..Options::default() };
    assert!(engine.execute_in_group(&mut groups, session, &id, &null).is_none());

    assert_eq!(node.store.writes_left.load(Relaxed), usize::MAX);
    let (groups, members): (Vec<_>, Vec<_>) = groups.take().into_iter().unzip();
    assert_eq!(members, [&[0, 2][..], &[1], &[3], &[4, 10], &[5]]);
    for group in groups {
        engine.commit(group).await.unwrap();
    }
    let mut found = node.select("SELECT k, v FROM a", None).await;
    found.sort();
    assert_eq!(found, [[0, 1], [2, 2], [3, 3], [4, 4], [5, 5], [10, 1]].map(|row| row.map(Some)));
}

fn query(rng: &mut Rng) -> String {
    let (k, a, b, limit) = (rng.u8(..7), rng.u16(..400), rng.u16(..400), [1, 3, 10, 200][rng.usize(..4)]);
    let order = ["", "ORDER BY c ASC", "ORDER BY c DESC"][rng.usize(..3)];
    match rng.u8(..11) {
        0 => format!("SELECT * FROM t WHERE k = {k} {order}"),
        1 | 2 => format!("SELECT * FROM t WHERE k = {k} {order} LIMIT {limit}"),
        3 => format!("SELECT * FROM t WHERE k = {k} AND c > {a} AND c <= {b} {order} LIMIT {limit}"),
        4 => format!("SELECT * FROM t WHERE k = {k} AND c = {a}"),
        5 => format!("SELECT * FROM t WHERE k = {k} AND c IN ({a}, {b}) {order} PER PARTITION LIMIT {limit}"),
        6 => format!("SELECT * FROM t WHERE k = {k} AND v > {a} {order} LIMIT {limit} ALLOW FILTERING"),
        7 => format!("SELECT count(*), max(c) FROM t WHERE k = {k} AND c < {a} LIMIT {limit}"),
        8 => format!("SELECT DISTINCT k FROM t WHERE token(k) > token({k}) LIMIT {limit}"),
        9 => format!("SELECT * FROM t WHERE token(k) <= token({k}) PER PARTITION LIMIT 2 LIMIT {limit}"),
        _ => format!("SELECT * FROM t WHERE token(k) >= token({k}) LIMIT {limit}"),
    }
}

#[tokio::test]
async fn a_peek_gives_the_rows_that_a_read_gives_or_gives_up() {
    let shapes = [
        ", PRIMARY KEY (k, c))",
        ", PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC)",
        ", PRIMARY KEY (k, c)) WITH caching = {'enabled': 'false'}",
        ", s int STATIC, PRIMARY KEY (k, c))",
    ];
    for (seed, shape) in (0..).zip(shapes) {
        let (fs, options) = (MemoryFs::default(), terrace_storage::Options::new("data"));
        fs.set_page_cache(100);
        let options = terrace_storage::Options { background: false, ssd_cache_size: 0, ..options };
        let database = Database::open(options, Env { fs: Arc::new(fs), ..Env::in_memory() }).unwrap();
        let node = Node::on(database, &[&format!("CREATE TABLE t (k int, c int, v int {shape}")]).await;
        let (rng, mut peeked) = (&mut Rng::with_seed(seed), 0);
        for _ in 0..500 {
            let (k, c) = (rng.i32(..).rem_euclid(6), rng.i32(0..400));
            match rng.u8(..100) {
                0..3 => node.flush(),
                3..6 => drop(node.run(&format!("DELETE FROM t WHERE k = {k} AND c >= {c} AND c < {}", c + 30)).await),
                6..16 => drop(node.run(&format!("DELETE FROM t WHERE k = {k} AND c = {c}")).await),
                16 => drop(node.run(&format!("DELETE FROM t WHERE k = {k}")).await),
                17 if seed == 3 => drop(node.run(&format!("UPDATE t SET s = {c} WHERE k = {k}")).await),
                _ => {
                    node.load("INSERT INTO t (k, c, v) VALUES (?, ?, ?)", (c..c + 1 + 4 * k).map(|it| [k, it, c])).await
                }
            }
            let (text, mut cells) = (query(rng), Vec::new());
            let (id, page_size) = (prepare(&node, &text), [None, Some(10), Some(5_000)][rng.usize(..3)]);
            let options = Options { page_size, ..Options::default() };
            let count = node.engine.execute_cached(&node.session, &id, &options, &mut cells, |_, _| ());
            let right = rows(node.engine.execute(&node.session, &id, &options).await.unwrap().outcome);
            if let Some(count) = count {
                assert_eq!((count, cells, None), (right.count, right.cells, right.paging_state), "{text}{shape}");
                peeked += 1;
            }
        }
        assert!(peeked > 120, "{shape}: {peeked}");
    }
}
