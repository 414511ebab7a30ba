//! Long `IN` lists, read in pages.

use terrace_cql::types::packed;
use terrace_cql::{Options, Value};

use crate::allocations::allocations;
use crate::node::{Ints, Node, ints, rows};

const TABLE: &str =
    "CREATE TABLE t (j int, k int, a int, b int, PRIMARY KEY ((j, k), a, b)) WITH CLUSTERING ORDER BY (a ASC, b DESC)";
const INSERT: &str = "INSERT INTO t (j, k, a, b) VALUES (?, ?, ?, ?)";

#[tokio::test]
async fn pages_give_the_rows_of_a_model() {
    let (node, mut rng) = (Node::with(&[TABLE]).await, fastrand::Rng::with_seed(1));
    let mut model: Vec<_> = (0..1500).map(|_| [3, 3, 30, 12].map(|end| rng.i32(0..end))).collect();
    model.sort_by_key(|&[j, k, a, b]| (j, k, a, -b));
    model.dedup();
    node.load(INSERT, model.clone()).await;
    for round in 0..120 {
        let lists = [(3, 4), (3, 4), (40, 60), (8, 12)]
            .map(|(most, end)| Vec::from_iter((0..rng.usize(1..=most)).map(|_| rng.i32(0..end))));
        let [j, k, a, b] = lists.each_ref().map(|list| format!("{list:?}").replace('[', "(").replace(']', ")"));
        let (last, keep): (_, &dyn Fn(i32) -> bool) = match round % 3 {
            0 => (format!("AND b IN {b}"), &|b| lists[3].contains(&b)),
            1 => ("AND b > 7".into(), &|b| b > 7),
            _ => (String::new(), &|_| true),
        };
        let mut expected = model.clone();
        expected.retain(|row| (0..3).all(|at| lists[at].contains(&row[at])) && keep(row[3]));
        let mut query = format!("SELECT * FROM t WHERE j IN {j} AND k IN {k} AND a IN {a} {last}");
        if round % 4 == 1 {
            let (j, k) = (lists[0][0], lists[1][0]);
            query = format!("SELECT * FROM t WHERE j = {j} AND k = {k} AND a IN {a} {last} ORDER BY a DESC");
            expected.retain(|row| row[..2] == [j, k]);
            expected.reverse();
        } else if round % 4 == 2 {
            query += " PER PARTITION LIMIT 5 LIMIT 12";
            expected =
                expected.chunk_by(|x, y| x[..2] == y[..2]).flat_map(|it| it.iter().take(5)).take(12).copied().collect();
        }
        let expected: Vec<Ints> = expected.iter().map(|row| row.map(Some).to_vec()).collect();
        for page_size in [None, Some(1), Some(7)] {
            assert!(node.select(&query, page_size).await == expected, "{query}, in pages of {page_size:?}");
        }
    }
}

/// The allocations of the second page, whose markers are bound to shuffled lists of the numbers below `length`.
async fn second_page(node: &Node, query: &str, length: i32) -> usize {
    let mut numbers = Vec::from_iter((0..length).map(i32::to_be_bytes));
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    let list = packed::pack_collection(numbers.len(), &numbers);
    let prepared = node.engine.prepare(&node.session, query, None).unwrap();
    let values = vec![Value::Bytes(&list); prepared.variables.len()];
    let page = async |paging_state: Option<&[u8]>| {
        let options = Options { values: &values, page_size: Some(10), paging_state, ..Options::default() };
        let page = rows(node.engine.execute(&node.session, &prepared.id, &options).await.unwrap().outcome);
        assert_eq!(ints(&page).len(), 10, "{query}");
        page.paging_state
    };
    let state = page(None).await;
    page(state.as_deref()).await;
    allocations(page(state.as_deref())).await
}

#[tokio::test]
async fn a_page_makes_no_keys_or_ranges_beyond_its_own() {
    let node = Node::with(&[TABLE]).await;
    node.load(INSERT, (0..30).flat_map(|n| [[0, n, 0, 0], [0, 0, n, 0], [0, 0, 0, n]])).await;
    for (clause, longest) in [
        ("j = 0 AND k IN ? AND a = 0 AND b = 0", 20_000),
        ("j IN ? AND k IN ? AND a = 0 AND b = 0", 300),
        ("j = 0 AND k = 0 AND a IN ? AND b = 0", 20_000),
        ("j = 0 AND k = 0 AND a IN ? AND b IN ?", 300),
    ] {
        let query = format!("SELECT * FROM t WHERE {clause}");
        let (short, long) = (second_page(&node, &query, 30).await, second_page(&node, &query, longest).await);
        println!("{short} {long} {clause}");
        assert!(long < short + 20, "{clause}: {short} and then {long}");
    }
}

#[tokio::test]
async fn a_paging_state_with_another_key_ends_the_result() {
    let node = Node::with(&[TABLE]).await;
    node.load(INSERT, (0..4).map(|k| [0, k, 0, 0])).await;
    let page = async |keys: &str, paging_state: Option<&[u8]>| {
        let options = Options { page_size: Some(1), paging_state, ..Options::default() };
        rows(node.try_run(&format!("SELECT * FROM t WHERE j = 0 AND k IN ({keys})"), &options).await.unwrap())
    };
    let state = page("0, 1", None).await.paging_state.unwrap();
    assert_eq!(page("2, 3", Some(&state)).await.count, 0);
    // The key starts at byte 19.
    for at in 19..state.len() - 2 {
        let mut damaged = state.clone();
        damaged[at] ^= 1;
        assert!(page("0, 1", Some(&damaged)).await.count <= 1);
    }
}
