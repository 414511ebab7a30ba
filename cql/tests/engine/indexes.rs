//! Indexes against a model: while they are built, with stale parts, in combination, and for `LIKE`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use terrace_storage::Token;

use crate::node::{Ints, Node};

const TABLE: &str = "CREATE TABLE t (k int, c int, v int, w int, PRIMARY KEY (k, c)) WITH gc_grace_seconds = 0";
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
    schema.keyspaces["ks"].tables["t"].indexes.iter().all(|index| node.engine.is_index_built(index))
}

/// The rows of a query that must not scan the table.
async fn search(node: &Node, query: &str, page_size: Option<i32>) -> Vec<Ints> {
    let scans = node.store.scans.load(Relaxed);
    let rows = node.select(query, page_size).await;
    assert_eq!(node.store.scans.load(Relaxed), scans, "{query}");
    rows
}

#[tokio::test]
async fn a_range_of_many_rows_comes_in_token_order() {
    let (node, model) = (Node::with(&[TABLE, "CREATE INDEX ON t (v) USING 'sai'"]).await, model(21_000));
    node.load(INSERT, model.clone()).await;
    for _ in ["memtable", "SSTable"] {
        assert!(
            search(&node, "SELECT k, c, v FROM t WHERE v >= 10", Some(5000)).await == matching(&model, |v| v >= 10)
        );
        let first = &matching(&model, |v| v >= 10)[..5];
        assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v >= 10 LIMIT 5", None).await, first);
        let narrow = matching(&model, |v| v > 3 && v <= 9);
        assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v > 3 AND v <= 9", Some(7)).await, narrow);
        assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v = 5", Some(1)).await, matching(&model, |v| v == 5));
        node.flush();
    }
}

#[tokio::test]
async fn a_new_index_answers_rightly_before_it_is_built() {
    let (node, mut model) = (Node::with(&[TABLE]).await, model(8000));
    node.load(INSERT, model[..6000].to_vec()).await;
    node.flush();
    node.load(INSERT, model[6000..].to_vec()).await;
    node.run("CREATE INDEX ON t (v)").await;
    assert!(!is_built(&node));
    for row in model.iter_mut().step_by(500) {
        row[2] = 5;
        node.load(INSERT, [*row]).await;
    }
    assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v = 5", Some(3)).await, matching(&model, |v| v == 5));
    node.run_background_work();
    assert!(is_built(&node) && is_built(&node.restart().await));
    assert_eq!(search(&node, "SELECT k, c, v FROM t WHERE v = 5", Some(3)).await, matching(&model, |v| v == 5));
}

#[tokio::test]
async fn an_index_holds_nothing_that_its_table_does_not() {
    let node = Node::with(&[TABLE, "CREATE INDEX ON t (v)", "CREATE INDEX ON t (w) USING 'sai'"]).await;
    for round in 0..4 {
        node.load("UPDATE t SET v = ?, w = ? WHERE k = ? AND c = 0", (0..1000).map(|k| [k + round, round, k])).await;
        node.flush();
    }
    node.load("DELETE FROM t WHERE k = ?", (0..1000).map(|k| [k])).await;
    node.compact();
    assert_eq!(node.store.database.sstable_bytes(), 0);
}

#[tokio::test]
async fn stale_candidates_start_a_merge_with_the_run_that_overwrote_them() {
    // The stale run may also have the newest row of all.
    for newest in [10, 30] {
        let node = Node::with(&[TABLE, "CREATE INDEX ON t (v)"]).await;
        let insert = "INSERT INTO t (k, c, v, w) VALUES (?, 0, ?, ?) USING TIMESTAMP 10";
        node.load(insert, (0..8000).map(|k| [k, k / 500, k * 7919])).await;
        node.run(&format!("INSERT INTO t (k, c, v) VALUES (-1, 0, 0) USING TIMESTAMP {newest}")).await;
        node.flush();
        node.load("UPDATE t USING TIMESTAMP 20 SET v = 99 WHERE k = ? AND c = 0", (0..500).map(|k| [k])).await;
        node.flush();
        node.run_background_work();
        let id = node.engine.schema().current().keyspaces["ks"].tables["t"].id;
        let sstables = || node.store.database.status().tables.iter().find(|table| table.id == id).unwrap().sstables;
        assert_eq!(sstables(), 2);
        for _ in 0..4 {
            assert_eq!(search(&node, "SELECT k FROM t WHERE v = 0", None).await, [[Some(-1)]]);
        }
        node.run_background_work();
        assert_eq!(sstables(), 1, "newest: {newest}");
    }
}

#[tokio::test]
async fn dropping_an_index_frees_its_space() {
    let (plain, indexed) = (Node::with(&[TABLE]).await, Node::with(&[TABLE, "CREATE INDEX i ON t (v)"]).await);
    for node in [&plain, &indexed] {
        node.load(INSERT, model(5000)).await;
        node.compact();
    }
    let size = |node: &Node| node.store.database.sstable_bytes();
    assert!(size(&indexed) > size(&plain) + 5000);
    indexed.run("DROP INDEX i").await;
    indexed.compact();
    assert_eq!(size(&indexed), size(&plain));
}

/// The columns `k, j, c, s, v, w, t, e` of a row. `t` is a number in text, and `e` the one element of a set.
type Row = [Option<i32>; 8];

#[tokio::test]
async fn random_writes_and_searches_agree_with_a_model() {
    let sasi = "USING 'org.apache.cassandra.index.sasi.SASIIndex'";
    for seed in 0..12 {
        let (mut rng, table) =
            (Rng::with_seed(seed), "t (k int, j int, c int, s int static, v int, w int, t text, e set<int>");
        let order = ["ASC", "DESC"][seed as usize % 2];
        let node = Node::with(&[&format!(
            "CREATE TABLE {table}, PRIMARY KEY ((k, j), c)) WITH CLUSTERING ORDER BY (c {order})"
        )])
        .await;
        let (partitions, rows) = [(40, 3), (2, 150), (8, 30)][seed as usize % 3];
        let (mut model, mut statics) = (BTreeMap::<(i32, i32), Row>::new(), BTreeMap::new());
        for step in 0..1500 {
            let (k, c, value) = (rng.i32(0..partitions), rng.i32(0..rows), rng.i32(0..12));
            let (partition, column) = (format!("k = {k} AND j = {}", k % 3), rng.usize(4..8));
            let row = format!("{partition} AND c = {c}");
            match rng.u8(..100) {
                _ if step % 100 == 50 && step < 700 => {
                    let using = ["", "USING 'sai'"][usize::from(seed % 4 > 0)];
                    let target = ["j", "c", "s", "v", "w", "t", "e"][step / 100];
                    let contains = format!("{sasi} WITH OPTIONS = {{'mode': 'CONTAINS'}}");
                    let using = [(target == "t", &*contains), (target == "w", sasi)]
                        .iter()
                        .find(|it| it.0)
                        .map_or(using, |it| it.1)
                        .to_owned();
                    node.run(&format!("CREATE INDEX ON t ({target}) {using}")).await;
                }
                0..62 => {
                    let (name, text) = [("v", "?"), ("w", "?"), ("t", "'x?y'"), ("e", "{?}")][column - 4];
                    node.run(&format!("UPDATE t SET {name} = {} WHERE {row}", text.replace('?', &value.to_string())))
                        .await;
                    model.entry((k, c)).or_insert([Some(k), Some(k % 3), Some(c), None, None, None, None, None])
                        [column] = Some(value);
                }
                62..66 => {
                    node.run(&format!("UPDATE t SET s = {} WHERE {partition}", value % 3)).await;
                    statics.insert(k, value % 3);
                }
                66..70 => {
                    node.run(&format!("DELETE FROM t WHERE {row} ")).await;
                    model.remove(&(k, c));
                }
                70 => {
                    node.run(&format!("DELETE FROM t WHERE {partition} AND c >= {c} AND c < {}", c + 9)).await;
                    model.retain(|key, _| !((k, c)..(k, c + 9)).contains(key));
                }
                71..73 => node.flush(),
                73 => _ = node.store.database.step().unwrap(),
                _ => check_search(&node, &mut rng, &model, &statics, step > 550, k).await,
            }
        }
    }
}

/// Restricts `c`, and a few other columns.
async fn check_search(
    node: &Node,
    rng: &mut Rng,
    model: &BTreeMap<(i32, i32), Row>,
    statics: &BTreeMap<i32, i32>,
    has_like: bool,
    k: i32,
) {
    type Accepts = Box<dyn Fn(i32) -> bool>;
    let mut tests: Vec<(String, usize, Accepts)> = vec![("c >= 0".into(), 2, Box::new(|c| c >= 0))];
    let mut choices: Vec<u8> = (0..7).collect();
    rng.shuffle(&mut choices);
    for choice in &choices[..rng.usize(1..4)] {
        let (n, few) = (rng.i32(0..12), rng.i32(0..3));
        match (choice, rng.u8(..3)) {
            (0, 0) => tests.push((format!("j = {few}"), 1, Box::new(move |j| j == few))),
            (0, _) => tests.push((format!("k = {k} AND j = {}", k % 3), 0, Box::new(move |it| it == k))),
            (1, 0) => tests[0] = (format!("c = {few}"), 2, Box::new(move |c| c == few)),
            (1, _) => tests[0] = (format!("c > {few} AND c <= {}", n * 9), 2, Box::new(move |c| c > few && c <= n * 9)),
            (2, _) => tests.push((format!("s = {few}"), 3, Box::new(move |s| s == few))),
            (3, 0) => tests.push((format!("v IN ({few}, {n})"), 4, Box::new(move |v| v == few || v == n))),
            (3, 1) => tests.push((format!("v < {n}"), 4, Box::new(move |v| v < n))),
            (3, _) => tests.push((format!("v = {n}"), 4, Box::new(move |v| v == n))),
            (4, _) => tests.push((format!("w > {few} AND w <= {n}"), 5, Box::new(move |w| w > few && w <= n))),
            (5, 0) if has_like => {
                tests.push((format!("t LIKE '%{n}%'"), 6, Box::new(move |t| t.to_string().contains(&n.to_string()))))
            }
            (5, 1) if has_like => {
                tests.push((format!("t LIKE '%{n}y'"), 6, Box::new(move |t| t.to_string().ends_with(&n.to_string()))))
            }
            (5, _) => tests.push((format!("t = 'x{n}y'"), 6, Box::new(move |t| t == n))),
            _ => tests.push((format!("e CONTAINS {n}"), 7, Box::new(move |e| e == n))),
        }
    }
    let clause = tests.iter().map(|(text, ..)| text.as_str()).collect::<Vec<_>>().join(" AND ");
    let query = format!("SELECT k, c FROM t WHERE {clause} ALLOW FILTERING");
    let mut found = node.select(&query, [None, Some(1), Some(5)][rng.usize(..3)]).await;
    found.sort();
    let passes = |row: &&Row| {
        let value = |column| if column == 3 { statics.get(&row[0]?).copied() } else { row[column] };
        tests.iter().all(|(_, column, test)| value(*column).is_some_and(test))
    };
    assert_eq!(found, model.values().filter(passes).map(|row| vec![row[0], row[2]]).collect::<Vec<_>>(), "{query}");
}

#[tokio::test]
async fn like_on_a_storage_attached_index_folds_as_that_does() {
    let index = "CREATE INDEX ON t (name) USING 'sai' WITH OPTIONS = {'case_sensitive': 'false'}";
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, name text)", index]).await;
    let long = "a".repeat(200);
    for (k, name) in ["Anna", "hANNAh", "Ann", &format!("{long}x"), &format!("{long}y")].iter().enumerate() {
        node.run(&format!("INSERT INTO t (k, name) VALUES ({k}, '{name}')")).await;
    }
    let cases = [
        ("'ANN%'", vec![0, 2]),
        ("'ann'", vec![2]),
        ("'%nna%' ALLOW FILTERING", vec![0, 1]),
        ("'%AH' ALLOW FILTERING", vec![1]),
        (&format!("'{long}%'"), vec![3, 4]),
        (&format!("'{long}y%'"), vec![4]),
        (&format!("'{long}X'"), vec![3]),
    ];
    for (pattern, keys) in cases {
        assert_eq!(node.keys(&format!("SELECT k FROM t WHERE name LIKE {pattern}")).await, keys, "{pattern}");
    }
    assert!(node.refusal("SELECT k FROM t WHERE name LIKE '%nna%'").await.contains("ALLOW FILTERING"));
}

#[tokio::test]
async fn a_substring_is_found_in_a_text_too_long_for_its_pieces_to_be_indexed() {
    let index =
        "CREATE INDEX ON t (v) USING 'org.apache.cassandra.index.sasi.SASIIndex' WITH OPTIONS = {'mode': 'CONTAINS'}";
    let node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY, v text)", index]).await;
    for (k, text) in
        ["needle".to_owned(), format!("{}needle.", "hay ".repeat(5000)), "hay ".repeat(5000)].iter().enumerate()
    {
        node.run(&format!("INSERT INTO t (k, v) VALUES ({k}, '{text}')")).await;
    }
    node.flush();
    assert_eq!(node.keys("SELECT k FROM t WHERE v LIKE '%needle%'").await, [0, 1]);
    assert_eq!(node.keys("SELECT k FROM t WHERE v LIKE '%needle'").await, [0]);
}
