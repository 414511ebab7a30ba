//! Writes that share a partition's latch: they are written together, and each is as if it had run alone.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use futures_util::future::join_all;
use terrace_cql::{Error, Options, Outcome, Result};

use crate::node::{Node, rows};

const ADD: &str = "UPDATE n SET n = n + 1 WHERE k = 0";

type Request<'a> = Pin<Box<dyn Future<Output = Result<Outcome>> + 'a>>;

async fn slow_node() -> Node {
    let node = Node::with(&[
        "CREATE TABLE n (k int PRIMARY KEY, n counter)",
        "CREATE TABLE t (k int, c int, s int STATIC, v int, l list<int>, b blob, PRIMARY KEY (k, c))",
    ])
    .await;
    node.store.write_lag.store(5, Relaxed);
    node
}

/// Starts the statements in order. The first takes the latch alone, and the others queue behind it as one group.
fn start<'a>(node: &'a Node, statements: &'a [impl AsRef<str>]) -> Vec<Request<'a>> {
    let start = |text: &'a str| {
        let request = async move { node.try_run(text, &Options::default()).await };
        let mut request: Request<'a> = Box::pin(tokio::task::coop::unconstrained(request));
        assert!(request.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending(), "{text}");
        request
    };
    statements.iter().map(AsRef::as_ref).map(start).collect()
}

/// `[applied]` and what follows it, as bytes.
fn cells(outcome: Result<Outcome>) -> Vec<Option<Vec<u8>>> {
    let cells = rows(outcome.unwrap()).cells;
    terrace_cql::types::packed::components(&cells).map(|cell| cell.map(<[u8]>::to_vec)).collect()
}

fn writes_made(node: &Node) -> usize {
    usize::MAX - node.store.writes_left.load(Relaxed)
}

#[tokio::test]
async fn increments_that_wait_together_are_written_together() {
    let node = slow_node().await;
    assert!(join_all(start(&node, &[ADD; 100])).await.iter().all(Result::is_ok));
    assert_eq!((writes_made(&node), node.engine.shared_latches()), (2, 98));
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(100)]]);
}

#[tokio::test]
async fn a_group_that_is_old_or_large_is_followed_by_another() {
    let node = slow_node().await;
    let blob = "00".repeat(30_000);
    let insert = |c| format!("INSERT INTO t (k, c, b) VALUES (0, {c}, 0x{blob}) IF NOT EXISTS");
    join_all(start(&node, &(0..10).map(insert).collect::<Vec<_>>())).await;
    assert_eq!(writes_made(&node), 1 + 3, "three rows reach 64 KiB");
    assert_eq!(node.select("SELECT count(*) FROM t", None).await, [[Some(10)]]);

    node.store.tick.store(500, Relaxed);
    assert!(join_all(start(&node, &[ADD; 50])).await.iter().all(Result::is_ok));
    assert!((5..50).contains(&(writes_made(&node) - 4)));
    assert_eq!(node.select("SELECT n FROM n", None).await, [[Some(50)]]);
}

/// Random statements give the same answers, and leave the same rows, in a group as when they are run one by one.
#[tokio::test]
async fn a_group_is_equal_to_its_members_in_turn() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut statement = || {
            let [c, v, w] = [(); 3].map(|()| random.u8(..3));
            let row = format!("k = 0 AND c = {c}");
            match random.u8(..9) {
                0 => format!("INSERT INTO t (k, c, v, l) VALUES (0, {c}, {v}, [{v}, {w}]) IF NOT EXISTS"),
                1 => format!("UPDATE t SET v = {v} WHERE {row} IF v = {w}"),
                2 => format!("UPDATE t SET v = {v}, l = l - [{w}] WHERE {row} IF l != [{v}]"),
                3 => format!("DELETE FROM t WHERE {row} IF EXISTS"),
                4 => format!("DELETE v FROM t WHERE {row} IF v > {w}"),
                5 => format!("UPDATE t SET s = {v} WHERE k = 0 IF s IN (null, {w})"),
                6 => "INSERT INTO t (k, s) VALUES (0, 0) IF NOT EXISTS".into(),
                7 => format!("UPDATE t SET l = [{v}] WHERE {row} IF s = {w}"),
                _ => format!(
                    "BEGIN BATCH DELETE FROM t WHERE {row} IF v = {w}; UPDATE t SET s = null WHERE k = 0 APPLY BATCH"
                ),
            }
        };
        let first = std::iter::once("INSERT INTO t (k, c, v) VALUES (0, 1, 1) IF NOT EXISTS".into());
        let statements: Vec<String> = first.chain(std::iter::repeat_with(&mut statement).take(30)).collect();
        let (grouped, single) = (slow_node().await, slow_node().await);
        for (text, outcome) in statements.iter().zip(join_all(start(&grouped, &statements)).await) {
            assert_eq!(cells(outcome), cells(Ok(single.run(text).await)), "seed {seed}: {text}");
        }
        assert_eq!(grouped.engine.shared_latches(), 29);
        let all = "SELECT * FROM t";
        assert_eq!(cells(Ok(grouped.run(all).await)), cells(Ok(single.run(all).await)), "seed {seed}");
    }
}

#[tokio::test]
async fn nobody_learns_of_a_write_that_fails() {
    let node = slow_node().await;
    node.store.writes_left.store(1, Relaxed);
    let statements = [
        "INSERT INTO t (k, c, l) VALUES (0, 0, [1]) IF NOT EXISTS",
        "UPDATE t SET v = 1, l = null WHERE k = 0 AND c = 0 IF v = null",
        "UPDATE t SET v = 2 WHERE k = 0 AND c = 0 IF v = null",
        // This is invalid only after the second statement.
        "UPDATE t SET l[0] = 3 WHERE k = 0 AND c = 0 IF EXISTS",
    ];
    let outcomes = join_all(start(&node, &statements)).await;
    assert!(outcomes[1..].iter().all(|outcome| matches!(outcome, Err(Error::Server(_)))), "{outcomes:?}");
    assert_eq!(node.select("SELECT v FROM t", None).await, [[None]]);
}

#[tokio::test]
async fn an_invalid_member_fails_alone() {
    let node = slow_node().await;
    let remove = "DELETE l[0] FROM t WHERE k = 0 AND c = 0";
    node.run("INSERT INTO t (k, c, l) VALUES (0, 0, [1, 2, 3, 4])").await;
    let statements = [remove, remove, "DELETE l[7] FROM t WHERE k = 0 AND c = 0", remove];
    let outcomes = join_all(start(&node, &statements)).await;
    assert!(matches!(outcomes[..], [Ok(_), Ok(_), Err(Error::Invalid(_)), Ok(_)]), "{outcomes:?}");
    assert_eq!(node.select("SELECT collection_sum(l) FROM t", None).await, [[Some(4)]]);
}

/// Each request is polled some times, and then any of them are cancelled.
#[tokio::test]
async fn cancelled_members_neither_block_the_others_nor_lose_their_writes() {
    for seed in 0..500 {
        let (node, mut random, mut answered) = (slow_node().await, fastrand::Rng::with_seed(seed), 0);
        let mut requests = start(&node, &[ADD; 8]);
        while !requests.is_empty() && random.u8(..60) > 0 {
            let at = random.usize(..requests.len());
            let is_done =
                requests[at].as_mut().poll(&mut Context::from_waker(Waker::noop())).map(Result::unwrap).is_ready();
            answered += i32::from(is_done);
            if is_done || random.u8(..12) == 0 {
                drop(requests.remove(at));
            }
            tokio::task::yield_now().await;
        }
        answered += join_all(requests).await.into_iter().map(Result::unwrap).count() as i32;
        node.run(ADD).await;
        node.settle().await;
        let total = node.select("SELECT n FROM n", None).await[0][0].unwrap();
        assert!((answered + 1..=9).contains(&total), "seed {seed}: {total} after {answered} answers");
    }
}
