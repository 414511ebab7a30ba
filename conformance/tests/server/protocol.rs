//! The native protocol, frame by frame.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Bound, Connection, ErrorCode, Parameters, Prepared, Response};

use crate::support::{connect, lines, random_text, start};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v text)";

#[test]
fn an_unknown_version_is_refused_in_the_words_that_drivers_look_for() -> Result<()> {
    let server = start(&[], &[])?;
    for version in [0x42, 0x41, 7] {
        for (opcode, body) in [(opcode::OPTIONS, vec![]), (opcode::STARTUP, request::plain_startup())] {
            let mut connection = Connection::open(server.address(), version)?;
            connection.send(&request::frame(version, 0, opcode, &body))?;
            let frame = connection.receive()?;
            assert_eq!((frame.version, frame.stream), (0x85, 0));
            let Response::Error(ErrorCode::PROTOCOL, message) = frame.response else { bail!("{frame:?}") };
            let words = format!(
                "Invalid or unsupported protocol version ({version}); supported versions are (3/v3, 4/v4, 5/v5"
            );
            assert!(message.starts_with(&words), "{message}");
        }
    }
    Ok(())
}

#[test]
fn an_old_version_is_refused_in_its_own_framing() -> Result<()> {
    let server = start(&[], &[])?;
    let mut connection = Connection::open(server.address(), 2)?;
    connection.send_raw(&[2, 0, 0, opcode::OPTIONS, 0, 0, 0, 0, 0])?;
    let answer = connection.read_until_closed()?;
    assert_eq!(answer[..4], [0x82, 0, 0, 0]);
    assert_eq!(answer[8..12], ErrorCode::PROTOCOL.0.to_be_bytes());
    Ok(())
}

#[test]
fn options_is_answered_before_and_after_startup() -> Result<()> {
    let server = start(&[], &[])?;
    for version in 3..=5 {
        for mut connection in
            [Connection::open(server.address(), version)?, Connection::start(server.address(), version)?]
        {
            let Response::Supported(options) = connection.call(opcode::OPTIONS, &[])? else { bail!("not SUPPORTED") };
            assert_eq!(options["CQL_VERSION"][0], "3.4.7");
            assert!(options["COMPRESSION"].contains(&"lz4".to_owned()));
        }
    }
    Ok(())
}

#[test]
fn pipelined_requests_are_each_answered_on_their_stream() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let mut writer = connect(&server)?;
    for k in 0..10 {
        writer.run(&format!("INSERT INTO t (k, v) VALUES ({k}, 'v{k}')"))?;
    }
    for version in 3..=5 {
        let mut connection = Connection::start(server.address(), version)?;
        let frame = |stream: i16| {
            let statement = format!("SELECT v FROM shop.t WHERE k = {}", stream % 10);
            request::query_frame(version, stream, &statement, &Parameters::default())
        };
        connection.send(&(0..500).flat_map(frame).collect::<Vec<_>>())?;
        let mut answers = BTreeMap::new();
        for _ in 0..500 {
            let frame = connection.receive()?;
            let Response::Rows(rows) = &frame.response else { bail!("{frame:?}") };
            assert_eq!(frame.version, 0x80 | version);
            answers.insert(frame.stream, lines(rows));
        }
        assert_eq!(answers, (0..500).map(|stream| (stream, vec![format!("'v{}'", stream % 10)])).collect());
    }
    Ok(())
}

#[test]
fn a_frame_may_arrive_a_byte_at_a_time() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let mut connection = connect(&server)?;
    for byte in request::query_frame(4, 9, "INSERT INTO t (k) VALUES (1)", &Parameters::default()) {
        connection.send_raw(&[byte])?;
    }
    assert_eq!(connection.receive()?.response, Response::Void);
    Ok(())
}

#[test]
fn a_message_may_span_many_segments() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let mut connection = Connection::start(server.address(), 5)?;
    let text = random_text(1, 400_000);
    connection.run(&format!("INSERT INTO shop.t (k, v) VALUES (1, '{text}')"))?;
    assert!(connection.run("SELECT v FROM shop.t")?.rows == [[Some(text.into_bytes())]]);
    Ok(())
}

#[test]
fn schema_events_reach_only_the_connections_that_registered() -> Result<()> {
    let server = start(&[], &[])?;
    let mut bystander = connect(&server)?;
    let mut listeners = Vec::new();
    for version in 3..=5 {
        let mut listener = Connection::start(server.address(), version)?;
        assert_eq!(listener.call(opcode::REGISTER, &request::register("SCHEMA_CHANGE"))?, Response::Ready);
        listeners.push(listener);
    }
    for (statement, event) in [
        (TABLE, "CREATED TABLE shop.t"),
        ("ALTER TABLE t ADD w int", "UPDATED TABLE shop.t"),
        ("CREATE TYPE pair (a int)", "CREATED TYPE shop.pair"),
        ("DROP TABLE t", "DROPPED TABLE shop.t"),
    ] {
        assert_eq!(bystander.query(statement, &Parameters::default())?, Response::SchemaChange(event.to_owned()));
        for listener in &mut listeners {
            // Events about the keyspace may come in between.
            while listener.receive().inspect(|frame| assert_eq!(frame.stream, -1))?.response
                != Response::SchemaEvent(event.to_owned())
            {}
        }
    }
    Ok(())
}

#[test]
fn a_statement_id_depends_on_the_keyspace_only_if_the_text_does() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let (mut in_shop, mut elsewhere) = (connect(&server)?, Connection::start(server.address(), 4)?);
    elsewhere.run("USE system")?;
    let qualified = "SELECT v FROM shop.t WHERE k = ?";
    let prepared = in_shop.prepared(qualified)?;
    assert_eq!(prepared.key_indexes, [0]);
    assert_eq!(prepared.id, elsewhere.prepared(qualified)?.id);

    in_shop.run("CREATE TABLE local (key text PRIMARY KEY)")?;
    let bare = "SELECT key FROM local";
    assert_ne!(in_shop.prepared(bare)?.id, elsewhere.prepared(bare)?.id);
    Ok(())
}

#[test]
fn an_unknown_statement_id_asks_for_prepare() -> Result<()> {
    let server = start(&[], &[])?;
    let unknown = Prepared { id: vec![7; 16], ..Prepared::default() };
    let response = connect(&server)?.execute(&unknown, &Parameters::default())?;
    assert!(matches!(response, Response::Error(ErrorCode::UNPREPARED, _)), "{response:?}");
    Ok(())
}

#[test]
fn a_query_takes_values_without_being_prepared() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let mut connection = connect(&server)?;
    for (value, expected) in [(Bound::Value(b"a".into()), "1, 'a'"), (Bound::Unset, "1, 'a'"), (Bound::Null, "1, null")]
    {
        let parameters = Parameters { values: vec![Bound::Value(vec![0, 0, 0, 1]), value], ..Parameters::default() };
        assert_eq!(connection.query("INSERT INTO t (k, v) VALUES (?, ?)", &parameters)?, Response::Void);
        assert_eq!(lines(&connection.run("SELECT * FROM t")?), [expected]);
    }
    Ok(())
}

#[test]
fn an_aggregate_over_the_whole_table_comes_with_a_warning() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let mut connection = connect(&server)?;
    for (statement, warnings) in [("SELECT count(*) FROM t", 1), ("SELECT count(*) FROM t WHERE k = 1", 0)] {
        connection.send(&request::query_frame(4, 1, statement, &Parameters::default()))?;
        assert_eq!(connection.receive()?.warnings.len(), warnings, "{statement}");
    }
    Ok(())
}
