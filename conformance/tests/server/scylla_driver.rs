//! Reads and writes through the `scylla` driver, which speaks v4.

use std::ops::ControlFlow;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use scylla::client::Compression;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::response::PagingState;
use scylla::statement::Statement;
use scylla::statement::batch::{Batch, BatchType};
use scylla::value::{Counter, MaybeUnset};
use terrace_conformance::harness::wait_until;

use crate::support::{connect, random_text, rows, scylla, scylla_builder, select, start};

const TABLE: &str = "CREATE TABLE t (k int, c int, v text, PRIMARY KEY (k, c))";
const INSERT: &str = "INSERT INTO t (k, c, v) VALUES (?, ?, ?)";

#[tokio::test]
async fn concurrent_requests_with_each_compression() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    for (k, compression) in (0..).zip([None, Some(Compression::Lz4), Some(Compression::Snappy)]) {
        let session = scylla_builder(&server).compression(compression).build().await?;
        let insert = session.prepare(INSERT).await?;
        let mut read = session.prepare("SELECT v FROM t WHERE k = ? AND c = ?").await?;
        read.set_use_cached_result_metadata(true);
        let value = |c: i32| random_text(c as u64, 10).repeat(c as usize);
        try_join_all((0..300).map(|c| session.execute_unpaged(&insert, (k, c, value(c))))).await?;
        let results = try_join_all((0..300).map(|c| session.execute_unpaged(&read, (k, c)))).await?;
        for (c, result) in (0..).zip(results) {
            assert_eq!(rows::<(String,)>(result)?, [(value(c),)]);
        }
    }
    Ok(())
}

#[tokio::test]
async fn null_deletes_and_unset_leaves_alone() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let session = scylla(&server).await?;
    let insert = session.prepare(INSERT).await?;
    for (value, expected) in
        [(MaybeUnset::Set(Some("a")), Some("a")), (MaybeUnset::Unset, Some("a")), (MaybeUnset::Set(None), None)]
    {
        session.execute_unpaged(&insert, (1, 1, value)).await?;
        assert_eq!(select::<(Option<String>,)>(&session, "SELECT v FROM t").await?, [(expected.map(String::from),)]);
    }
    Ok(())
}

#[tokio::test]
async fn the_request_timestamp_applies_unless_the_statement_has_one() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let session = scylla(&server).await?;
    for (using, timestamp, expected) in [("", 20, 20), ("", 10, 20), ("USING TIMESTAMP 30", 99, 30)] {
        let mut update = Statement::new(format!("UPDATE t {using} SET v = 'a' WHERE k = 1 AND c = 1"));
        update.set_timestamp(Some(timestamp));
        session.query_unpaged(update, ()).await?;
        assert_eq!(select::<(i64,)>(&session, "SELECT writetime(v) FROM t").await?, [(expected,)]);
    }
    Ok(())
}

#[tokio::test]
async fn a_row_expires_by_the_real_clock_even_from_the_cache() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let session = scylla(&server).await?;
    for (c, ttl) in [(1, 2), (2, 100_000)] {
        session.query_unpaged(format!("{INSERT} USING TTL ?"), (1, c, "a", ttl)).await?;
    }
    server.admin().flush()?;
    let mut connection = connect(&server)?;
    wait_until("the row to expire", || Ok(connection.run("SELECT c FROM t WHERE k = 1")?.rows.len() < 2))?;
    let left = select::<(i32, i32)>(&session, "SELECT c, ttl(v) FROM t WHERE k = 1").await?;
    assert!(matches!(left[..], [(2, 90_000..100_000)]), "{left:?}");
    Ok(())
}

#[tokio::test]
async fn batches_mix_prepared_and_plain_statements() -> Result<()> {
    let server = start(&[], &[TABLE, "CREATE TABLE n (k int PRIMARY KEY, n counter)"])?;
    let session = scylla(&server).await?;
    for (k, kind) in [(1, BatchType::Logged), (2, BatchType::Unlogged)] {
        let mut batch = Batch::new(kind);
        batch.append_statement(session.prepare(INSERT).await?);
        batch.append_statement(format!("INSERT INTO t (k, c, v) VALUES ({k}, 2, 'plain')").as_str());
        batch.set_timestamp(Some(7));
        session.batch(&batch, ((k, 1, "prepared"), ())).await?;
        let written =
            select::<(String, i64)>(&session, &format!("SELECT v, writetime(v) FROM t WHERE k = {k}")).await?;
        assert_eq!(written, [("prepared".to_owned(), 7), ("plain".to_owned(), 7)]);
    }

    let mut batch = Batch::new(BatchType::Counter);
    let add = session.prepare("UPDATE n SET n = n + ? WHERE k = 1").await?;
    batch.append_statement(add.clone());
    batch.append_statement(add);
    session.batch(&batch, ((Counter(2),), (Counter(3),))).await?;
    assert_eq!(select::<(Counter,)>(&session, "SELECT n FROM n").await?, [(Counter(5),)]);
    Ok(())
}

#[tokio::test]
async fn of_racing_conditions_exactly_one_applies_and_no_increment_is_lost() -> Result<()> {
    let server = start(&[], &[TABLE, "CREATE TABLE n (k int PRIMARY KEY, n counter)"])?;
    let session = scylla(&server).await?;
    let claim = session.prepare(format!("{INSERT} IF NOT EXISTS")).await?;
    let results = try_join_all((0..8).map(|who| session.execute_unpaged(&claim, (1, 1, who.to_string())))).await?;
    let winner = select::<(String,)>(&session, "SELECT v FROM t").await?.remove(0).0;
    for (who, result) in results.into_iter().enumerate() {
        if who.to_string() == winner {
            assert_eq!(rows::<(bool,)>(result)?, [(true,)]);
        } else {
            assert_eq!(rows::<(bool, i32, i32, String)>(result)?, [(false, 1, 1, winner.clone())]);
        }
    }

    try_join_all((0..200).map(|_| session.query_unpaged("UPDATE n SET n = n + 1 WHERE k = 1", ()))).await?;
    assert_eq!(select::<(Counter,)>(&session, "SELECT n FROM n").await?, [(Counter(200),)]);
    Ok(())
}

#[tokio::test]
async fn a_conditional_batch_applies_whole_or_not_at_all() -> Result<()> {
    let server = start(&[], &[TABLE, "INSERT INTO t (k, c, v) VALUES (1, 1, 'old')"])?;
    let session = scylla(&server).await?;
    let mut batch = Batch::default();
    batch.append_statement(session.prepare("UPDATE t SET v = 'new' WHERE k = 1 AND c = 1 IF v = ?").await?);
    batch.append_statement(session.prepare(INSERT).await?);
    let refused = session.batch(&batch, (("other",), (1, 2, "lost"))).await?;
    assert_eq!(rows::<(bool, i32, i32, String)>(refused)?, [(false, 1, 1, "old".to_owned())]);
    assert_eq!(rows::<(bool,)>(session.batch(&batch, (("old",), (1, 3, "kept"))).await?)?, [(true,)]);
    let written = select::<(i32, String)>(&session, "SELECT c, v FROM t").await?;
    assert_eq!(written, [(1, "new".to_owned()), (3, "kept".to_owned())]);
    Ok(())
}

#[tokio::test]
async fn paging_goes_on_over_a_flush_and_in_another_session() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let sessions = [scylla(&server).await?, scylla(&server).await?];
    let insert = sessions[0].prepare(INSERT).await?;
    try_join_all((0..100).map(|c| sessions[0].execute_unpaged(&insert, (1, c, "v")))).await?;

    let read = Statement::new("SELECT c FROM t WHERE k = 1 ORDER BY c DESC").with_page_size(30);
    let (mut state, mut pages) = (PagingState::start(), Vec::new());
    for session in sessions.iter().cycle() {
        let (page, next) = session.query_single_page(read.clone(), (), state).await?;
        pages.push(rows::<(i32,)>(page)?);
        server.admin().flush()?;
        match next.into_paging_control_flow() {
            ControlFlow::Continue(next) => state = next,
            ControlFlow::Break(()) => break,
        }
    }
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [30, 30, 30, 10]);
    assert_eq!(pages.concat(), (0..100).rev().map(|c| (c,)).collect::<Vec<_>>());
    Ok(())
}

#[tokio::test]
async fn token_ranges_cover_the_table_in_the_order_of_the_drivers_own_hash() -> Result<()> {
    let server = start(&[], &["CREATE TABLE p (a text, b int, PRIMARY KEY ((a, b)))"])?;
    let session = scylla(&server).await?;
    let insert = session.prepare("INSERT INTO p (a, b) VALUES (?, ?)").await?;
    let keys: Vec<_> = (0..200).map(|b| ("é".repeat(b as usize % 20), b)).collect();
    try_join_all(keys.iter().map(|key| session.execute_unpaged(&insert, key))).await?;
    let mut expected = Vec::new();
    for key in &keys {
        expected.push((insert.calculate_token(key)?.context("the driver cannot route the statement")?.value(), key.1));
    }
    expected.sort_unstable();

    let mut scan = session.prepare("SELECT token(a, b), b FROM p WHERE token(a, b) > ? AND token(a, b) <= ?").await?;
    scan.set_page_size(7);
    let mut found = Vec::new();
    for bounds in [i64::MIN, -1 << 62, expected[100].0, 1 << 62, i64::MAX].windows(2) {
        let pager = session.execute_iter(scan.clone(), (bounds[0], bounds[1])).await?;
        found.extend(pager.rows_stream::<(i64, i32)>()?.try_collect::<Vec<_>>().await?);
    }
    assert_eq!(found, expected);
    Ok(())
}

#[tokio::test]
async fn errors_carry_their_fields() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let error = scylla(&server).await?.query_unpaged(TABLE, ()).await.err();
    let Some(ExecutionError::LastAttemptError(RequestAttemptError::DbError(error, _))) = error else {
        anyhow::bail!("{error:?}");
    };
    assert_eq!(error, DbError::AlreadyExists { keyspace: "shop".into(), table: "t".into() });
    Ok(())
}

#[tokio::test]
async fn a_traced_request_can_be_looked_up() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let session = scylla_builder(&server).tracing_info_fetch_attempts(2000.try_into()?).build().await?;
    let mut read = Statement::new("SELECT * FROM t");
    read.set_tracing(true);
    let id = session.query_unpaged(read, ()).await?.tracing_id().context("no tracing id")?;
    let trace = session.get_tracing_info(&id).await?;
    assert_eq!(trace.parameters.context("no parameters")?["query"], "SELECT * FROM t");
    assert!(trace.duration.is_some() && !trace.events.is_empty());
    Ok(())
}
