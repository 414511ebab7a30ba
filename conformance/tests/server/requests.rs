//! What comes with a statement: its consistency level, its keyspace and its tracing flag. The expected answers are
//! those of Cassandra 5.0.9.

use anyhow::{Result, bail};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Connection, ErrorCode, Level, Parameters, Reader, Response};
use terrace_conformance::harness::{Cluster, Server, wait_for};

use crate::support::{CREATE_SHOP, LOGINS, connect, lines, start, superuser};

const TABLES: [&str; 2] =
    ["CREATE TABLE shop.t (k int PRIMARY KEY, l list<int>)", "CREATE TABLE shop.n (k int PRIMARY KEY, n counter)"];
const WRITE: &str = "INSERT INTO shop.t (k, l) VALUES (1, [1])";
const OTHER_WRITE: &str = "INSERT INTO shop.t (k) VALUES (2)";
const COUNT: &str = "UPDATE shop.n SET n = n + 1 WHERE k = 1";
const CONDITION: &str = "INSERT INTO shop.t (k) VALUES (1) IF NOT EXISTS";
const LIST_EDIT: &str = "UPDATE shop.t SET l[0] = 2 WHERE k = 1";
const BATCH_KINDS: [&str; 3] = ["", "UNLOGGED", "COUNTER"];
const TRACING: u8 = 0x02;

/// The end of a request of v5, with its own keyspace if one is given.
fn parameters(level: Level, keyspace: Option<&str>) -> Vec<u8> {
    [&(level as u16).to_be_bytes()[..], &flags_and_keyspace(0x80, keyspace)].concat()
}

fn flags_and_keyspace(flag: u32, keyspace: Option<&str>) -> Vec<u8> {
    let with = |name: &str| [&flag.to_be_bytes()[..], &(name.len() as u16).to_be_bytes(), name.as_bytes()].concat();
    keyspace.map_or(vec![0; 4], with)
}

fn long_string(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

fn query(text: &str, level: Level, keyspace: Option<&str>) -> (u8, Vec<u8>) {
    (opcode::QUERY, [long_string(text), parameters(level, keyspace)].concat())
}

fn prepare(text: &str, keyspace: Option<&str>) -> (u8, Vec<u8>) {
    (opcode::PREPARE, [long_string(text), flags_and_keyspace(0x01, keyspace)].concat())
}

fn batch(kind: u8, statements: &[&str], level: Level, keyspace: Option<&str>) -> (u8, Vec<u8>) {
    let entries = statements.iter().flat_map(|text| [vec![0], long_string(text), vec![0, 0]].concat());
    (opcode::BATCH, [vec![kind, 0, statements.len() as u8], entries.collect(), parameters(level, keyspace)].concat())
}

fn code(connection: &mut Connection, (opcode, body): (u8, Vec<u8>)) -> Result<Option<ErrorCode>> {
    Ok(connection.call(opcode, &body)?.code())
}

#[test]
fn each_kind_of_statement_takes_the_levels_that_it_does_in_cassandra() -> Result<()> {
    use Level::*;
    let server = start(&[], &[TABLES[0], TABLES[1], WRITE])?;
    let mut connection = Connection::start(server.address(), 5)?;
    let cases: [(Option<u8>, &[&str], &[Level]); 19] = [
        (None, &[WRITE], &[Serial, LocalSerial]),
        (None, &[COUNT], &[Any, Serial, LocalSerial]),
        (None, &[CONDITION], &[EachQuorum, Serial, LocalSerial]),
        (None, &[LIST_EDIT], &[Any, Serial, LocalSerial]),
        (None, &["SELECT * FROM shop.t WHERE k = 1"], &[Any]),
        (None, &["SELECT * FROM shop.t WHERE k IN (1, 2)"], &[Any, Serial, LocalSerial]),
        (None, &["SELECT count(*) FROM shop.t WHERE k IN (1, 2)"], &[Any]),
        (None, &["SELECT * FROM shop.t"], &[Any]),
        (None, &["TRUNCATE shop.n"], &[]),
        (Some(0), &[], &[]),
        (Some(0), &[WRITE], &[]),
        (Some(0), &[WRITE, OTHER_WRITE], &[]),
        (Some(0), &[CONDITION], &[EachQuorum, Serial, LocalSerial]),
        (Some(0), &[LIST_EDIT], &[Any]),
        (Some(1), &[WRITE, OTHER_WRITE], &[]),
        (Some(1), &[COUNT], &[]),
        (Some(1), &[CONDITION], &[EachQuorum, Serial, LocalSerial]),
        (Some(2), &[], &[]),
        (Some(2), &[COUNT], &[]),
    ];
    for (kind, statements, refused) in cases {
        for level in [Any, One, Quorum, All, LocalQuorum, EachQuorum, Serial, LocalSerial, LocalOne] {
            let (mut text, expected) = (statements.join("; "), refused.contains(&level).then_some(ErrorCode::INVALID));
            if let Some(kind) = kind {
                assert_eq!(
                    code(&mut connection, batch(kind, statements, level, None))?,
                    expected,
                    "{text} at {level:?}"
                );
                text = format!("BEGIN {} BATCH {text} APPLY BATCH", BATCH_KINDS[usize::from(kind)]);
            }
            assert_eq!(code(&mut connection, query(&text, level, None))?, expected, "{text} at {level:?}");
        }
    }
    let paged = Parameters { level: Serial, page_size: Some(100), ..Parameters::default() };
    assert_eq!(connection.query("SELECT * FROM shop.t WHERE k IN (1, 2)", &paged)?.code(), None);
    Ok(())
}

#[test]
fn a_request_cannot_name_an_unknown_keyspace_even_if_its_statement_needs_none() -> Result<()> {
    let server = start(&[], &TABLES)?;
    let mut connection = Connection::start(server.address(), 5)?;
    let prepared = connection.prepared(WRITE)?;
    for name in ["shop", "none", "SHOP", "\"shop\"", ""] {
        let (keyspace, expected) = (Some(name), (name != "shop").then_some(ErrorCode::INVALID));
        for text in [WRITE, "INSERT INTO t (k) VALUES (1)"] {
            for request in
                [query(text, Level::One, keyspace), prepare(text, keyspace), batch(0, &[text], Level::One, keyspace)]
            {
                assert_eq!(code(&mut connection, request)?, expected, "{text} in {name}");
            }
        }
        assert_eq!(code(&mut connection, batch(0, &[], Level::One, keyspace))?, expected, "{name}");
        assert_eq!(
            code(&mut connection, query("nonsense", Level::One, keyspace))?,
            expected.or(Some(ErrorCode::SYNTAX))
        );

        // EXECUTE ignores the keyspace.
        let mut execute = request::execute(5, &prepared, &Parameters::default());
        execute.splice(execute.len() - 6.., parameters(Level::One, keyspace));
        assert_eq!(code(&mut connection, (opcode::EXECUTE, execute))?, None);
    }
    Ok(())
}

/// Sends a request that asks to be traced, and returns the id in its answer.
fn trace_id(connection: &mut Connection, (opcode, body): (u8, Vec<u8>)) -> Result<Option<String>> {
    let mut frame = request::frame(5, 1, opcode, &body);
    frame[1] = TRACING;
    connection.send(&frame)?;
    let (header, body) = connection.receive_raw()?;
    let hex = |range: std::ops::Range<usize>| body[range].iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    Ok((header[1] & TRACING != 0).then(|| [0..4, 4..6, 6..8, 8..10, 10..16].map(hex).join("-")))
}

fn read_trace(connection: &mut Connection, id: &str) -> Result<Option<String>> {
    let text = format!("SELECT request, parameters FROM system_traces.sessions WHERE session_id = {id}");
    Ok(lines(&connection.run(&text)?).pop())
}

#[test]
fn a_traced_preparation_or_error_has_a_trace_that_shows_no_password() -> Result<()> {
    let server = Server::start(&LOGINS)?;
    let mut reader = superuser(&server)?;
    reader.run_all([CREATE_SHOP, TABLES[0]])?;
    let mut connection = Connection::start_as(server.address(), 5, "cassandra", crate::support::SUPERUSER_PASSWORD)?;
    let mut prepared = connection.prepared(WRITE)?;
    let serial = request::execute(5, &prepared, &Parameters { level: Level::Serial, ..Parameters::default() });
    prepared.id.fill(0);
    let unknown = request::execute(5, &prepared, &Parameters::default());
    let (preparing, querying) = ("Preparing CQL3 query", "Execute CQL3 query");
    for (request, name, text) in [
        (prepare(WRITE, None), preparing, WRITE),
        (prepare("nonsense", None), preparing, "nonsense"),
        (prepare("CREATE ROLE r WITH PASSWORD = 'hunter2'", None), preparing, ""),
        (query("nonsense", Level::One, None), querying, "nonsense"),
        (query(TABLES[0], Level::One, None), querying, TABLES[0]),
        (query(WRITE, Level::One, Some("none")), querying, WRITE),
        (query("CREATE ROLE cassandra WITH PASSWORD = 'hunter2'", Level::One, None), querying, ""),
        (query("CREAT ROLE r WITH PASWORD = 'hunter2'", Level::One, None), querying, ""),
        ((opcode::EXECUTE, serial), "Execute CQL3 prepared query", WRITE),
        ((opcode::EXECUTE, unknown), "", ""),
        (batch(0, &["nonsense"], Level::One, None), "Execute batch of CQL3 queries", ""),
    ] {
        let Some(id) = trace_id(&mut connection, request)? else { bail!("{name} {text} has no tracing id") };
        let trace = read_trace(&mut reader, &id)?;
        assert!(trace.as_ref().is_some_and(|it| it.contains(name) && it.contains(text)), "{trace:?}");
    }
    for table in ["sessions", "events"] {
        assert!(!lines(&reader.run(&format!("SELECT * FROM system_traces.{table}"))?).concat().contains("hunter2"));
    }
    assert_eq!(trace_id(&mut connection, (opcode::OPTIONS, Vec::new()))?, None);
    assert_eq!(trace_id(&mut connection, (opcode::REGISTER, request::register("STATUS_CHANGE")))?, None);
    Ok(())
}

#[test]
fn table_options_that_would_be_relied_on_and_do_nothing_draw_a_warning() -> Result<()> {
    let server = start(&[], &TABLES)?;
    let mut connection = connect(&server)?;
    let mut warnings = |text: &str| {
        connection.send(&request::query_frame(4, 1, text, &Parameters::default()))?;
        let frame = connection.receive()?;
        assert!(matches!(frame.response, Response::SchemaChange(_)), "{frame:?}");
        anyhow::Ok(frame.warnings)
    };
    let compaction = |option| format!("compaction = {{'class': 'SizeTieredCompactionStrategy', {option}}}");
    let options = [
        ("cdc", "cdc = true".into()),
        ("allow_auto_snapshot", "allow_auto_snapshot = false".into()),
        ("memtable_flush_period_in_ms", "memtable_flush_period_in_ms = 1000".into()),
        ("log_all", compaction("'log_all': 'true'")),
        ("provide_overlapping_tombstones", compaction("'provide_overlapping_tombstones': 'row'")),
        ("only_purge_repaired_tombstones", compaction("'only_purge_repaired_tombstones': 'true'")),
    ];
    for (name, option) in options {
        for start in [format!("CREATE TABLE t_{name} (k int PRIMARY KEY)"), "ALTER TABLE t".into()] {
            let warnings = warnings(&format!("{start} WITH {option}"))?;
            assert!(matches!(&warnings[..], [warning] if warning.contains(name)), "{option}: {warnings:?}");
        }
    }
    assert!(warnings("ALTER TABLE t WITH comment = 'another option'")?.is_empty());
    assert!(warnings("ALTER TABLE t WITH cdc = false")?.is_empty());
    Ok(())
}

/// The stream of an error, and its code or, for a write timeout, all its fields.
fn timeout_of(header: [u8; 9], body: &[u8]) -> Result<(i16, String)> {
    let mut body = Reader(body);
    let (code, _message) = (ErrorCode(body.int()?), body.string()?);
    let stream = i16::from_be_bytes([header[2], header[3]]);
    if code != ErrorCode::WRITE_TIMEOUT {
        return Ok((stream, code.to_string()));
    }
    let (level, received, required, write_type) = (body.short()?, body.int()?, body.int()?, body.string()?);
    let contentions = if write_type == "CAS" { format!(" after {}", body.short()?) } else { String::new() };
    Ok((stream, format!("{write_type} at {level}: {received} of {required}{contentions}")))
}

#[test]
fn in_a_cluster_a_timeout_counts_replicas_as_cassandra_does_and_every_node_has_the_trace_of_an_error() -> Result<()> {
    let mut cluster = Cluster::start(3, &[])?;
    let mut connection = Connection::start(cluster.nodes[0].address(), 5)?;
    connection.run_all([&CREATE_SHOP.replace('1', "3"), TABLES[0], TABLES[1]])?;
    let Some(id) = trace_id(&mut connection, query("nonsense", Level::One, None))? else { bail!("no tracing id") };
    let mut other = Connection::start(cluster.nodes[1].address(), 4)?;
    wait_for("another node to have the trace", || read_trace(&mut other, &id))?;

    cluster.nodes[0].stop()?;
    ["limits.write_timeout=1ms", "limits.truncate_timeout=1ms"].into_iter().for_each(|it| cluster.nodes[0].set(it));
    cluster.nodes[0].restart()?;
    let cases = [
        (query(WRITE, Level::One, None), "SIMPLE at 1: 0 of 1"),
        (query(WRITE, Level::All, None), "SIMPLE at 5: 0 of 3"),
        (query(COUNT, Level::Quorum, None), "COUNTER at 4: 0 of 2"),
        (query(CONDITION, Level::One, None), "CAS at 8: 0 of 2 after 0"),
        (batch(0, &[WRITE, OTHER_WRITE], Level::Quorum, None), "BATCH_LOG at 2: 0 of 2"),
        (batch(1, &[WRITE, OTHER_WRITE], Level::Quorum, None), "UNLOGGED_BATCH at 4: 0 of 2"),
        (query("TRUNCATE shop.t", Level::One, None), "0x1003"),
    ];
    let frames =
        cases.iter().zip(0..).flat_map(|(((opcode, body), _), stream)| request::frame(5, stream, *opcode, body));
    let frames: Vec<_> = frames.collect();
    // The paused nodes count as up for a moment. On a machine too slow for that, the answer is Unavailable.
    let answers = wait_for("the requests to time out", || {
        cluster.settle()?;
        let mut connection = Connection::start(cluster.nodes[0].address(), 5)?;
        cluster.nodes[1..].iter().try_for_each(|node| node.set_paused(true))?;
        connection.send(&frames)?;
        let answer = |_| connection.receive_raw().and_then(|(header, body)| timeout_of(header, &body));
        let answers = (0..cases.len()).map(answer).collect::<Result<Vec<_>>>();
        cluster.nodes[1..].iter().try_for_each(|node| node.set_paused(false))?;
        Ok(Some(answers?).filter(|answers| answers.iter().all(|(_, answer)| answer != "Unavailable")))
    })?;
    for (stream, answer) in answers {
        assert_eq!(answer, cases[stream as usize].1);
    }
    Ok(())
}
