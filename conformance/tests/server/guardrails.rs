//! The limits on batches, and the switches for `DROP` and `TRUNCATE`. Phrases and sizes are those of Cassandra 5.0.9.

use anyhow::Result;
use terrace_conformance::client::{Connection, ErrorCode, Frame, Parameters, Response, request};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{CREATE_SHOP, LOGINS, connect, start, superuser};

const TABLE: &str = "CREATE TABLE shop.t (k int PRIMARY KEY, v text)";
const GUARDED: [&str; 2] = ["guardrails.drop_truncate_table=false", "guardrails.drop_keyspace=false"];

fn code(connection: &mut Connection, statement: &str) -> Result<Option<ErrorCode>> {
    Ok(connection.query(statement, &Parameters::default())?.code())
}

/// Runs a batch that writes a value of `size` bytes to each of these tables and keys.
fn batch(
    server: &Server,
    kind: &str,
    rows: impl IntoIterator<Item = (&'static str, i32)>,
    size: usize,
) -> Result<Frame> {
    let insert = |(table, k)| format!("INSERT INTO {table} (k, v) VALUES ({k}, '{}');", "x".repeat(size));
    let text = format!("BEGIN {kind} BATCH {} APPLY BATCH", rows.into_iter().map(insert).collect::<String>());
    let mut connection = connect(server)?;
    connection.send(&request::query_frame(4, 1, &text, &Parameters::default()))?;
    connection.receive()
}

#[track_caller]
fn assert_warns(frame: &Frame, beginning: &str) {
    assert!(matches!(&frame.warnings[..], [warning] if warning.starts_with(beginning)), "{frame:?}");
}

#[test]
fn batches_draw_the_warnings_that_alerts_match() -> Result<()> {
    let no_grace = r#"CREATE TABLE "G" (k int PRIMARY KEY, v text) WITH gc_grace_seconds = 0"#;
    let other = [CREATE_SHOP.replace("shop", "other"), TABLE.replace("shop", "other")];
    let server = start(&[], &[TABLE, no_grace, &other[0], &other[1]])?;
    let large = "Batch for [shop.t] is of size 6140, exceeding specified threshold of 5120 by 1020.";
    assert_warns(&batch(&server, "", [("t", 1), ("t", 2)], 3000)?, large);
    wait_until("the log to have the warning", || Ok(server.log().contains(large)))?;
    assert_warns(
        &batch(&server, "UNLOGGED", (0..11).map(|k| ("t", k)), 1)?,
        "Unlogged batch covering 11 partitions detected against table [shop.t].",
    );
    assert_warns(
        &batch(&server, "", [(r#""G""#, 1)], 1)?,
        r#"Executing a LOGGED BATCH on table [shop."G"], configured with a gc_grace_seconds of 0"#,
    );
    let same_keys = (0..7).flat_map(|k| [("t", k), ("other.t", k)]);
    assert!(batch(&server, "UNLOGGED", same_keys, 1)?.warnings.is_empty());
    let refused = batch(&server, "", [("t", 1), ("t", 2)], 30_000)?.response;
    assert!(matches!(refused, Response::Error(ErrorCode::INVALID, message) if message.starts_with("Batch too large")));
    Ok(())
}

#[test]
fn the_limits_on_batches_can_be_set() -> Result<()> {
    let settings =
        ["limits.batch_warn_size=60KiB", "limits.batch_fail_size=70KiB", "limits.unlogged_batch_warn_partitions=2"];
    let server = start(&settings, &[TABLE])?;
    let two = |size| batch(&server, "UNLOGGED", [("t", 1), ("t", 2)], size);
    let quiet = two(30_000)?;
    assert_eq!((quiet.response, quiet.warnings), (Response::Void, vec![]));
    assert_warns(&two(31_000)?, "Batch for [shop.t] is of size 62140, exceeding specified threshold of 61440 by 700.");
    assert_eq!(two(36_000)?.response.code(), Some(ErrorCode::INVALID));
    assert_warns(&batch(&server, "UNLOGGED", (0..3).map(|k| ("t", k)), 1)?, "Unlogged batch covering 3 partitions");
    Ok(())
}

#[test]
fn only_a_superuser_gets_past_the_guardrails() -> Result<()> {
    let server = Server::start(&[&LOGINS[..], &GUARDED].concat())?;
    let mut root = superuser(&server)?;
    root.run_all([CREATE_SHOP, TABLE, "CREATE INDEX i ON shop.t (v)", "CREATE USER alice WITH PASSWORD 'a'"])?;
    let mut alice = Connection::start_as(server.address(), 4, "alice", "a")?;
    let statements = ["TRUNCATE shop.t", "DROP TABLE IF EXISTS shop.none", "DROP TABLE shop.t", "DROP KEYSPACE shop"];
    for statement in statements {
        assert_eq!(code(&mut alice, statement)?, Some(ErrorCode::UNAUTHORIZED), "{statement}");
    }
    root.run("GRANT ALL ON KEYSPACE shop TO alice")?;
    for statement in statements {
        assert_eq!(code(&mut alice, statement)?, Some(ErrorCode::INVALID), "{statement}");
    }
    alice.run("DROP INDEX shop.i")?;
    root.run_all(statements)
}

#[test]
fn with_logins_off_each_guardrail_holds_for_all_and_by_itself() -> Result<()> {
    let server = start(&GUARDED[..1], &[TABLE, "INSERT INTO t (k) VALUES (1)"])?;
    let mut connection = connect(&server)?;
    for statement in ["TRUNCATE t", "DROP TABLE t"] {
        assert_eq!(code(&mut connection, statement)?, Some(ErrorCode::INVALID), "{statement}");
    }
    assert_eq!(connection.run("SELECT k FROM t")?.rows.len(), 1);
    connection.run("DROP KEYSPACE shop")?;

    let server = start(&GUARDED[1..], &[TABLE, "TRUNCATE t", "DROP TABLE t"])?;
    assert_eq!(code(&mut connect(&server)?, "DROP KEYSPACE shop")?, Some(ErrorCode::INVALID));
    Ok(())
}
