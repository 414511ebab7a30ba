//! Each limit is kept and named, and a client that is slow, silent or greedy holds up no other for long.

use std::io::Write;
use std::thread;

use anyhow::{Result, bail};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Bound, Connection, ErrorCode, Parameters, Response};
use terrace_conformance::harness::{Server, wait_for, wait_until};
use terrace_conformance::limits;

use crate::support::{connect, lines, start};

const TABLE: &str = "CREATE TABLE t (k int, c int, v blob, PRIMARY KEY (k, c))";
const STALLED: &str = "terrace_connections_stalled_total";

fn query(stream: i16, statement: &str, parameters: &Parameters) -> Vec<u8> {
    request::query_frame(4, stream, statement, parameters)
}

/// A write of row `c` of partition 0, whose value is `size` times the byte `c`.
fn insert(c: u8, size: usize) -> Vec<u8> {
    let parameters = Parameters { values: vec![Bound::Value(vec![c; size])], ..Parameters::default() };
    query(c.into(), &format!("INSERT INTO t (k, c, v) VALUES (0, {c}, ?)"), &parameters)
}

fn write(connection: &mut Connection, c: u8, size: usize) -> Result<()> {
    connection.send(&insert(c, size))?;
    assert_eq!(connection.receive()?.response, Response::Void);
    Ok(())
}

fn expect_error(response: Response, code: ErrorCode, mention: &str) -> Result<()> {
    match response {
        Response::Error(found, message) if found == code && message.contains(mention) => Ok(()),
        other => bail!("expected {code} with {mention}, but got {:.300}", format!("{other:?}")),
    }
}

#[test]
fn input_past_each_limit_is_refused_by_name() -> Result<()> {
    let server = Server::start(&[])?;
    limits::try_each(server.address(), |_, _| ())?;
    assert!(!server.log().contains("ERROR"));
    Ok(())
}

#[test]
fn a_connection_too_many_is_told_why_and_one_that_comes_later_is_served() -> Result<()> {
    let server = Server::start(&["limits.max_connections=2"])?;
    let held = [Connection::start(server.address(), 4)?, Connection::start(server.address(), 5)?];
    for version in [3, 4, 5] {
        let response = Connection::open(server.address(), version)?.call(opcode::OPTIONS, &[])?;
        expect_error(response, ErrorCode::OVERLOADED, "limits.max_connections")?;
    }
    drop(held);
    wait_for("a free place", || Ok(Connection::start(server.address(), 4).ok()))?
        .run("SELECT key FROM system.local")?;
    Ok(())
}

#[test]
fn prepared_statements_that_are_not_used_make_way() -> Result<()> {
    let server = start(&["limits.prepared_size=1MiB"], &[TABLE])?;
    let mut connection = connect(&server)?;
    let prepare = |n| connection.prepared(&format!("SELECT c FROM t WHERE k = {n} {:2000}", ""));
    let all = (0..100).map(prepare).collect::<Result<Vec<_>>>()?;
    expect_error(connection.execute(&all[0], &Parameters::default())?, ErrorCode::UNPREPARED, "prepare")?;
    assert!(matches!(connection.execute(&all[99], &Parameters::default())?, Response::Rows(_)));
    Ok(())
}

#[test]
fn large_requests_and_results_take_turns_and_lose_nothing() -> Result<()> {
    let server = start(
        &[
            "limits.in_flight_size=256KiB",
            "limits.result_size=2MiB",
            "limits.stall_timeout=1m",
            "limits.write_timeout=1m",
        ],
        &[TABLE],
    )?;
    let client = |c: u8, version: u8| -> Result<()> {
        write(&mut connect(&server)?, c, 200_000)?;
        let mut connection = Connection::start(server.address(), version)?;
        let rows = connection.run("SELECT c, v FROM shop.t WHERE k = 0")?.rows;
        assert!(rows.iter().any(|row| row[0] == Some(vec![0, 0, 0, c])));
        assert!(rows.is_sorted_by(|a, b| a[0] < b[0]));
        assert!(rows.iter().all(|row| row[1] == row[0].as_ref().map(|c| vec![c[3]; 200_000])));
        Ok(())
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..10).map(|c| scope.spawn(move || client(c, 4 + c % 2))).collect();
        clients.into_iter().try_for_each(|client| client.join().expect("a client's checks hold"))
    })?;

    let mut connection = connect(&server)?;
    write(&mut connection, 10, 200_000)?;
    let read = "SELECT v FROM t WHERE k = 0";
    expect_error(connection.query(read, &Parameters::default())?, ErrorCode::INVALID, "limits.result_size")?;
    let paged = connection.query(read, &Parameters { page_size: Some(100), ..Parameters::default() })?;
    assert!(matches!(paged, Response::Rows(page) if page.rows.len() == 11));
    Ok(())
}

#[test]
fn a_client_that_stalls_in_a_large_frame_is_closed_once_another_needs_its_memory() -> Result<()> {
    let server = start(&["limits.in_flight_size=1MiB", "limits.stall_timeout=200ms"], &[TABLE])?;
    let (mut stalled, mut other) = (connect(&server)?, connect(&server)?);
    stalled.send_raw(&insert(1, 1 << 20)[..100_000])?;
    wait_until("the stalled client to be closed", || {
        write(&mut other, 2, 100_000)?;
        Ok(server.metric(STALLED)? > 0.0)
    })?;
    assert!(stalled.read_until_closed()?.is_empty());
    assert_eq!(lines(&other.run("SELECT c FROM t")?), ["2"]);
    Ok(())
}

#[test]
fn a_client_that_never_reads_is_closed_once_another_needs_its_memory() -> Result<()> {
    let server = start(&["limits.result_size=8MiB", "limits.stall_timeout=500ms"], &[TABLE])?;
    let mut other = connect(&server)?;
    write(&mut other, 1, 6 << 20)?;
    let mut silent = connect(&server)?.into_socket();
    // More than the buffers of a socket take.
    silent.write_all(&query(1, "SELECT v FROM t", &Parameters::default()).repeat(20))?;
    wait_until("the silent client to be closed", || {
        assert_eq!(other.run("SELECT v FROM t")?.rows.len(), 1);
        Ok(server.metric(STALLED)? > 0.0)
    })?;
    wait_until("the log to say why", || Ok(server.log().contains("limits.result_size")))
}

#[test]
fn a_long_scan_of_memtables_holds_up_nothing_on_its_thread_and_times_out() -> Result<()> {
    let mut server = start(&["threads=1"], &[TABLE])?;
    let keys = (0..200).map(|n| n.to_string()).collect::<Vec<_>>().join(", ");
    let mut connection = connect(&server)?;
    for k in 0..150 {
        connection.run(&format!("UPDATE t SET v = 0x00 WHERE k = {k} AND c IN ({keys})"))?;
    }
    let scan = query(1, "SELECT count(*) FROM t", &Parameters::default());
    connection.send(&[&scan[..], &query(2, "SELECT c FROM t WHERE k = 1 LIMIT 1", &Parameters::default())].concat())?;
    assert_eq!(connection.receive()?.stream, 2);
    assert!(matches!(connection.receive()?.response, Response::Rows(rows) if lines(&rows) == ["30000"]));

    server.kill()?;
    server.set("limits.read_timeout=1ms");
    server.restart()?;
    let response = connect(&server)?.query("SELECT count(*) FROM t", &Parameters::default())?;
    expect_error(response, ErrorCode::READ_TIMEOUT, "limits.read_timeout")
}

/// By default the kernel buffers megabytes for each such client, and the server would have to produce them all.
#[cfg(target_os = "linux")]
#[test]
fn little_work_is_done_for_clients_that_never_read() -> Result<()> {
    const CLIENTS: usize = 20;
    const ROW: usize = 20_000;
    let server = start(&[], &[TABLE])?;
    let mut other = connect(&server)?;
    write(&mut other, 1, ROW)?;
    let requests = query(1, "SELECT v FROM t WHERE k = 0", &Parameters::default()).repeat(500);
    let silent = |_| connect(&server).and_then(|mut connection| connection.send(&requests).map(|()| connection));
    let _silent = (0..CLIENTS).map(silent).collect::<Result<Vec<_>>>()?;
    let mut answered = 0.0;
    wait_until("the server to stop answering them", || {
        thread::sleep(std::time::Duration::from_millis(200));
        let now = server.metric("terrace_requests_total")?;
        Ok(std::mem::replace(&mut answered, now) == now)
    })?;
    assert!(answered < (CLIENTS * (2 << 20) / ROW) as f64, "{answered}");
    assert_eq!(other.run("SELECT c FROM t")?.rows.len(), 1);
    Ok(())
}
