//! Results against a model, at many page sizes, over partitions that storage gives in several pieces.

use terrace_storage::Token;

use crate::node::{Ints, Node};

const WIDE: i32 = 3000;

/// A row of the model. Only the partition without rows has no `a`.
#[derive(Clone, Copy)]
struct Row {
    k: i32,
    a: Option<i32>,
    b: i32,
}

/// Partition 0 is wide, 1 to 3 are narrow, 4 has only a static value, and 5 has only dead rows.
async fn table() -> (Node, Vec<Row>) {
    let node =
        Node::with(&["CREATE TABLE t (k int, a int, b int, s int STATIC, v int, pad text, PRIMARY KEY (k, a, b)) \
                             WITH CLUSTERING ORDER BY (a ASC, b DESC)"])
        .await;
    let rows_of = |k: i32| (0..[WIDE, 7, 1, 20, 0, 30][k as usize]).map(move |n| [k, n / 5, 4 - n % 5, n % 3]);
    let insert = format!("INSERT INTO t (k, a, b, v, pad) VALUES (?, ?, ?, ?, '{}')", "x".repeat(200));
    node.load(&insert, (0..6).flat_map(rows_of).step_by(2)).await;
    node.flush();
    node.load(&insert, (0..6).flat_map(rows_of).skip(1).step_by(2)).await;
    node.load("UPDATE t SET s = ? WHERE k = ?", (0..5).map(|k| [k * 10, k])).await;
    node.run("DELETE FROM t WHERE k = 0 AND a >= 100 AND a < 400").await;
    node.load("DELETE FROM t WHERE k = ? AND a = ? AND b = ?", rows_of(5).map(|[k, a, b, _]| [k, a, b])).await;

    let live = (0..4).flat_map(rows_of).filter(|[_, a, ..]| !(100..400).contains(a));
    let mut model: Vec<Row> = live.map(|[k, a, b, _]| Row { k, a: Some(a), b }).collect();
    model.push(Row { k: 4, a: None, b: 0 });
    model.sort_by_key(|row| Token::of(&row.k.to_be_bytes()));
    (node, model)
}

fn cells(row: &Row) -> Ints {
    vec![Some(row.k), row.a, row.a.map(|_| row.b), Some(row.k * 10)]
}

async fn check(node: &Node, query: &str, expected: &[Ints]) {
    assert!(!expected.is_empty(), "{query}");
    let smallest = if expected.len() > 100 { 61 } else { 1 };
    for page_size in [None, Some(smallest), Some(smallest + 1), Some(expected.len() as i32), Some(5000)] {
        assert!(node.select(query, page_size).await == expected, "{query}, in pages of {page_size:?}");
    }
}

#[tokio::test]
async fn rows_are_the_same_at_any_page_size() {
    let (node, model) = table().await;
    let only = |keep: &dyn Fn(i32, i32, i32) -> bool| -> Vec<Ints> {
        model.iter().filter(|row| row.a.is_some_and(|a| keep(row.k, a, row.b))).map(cells).collect()
    };
    let firsts = |count: usize| -> Vec<Ints> {
        model.chunk_by(|x, y| x.k == y.k).flat_map(|rows| rows.iter().take(count)).map(cells).collect()
    };
    let reversed = |rows: Vec<Ints>| rows.into_iter().rev().collect::<Vec<_>>();
    let by_key = |mut rows: Vec<Ints>| {
        rows.sort_by_key(|row| row[0]);
        rows
    };
    let cases = [
        ("", firsts(usize::MAX)),
        ("LIMIT 700", firsts(usize::MAX)[..700].to_vec()),
        ("PER PARTITION LIMIT 3", firsts(3)),
        ("PER PARTITION LIMIT 600 LIMIT 620", firsts(600)[..620].to_vec()),
        ("WHERE k IN (5, 4, 3, 2, 1, 0) PER PARTITION LIMIT 4", by_key(firsts(4))),
        ("WHERE k = 0 ORDER BY a DESC", reversed(only(&|k, _, _| k == 0))),
        (
            "WHERE k = 0 AND a < 402 ORDER BY a DESC LIMIT 20",
            reversed(only(&|k, a, _| k == 0 && a < 402))[..20].to_vec(),
        ),
        (
            "WHERE k = 0 AND a IN (599, 3, 200, 450) AND b > 2",
            only(&|k, a, b| k == 0 && [3, 450, 599].contains(&a) && b > 2),
        ),
        (
            "WHERE k = 0 AND (a, b) > (98, 2) AND (a, b) <= (401, 1)",
            only(&|k, a, b| k == 0 && (a, b) > (98, 2) && (a, b) <= (401, 1)),
        ),
        (
            "WHERE k = 0 AND (a, b) >= (597, 3) ORDER BY a DESC, b ASC",
            reversed(only(&|k, a, b| k == 0 && (a, b) >= (597, 3))),
        ),
        ("WHERE a IN (0, 590) ALLOW FILTERING", only(&|_, a, _| a == 0 || a == 590)),
        ("WHERE v = 1 AND b = 0 ALLOW FILTERING", only(&|_, a, b| b == 0 && (a * 5 + 4) % 3 == 1)),
    ];
    for (clauses, expected) in cases {
        check(&node, &format!("SELECT k, a, b, s FROM t {clauses}"), &expected).await;
    }
}

#[tokio::test]
async fn groups_are_the_same_at_any_page_size() {
    let (node, model) = table().await;
    let count = |rows: &[Row]| vec![Some(rows[0].k), rows[0].a, Some(rows.len() as i32)];
    let partitions = || model.chunk_by(|x, y| x.k == y.k);
    let groups = |limit| partitions().flat_map(move |rows| rows.chunk_by(|x, y| x.a == y.a).take(limit)).map(count);
    let cases: [(_, Vec<Ints>); 5] = [
        ("", vec![count(&model)]),
        ("GROUP BY k", partitions().map(count).collect()),
        ("GROUP BY k, a", groups(usize::MAX).collect()),
        ("GROUP BY k, a PER PARTITION LIMIT 2", groups(2).collect()),
        ("GROUP BY k, a PER PARTITION LIMIT 3 LIMIT 8", groups(3).take(8).collect()),
    ];
    for (clauses, expected) in cases {
        check(&node, &format!("SELECT k, a, count(*) FROM t {clauses}"), &expected).await;
    }
    let distinct: Vec<Ints> = partitions().map(|rows| vec![Some(rows[0].k), Some(rows[0].k * 10)]).collect();
    check(&node, "SELECT DISTINCT k, s FROM t", &distinct).await;
}

#[tokio::test]
async fn in_with_order_by_sorts_across_partitions() {
    let (node, mut model) = table().await;
    model.sort_by_key(|row| (std::cmp::Reverse(row.a), row.k, row.b));
    let expected: Vec<Ints> = model.iter().map(cells).collect();
    let query = "SELECT k, a, b, s FROM t WHERE k IN (3, 4, 0, 1, 2) ORDER BY a DESC";
    assert!(node.select(query, None).await == expected);
    assert!(node.select(&format!("{query} LIMIT 1490"), None).await == expected[..1490]);
}
