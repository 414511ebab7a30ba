//! What Cassandra 6 adds to CQL. Cassandra 5.0 cannot be asked, so the expected rows come from a model.

use crate::node::{Ints, Node};

async fn grid(order: &str) -> Node {
    let table = "CREATE TABLE t (k int, a int, b int, v int, s set<int>, m map<int, int>, PRIMARY KEY (k, a, b))";
    let node = Node::with(&[&format!("{table} WITH CLUSTERING ORDER BY ({order})")]).await;
    for [k, a, b] in (0..32).map(|n| [n / 16, n / 4 % 4, n % 4]) {
        let values = format!("{k}, {a}, {b}, {}, {{{a}, {b}}}, {{{a}: {b}}}", a + b);
        node.run(&format!("INSERT INTO t (k, a, b, v, s, m) VALUES ({values})")).await;
    }
    node
}

async fn rows(node: &Node, clause: &str) -> Vec<Ints> {
    let mut rows = node.select(&format!("SELECT k, a, b FROM t {clause}"), Some(3)).await;
    rows.sort();
    rows
}

fn expected(keep: impl Fn(i32, i32, i32) -> bool) -> Vec<Ints> {
    (0..32)
        .map(|n| [n / 16, n / 4 % 4, n % 4])
        .filter(|&[k, a, b]| keep(k, a, b))
        .map(|it| it.map(Some).into())
        .collect()
}

#[tokio::test]
async fn between_and_negations_select_what_they_say() {
    type Keep = fn(i32, i32, i32) -> bool;
    let by_key: [(_, Keep); 8] = [
        ("k = 1 AND a BETWEEN 1 AND 2", |k, a, _| k == 1 && (1..=2).contains(&a)),
        ("k = 1 AND a BETWEEN 2 AND 1", |_, _, _| false),
        ("k = 1 AND (a, b) BETWEEN (1, 2) AND (2, 0)", |k, a, b| k == 1 && ((1, 2)..=(2, 0)).contains(&(a, b))),
        ("k = 1 AND a NOT IN (0, 2, 9)", |k, a, _| k == 1 && a % 2 == 1),
        ("k = 1 AND a NOT IN ()", |k, _, _| k == 1),
        ("k = 1 AND a > 0 AND a NOT IN (2) AND a NOT IN (3)", |k, a, _| k == 1 && a == 1),
        ("k = 1 AND a IN (1, 3) AND b NOT IN (1)", |k, a, b| k == 1 && a % 2 == 1 && b != 1),
        ("k = 1 AND (a, b) NOT IN ((0, 0), (2, 3))", |k, a, b| k == 1 && ![(0, 0), (2, 3)].contains(&(a, b))),
    ];
    let by_filter: [(_, Keep); 7] = [
        ("k NOT IN (1)", |k, _, _| k == 0),
        ("b NOT IN (1, 2)", |_, _, b| b % 3 == 0),
        ("v BETWEEN 2 AND 3", |_, a, b| (2..=3).contains(&(a + b))),
        ("v NOT IN (2, 3) AND v < 5", |_, a, b| [0, 1, 4].contains(&(a + b))),
        ("s NOT CONTAINS 1 AND s CONTAINS 2", |_, a, b| a != 1 && b != 1 && (a == 2 || b == 2)),
        ("m NOT CONTAINS KEY 1", |_, a, _| a != 1),
        ("m NOT CONTAINS 1", |_, _, b| b != 1),
    ];
    for order in ["a ASC, b ASC", "a DESC, b ASC"] {
        let node = grid(order).await;
        for (clause, keep) in by_filter {
            node.refusal(&format!("SELECT * FROM t WHERE {clause}")).await;
            assert_eq!(rows(&node, &format!("WHERE {clause} ALLOW FILTERING")).await, expected(keep), "{clause}");
        }
        for (clause, keep) in by_key {
            assert_eq!(rows(&node, &format!("WHERE {clause}")).await, expected(keep), "{clause}");
            let node = grid(order).await;
            node.run(&format!("DELETE FROM t WHERE {clause}")).await;
            assert_eq!(rows(&node, "").await, expected(|k, a, b| !keep(k, a, b)), "{clause}");
        }
        node.run("CREATE INDEX ON t (v) USING 'sai'").await;
        assert_eq!(rows(&node, "WHERE v BETWEEN 2 AND 3").await, expected(by_filter[2].1));
        assert!(node.refusal("SELECT * FROM t WHERE v < 5 AND v NOT IN (2)").await.contains("ALLOW FILTERING"));
        assert_eq!(rows(&node, "WHERE token(k) BETWEEN token(1) AND token(1)").await, expected(|k, _, _| k == 1));
        node.refusal("UPDATE t SET v = 1 WHERE k = 1 AND a = 1 AND b NOT IN (1)").await;
    }
}

#[tokio::test]
async fn a_table_like_another_has_its_definition_and_none_of_its_rows() {
    let node = Node::with(&[
        "CREATE TYPE p (a int)",
        "CREATE TABLE t (k int, c int, s int static, u frozen<p>, v int MASKED WITH DEFAULT, PRIMARY KEY (k, c)) \
         WITH CLUSTERING ORDER BY (c DESC) AND comment = 'first' AND gc_grace_seconds = 5",
        "CREATE INDEX ON t (v) USING 'sai'",
        "INSERT INTO t (k, c, v) VALUES (1, 1, 1)",
        "CREATE TABLE plain LIKE t",
        "CREATE TABLE IF NOT EXISTS plain LIKE t",
        "CREATE TABLE indexed LIKE ks.t WITH comment = 'second' AND INDEXES",
        "INSERT INTO indexed (k, c, v) VALUES (2, 2, 1)",
        "CREATE KEYSPACE other WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
    ])
    .await;
    let schema = node.engine.schema().current();
    let [t, plain, indexed] = ["t", "plain", "indexed"].map(|name| &schema.keyspaces["ks"].tables[name]);
    assert!(plain.columns() == t.columns() && plain.options == t.options && plain.indexes.is_empty());
    assert_eq!((indexed.options.comment.as_str(), indexed.options.gc_grace_seconds), ("second", 5));
    assert_eq!(
        (node.keys("SELECT k FROM plain").await, node.keys("SELECT k FROM indexed WHERE v = 1").await),
        (vec![], vec![2])
    );
    assert_eq!(node.keys("SELECT count(*) FROM system_schema.column_masks").await, [3]);

    assert!(node.refusal("CREATE TABLE plain LIKE t").await.contains("already"));
    assert!(node.refusal("CREATE TABLE other.t LIKE t").await.contains("Unknown type other.p"));
    node.run("CREATE TYPE other.p (a text)").await;
    assert!(node.refusal("CREATE TABLE other.t LIKE t").await.contains("other fields"));
}
