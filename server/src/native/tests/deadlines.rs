//! Every request is answered by its deadline, and a timeout says what Cassandra's would.

use std::ops::Range;

use tokio::io::{ReadHalf, WriteHalf};
use tokio::time::sleep;

use super::*;

const SMALL: Limits = Limits { requests_per_connection: 100, ..LIMITS };
/// How late the timer may be for deadlines that are close together.
const SLACK: Duration = Duration::from_millis(20);
/// What a socket takes by default.
const WINDOW: usize = 128 << 10;
const READ: &str = "SELECT k FROM k.t WHERE k = 0";
const TRUNCATE_ERROR: u32 = 0x1003;
const OPTIONS: u8 = 0x05;

fn queries(text: &str, streams: Range<i16>) -> Vec<u8> {
    streams.flat_map(|stream| frame(stream, QUERY, &query(text, Consistency::One))).collect()
}

/// Sends `bytes` as fast as the server takes them.
fn pipeline(client: Client, bytes: Vec<u8>) -> (ReadHalf<DuplexStream>, impl Sized) {
    let (reader, mut writer) = tokio::io::split(client.socket);
    let sending = tokio::spawn(async move { writer.write_all(&bytes).await.map(|()| writer) });
    (reader, (sending, client.stop))
}

#[tokio::test(start_paused = true)]
async fn a_deep_pipeline_of_stalled_writes_is_answered_in_time_and_so_is_what_follows() {
    for limits in [SMALL, Limits { in_flight_size: 100 << 12, ..LIMITS }] {
        let client = Client::connect_through(limits, WINDOW, &[]).await;
        let (store, service) = (client.store.clone(), client.service.clone());
        let gate = store.gate.write().await;
        let bytes = [queries(WRITE, 0..2000), frame(2000, OPTIONS, &[]), queries(READ, 2001..2002)].concat();
        let (mut socket, _open) = pipeline(client, bytes);
        let answers = answers(&mut socket, 2002).await;
        let (writes, others) = answers.split_at(2000);
        assert!(
            writes.iter().all(|&(code, at)| matches!(code, Some(WRITE_TIMEOUT | OVERLOADED)) && at <= TIMEOUT + SLACK)
        );
        assert!(others.iter().all(|&(code, at)| code.is_none() && at < TIMEOUT / 2), "{others:?}");
        assert_eq!(in_flight(&service), 0);
        drop(gate);
        settle().await;
        assert_eq!(store.finished.load(Relaxed), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pipeline_that_is_too_deep_for_a_slow_disk_is_answered_in_time() {
    let client = Client::connect_through(SMALL, WINDOW, &[]).await;
    client.store.write_millis.store(10, Relaxed);
    let (mut socket, _open) = pipeline(client, queries(&format!("{WRITE}{:500}", ""), 0..3000));
    let answers = answers(&mut socket, 3000).await;
    assert!(answers.iter().all(|&(code, at)| matches!(code, None | Some(OVERLOADED)) && at <= TIMEOUT));
    assert!(answers[..700].iter().all(|(code, _)| code.is_none()));
}

/// Keeps `window` writes outstanding for three timeouts, each of which must succeed.
async fn saturate(window: i16, reuses_streams: bool) {
    let client = Client::connect_through(SMALL, 1 << 20, &[]).await;
    client.store.write_millis.store(10, Relaxed);
    let (mut reader, mut writer): (_, WriteHalf<_>) = tokio::io::split(client.socket);
    let text = format!("{WRITE}{:1$}", "", if reuses_streams { 2000 } else { 0 });
    writer.write_all(&queries(&text, 0..window)).await.unwrap();
    for next in window..3000 {
        let answer = receive(&mut reader).await;
        assert_eq!(answer.code(), None, "{next}");
        let stream = if reuses_streams { answer.stream } else { next };
        writer.write_all(&queries(&text, stream..stream + 1)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_is_always_over_the_limit_but_never_late_is_only_slowed() {
    saturate(250, true).await;
    saturate(250, false).await;
}

#[tokio::test(start_paused = true)]
async fn a_stall_that_is_over_is_not_held_against_the_next_burst() {
    let mut client = Client::connect(SMALL).await;
    let store = client.store.clone();
    let gate = store.gate.write().await;
    client.query(WRITE, 150).await;
    assert_eq!(client.errors(150).await.len(), 150);
    drop(gate);
    sleep(TIMEOUT).await;
    store.write_millis.store(10, Relaxed);
    client.query(WRITE, 150).await;
    assert_eq!(client.errors(150).await, NONE);
}

#[tokio::test(start_paused = true)]
async fn reads_do_not_wait_for_the_capacity_that_stalled_writes_take() {
    let client = Client::connect_through(SMALL, WINDOW, &[]).await;
    let store = client.store.clone();
    let _gate = store.gate.write().await;
    let (mut socket, _open) = pipeline(client, [queries(WRITE, 0..100), queries(READ, 100..101)].concat());
    let start = Instant::now();
    assert_eq!((receive(&mut socket).await.stream, start.elapsed()), (100, Duration::ZERO));
}

#[tokio::test(start_paused = true)]
async fn large_requests_that_find_no_memory_share_one_wait() {
    let client = Client::connect_through(LIMITS, WINDOW, &[]).await;
    let service = client.service.clone();
    let _all = service.large_requests.take(usize::MAX).await;
    let bytes = [queries(&format!("{WRITE}{:60000}", ""), 0..20), queries(WRITE, 20..21)].concat();
    let (mut socket, _open) = pipeline(client, bytes);
    let answers = answers(&mut socket, 21).await;
    assert!(answers[..20].iter().all(|&(code, at)| code == Some(OVERLOADED) && at <= TIMEOUT));
    assert!(answers[20].0.is_none() && answers[20].1 <= TIMEOUT);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_asks_for_it_is_refused_at_once_in_place_of_waiting() {
    let mut client = Client::connect_through(SMALL, 1 << 20, &[("THROW_ON_OVERLOAD", "1")]).await;
    let (store, service) = (client.store.clone(), client.service.clone());
    let (gate, _all) = (store.gate.write().await, service.large_requests.take(usize::MAX).await);
    let start = Instant::now();
    client.query(WRITE, 110).await;
    client.query(&format!("{WRITE}{:60000}", ""), 1).await;
    assert_eq!(client.errors(11).await, [OVERLOADED; 11]);
    assert!(start.elapsed() < SLACK);
    drop(gate);
    assert_eq!(client.errors(100).await, NONE);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_has_begun_outlives_its_timeout_and_those_behind_it_are_withdrawn() {
    let mut client = Client::connect(LIMITS).await;
    let (store, engine) = (client.store.clone(), client.service.engine.clone());
    let gate = store.commands.write().await;
    let start = Instant::now();
    client.query("TRUNCATE k.t", 1).await;
    client.query("CREATE TABLE k.withdrawn (k int PRIMARY KEY)", 1).await;
    for (code, timeout) in [(WRITE_TIMEOUT, TIMEOUT), (TRUNCATE_ERROR, engine.guardrails().truncate_timeout)] {
        assert_eq!(client.errors(1).await, [code]);
        assert!((timeout..timeout + SLACK).contains(&start.elapsed()));
    }
    drop(gate);
    settle().await;
    client.query(READ, 1).await;
    assert!(receive(&mut client.socket).await.body.ends_with(&0_i32.to_be_bytes()), "a row is left");
    assert!(engine.table_ids(Some("k"), Some("withdrawn")).is_err());

    let gate = store.commands.write().await;
    client.query("CREATE TABLE k.begun (k int PRIMARY KEY)", 1).await;
    assert_eq!(client.errors(1).await, [WRITE_TIMEOUT]);
    drop(gate);
    settle().await;
    assert!(engine.table_ids(Some("k"), Some("begun")).is_ok());
}

/// The level, the counts and the rest of a timeout.
fn details(answer: &Answer) -> (Consistency, i32, i32, String) {
    let length = usize::from(u16::from_be_bytes([answer.body[4], answer.body[5]]));
    let rest = &answer.body[6 + length..];
    let int = |at: usize| i32::from_be_bytes(*rest[at..].first_chunk().unwrap());
    let write_type = String::from_utf8_lossy(rest.get(12..).unwrap_or_default()).into_owned();
    (Consistency::from_code(rest[1].into()).unwrap(), int(2), int(6), write_type)
}

/// The types and levels are those of a Cassandra 5.0.9 whose commit log was slower than its timeouts.
#[tokio::test(start_paused = true)]
async fn a_timeout_names_the_write_as_cassandra_does_however_it_was_sent() {
    use Consistency::{One, Quorum, Serial};
    let insert = |table, k| format!("INSERT INTO {table} (k) VALUES ({k})");
    let count = |k| format!("UPDATE k.n SET n = n + 1 WHERE k = {k}");
    let (logged, unlogged, counter) = (Some((0, "")), Some((1, "UNLOGGED")), Some((2, "COUNTER")));
    let cases = [
        (None, vec![insert("k.t", 1)], (Quorum, 1, "SIMPLE")),
        (None, vec![insert("three.t", 1)], (Quorum, 2, "SIMPLE")),
        (None, vec![r#"INSERT INTO k.t JSON '{"k": 1}'"#.into()], (Quorum, 1, "SIMPLE")),
        (None, vec!["DELETE FROM k.t WHERE k IN (1, 2)".into()], (Quorum, 1, "UNLOGGED_BATCH")),
        (None, vec![count(1)], (Quorum, 1, "COUNTER")),
        (None, vec![insert("three.t", 1) + " IF NOT EXISTS"], (Serial, 2, "CAS")),
        (logged, vec![insert("k.t", 1)], (Quorum, 1, "SIMPLE")),
        (logged, vec![insert("k.t", 1), insert("k.u", 1)], (Quorum, 1, "SIMPLE")),
        (logged, vec![insert("k.t", 1), insert("k.t", 2)], (One, 1, "BATCH_LOG")),
        (logged, vec![insert("k.t", 1), insert("three.t", 1)], (One, 1, "BATCH_LOG")),
        (logged, vec![insert("k.t", 1) + " IF NOT EXISTS"], (Serial, 1, "CAS")),
        (unlogged, vec![insert("k.t", 1)], (Quorum, 1, "SIMPLE")),
        (unlogged, vec![insert("k.t", 1), insert("k.t", 2)], (Quorum, 1, "UNLOGGED_BATCH")),
        (unlogged, vec![count(1), count(2)], (Quorum, 1, "COUNTER")),
        (counter, vec![count(1), count(2)], (Quorum, 1, "COUNTER")),
    ];
    let mut client = Client::connect(LIMITS).await;
    for statement in [
        "CREATE KEYSPACE three WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}",
        "CREATE TABLE three.t (k int PRIMARY KEY)",
        "CREATE TABLE k.u (k int PRIMARY KEY)",
        "CREATE TABLE k.n (k int PRIMARY KEY, n counter)",
    ] {
        client.query(statement, 1).await;
        assert_eq!(client.errors(1).await, NONE);
    }
    let (store, engine) = (client.store.clone(), client.service.engine.clone());
    let id = |text: &str| [&[0, 16][..], &engine.prepare(&session(), text, None).unwrap().id].concat();
    let _gate = store.gate.write().await;
    for (batch, statements, (level, required, write_type)) in cases {
        let (joined, parameters) = (statements.join("; "), [0, Quorum as u8, 0]);
        let text = batch.map_or(joined.clone(), |(_, word)| format!("BEGIN {word} BATCH {joined} APPLY BATCH"));
        let mut requests = vec![(QUERY, query(&text, Quorum)), (0x0A, [&id(&text)[..], &parameters].concat())];
        if let Some((kind, _)) = batch {
            let entries: Vec<_> = statements.iter().flat_map(|text| [&[1][..], &id(text), &[0, 0]].concat()).collect();
            requests.push((0x0D, [&[kind, 0, statements.len() as u8][..], &entries, &parameters].concat()));
        }
        for (opcode, body) in requests {
            client.send(opcode, &body).await;
            let answer = receive(&mut client.socket).await;
            assert_eq!(answer.code(), Some(WRITE_TIMEOUT), "{text}");
            assert_eq!(details(&answer), (level, 0, required, write_type.into()), "{text}, opcode {opcode}");
        }
    }
    client.send(QUERY, &query("SELECT * FROM three.t", Consistency::All)).await;
    let answer = receive(&mut client.socket).await;
    assert_eq!((answer.code(), details(&answer)), (Some(READ_TIMEOUT), (Consistency::All, 0, 3, String::new())));
}

#[tokio::test(start_paused = true)]
async fn a_write_failure_names_the_write_too() {
    let mut client = Client::connect(LIMITS).await;
    client.store.fails.store(true, Relaxed);
    client.query("UPDATE k.t SET v = 'a' WHERE k = 0 IF EXISTS", 1).await;
    let answer = receive(&mut client.socket).await;
    assert_eq!((answer.code(), details(&answer).0), (Some(0x1500), Consistency::Serial));
    assert!(answer.body.ends_with(b"\0\x03CAS"));
}

#[tokio::test(start_paused = true)]
async fn each_stalled_client_that_is_closed_shortens_the_wait_for_the_next_for_a_while() {
    let (longest, timeout) = (LIMITS.stall_timeout, StallTimeout::new(LIMITS.stall_timeout));
    for divisor in [1, 2, 4, 8, 16, 16] {
        assert_eq!(timeout.current(), longest / divisor);
        timeout.shorten();
    }
    sleep(2 * longest).await;
    assert_eq!(timeout.current(), longest);
    timeout.shorten();
    assert_eq!(timeout.current(), longest / 2);
}
