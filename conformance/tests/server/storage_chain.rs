//! With small memtables and a small RAM cache, rows pass through the whole storage chain, and the metrics show it.

use std::ops::Range;

use anyhow::Result;
use futures_util::future::try_join_all;
use scylla::client::session::Session;
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{connect, lines, random_text, scylla, start};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, first_field text, second_field text)";
const SMALL: [&str; 2] = ["memtable.size=1MiB", "cache.ram_size=1MiB"];
/// The rows, which together are several times the size of the memtables and the RAM cache.
const ROWS: Range<i32> = 0..4000;
const RAM_HITS: &str = r#"terrace_row_cache_hits_total{tier="ram"}"#;
const SSD_HITS: &str = r#"terrace_row_cache_hits_total{tier="ssd"}"#;

fn value(k: i32, version: u64) -> String {
    random_text(version << 32 | k as u64, 1000)
}

async fn write(session: &Session, keys: Range<i32>, version: u64) -> Result<()> {
    let insert = session.prepare("INSERT INTO t (k, first_field, second_field) VALUES (?, ?, 'constant')").await?;
    for chunk in keys.collect::<Vec<_>>().chunks(100) {
        try_join_all(chunk.iter().map(|&k| session.execute_unpaged(&insert, (k, value(k, version))))).await?;
    }
    Ok(())
}

async fn check(session: &Session, keys: Range<i32>, version: u64) -> Result<()> {
    let read = session.prepare("SELECT first_field FROM t WHERE k = ?").await?;
    for chunk in keys.collect::<Vec<_>>().chunks(20) {
        let results = try_join_all(chunk.iter().map(|&k| session.execute_unpaged(&read, (k,)))).await?;
        for (&k, result) in chunk.iter().zip(results) {
            assert!(result.into_rows_result()?.single_row::<(String,)>()?.0 == value(k, version), "row {k} is wrong");
        }
    }
    Ok(())
}

fn wait_above_zero(server: &Server, selector: &str) -> Result<()> {
    wait_until(selector, || Ok(server.metric(selector).is_ok_and(|value| value > 0.0)))
}

#[tokio::test]
async fn flushes_compactions_both_tiers_and_the_catalogue_are_at_work() -> Result<()> {
    let server = start(&SMALL, &[TABLE])?;
    let session = scylla(&server).await?;
    write(&session, ROWS, 0).await?;
    write(&session, ROWS, 1).await?;
    // Flushes and compactions start by themselves.
    wait_above_zero(&server, "terrace_flushes_total")?;
    wait_above_zero(&server, "terrace_compactions_total")?;
    server.admin().flush()?;
    assert!(server.metric("terrace_sstable_bytes")? > 2_000_000.0);
    assert!(server.metric("terrace_catalogue_entries")? >= 1.0);
    assert!(server.metric("terrace_catalogue_saved_bytes")? > 0.0);

    check(&session, ROWS, 1).await?;
    assert!(server.metric("terrace_row_cache_misses_total")? >= ROWS.len() as f64);
    assert!(server.metric("terrace_sstable_reads_total")? > 0.0);
    wait_above_zero(&server, "terrace_ssd_cache_entries")?;
    wait_above_zero(&server, "terrace_ssd_cache_written_bytes_total")?;
    assert!(server.metric("terrace_ssd_cache_index_bytes")? > 0.0);

    check(&session, ROWS, 1).await?;
    let (hits, reads) = (server.metric(SSD_HITS)?, server.metric("terrace_ssd_cache_reads_total")?);
    assert!(0.0 < reads && reads <= hits, "{reads} device reads for {hits} hits");

    let before = server.metric(RAM_HITS)?;
    for _ in 0..5 {
        check(&session, 0..20, 1).await?;
    }
    assert!(server.metric(RAM_HITS)? >= before + 40.0);
    Ok(())
}

#[tokio::test]
async fn cached_rows_are_never_stale_after_writes_flushes_and_restarts() -> Result<()> {
    let mut server = start(&SMALL, &[TABLE])?;
    let (changed, unchanged) = (0..1000, 1000..ROWS.end);
    let mut session = scylla(&server).await?;
    write(&session, ROWS, 0).await?;
    server.admin().flush()?;
    check(&session, ROWS, 0).await?;
    for (version, clean) in [(1, false), (2, true)] {
        wait_above_zero(&server, "terrace_ssd_cache_entries")?;
        write(&session, changed.clone(), version).await?;
        server.admin().flush()?;
        if clean { server.stop().map(drop) } else { server.kill() }?;
        server.restart()?;
        session = scylla(&server).await?;
        check(&session, changed.clone(), version).await?;
        check(&session, unchanged.clone(), 0).await?;
    }
    Ok(())
}

#[test]
fn reads_keep_out_of_a_cache_that_is_turned_off() -> Result<()> {
    let uncached = format!("{TABLE} WITH caching = {{'enabled': 'false'}}");
    let ways: [(&[&str], &str, &str); 3] =
        [(&["cache.ram_size=0", "cache.ssd_size=0"], TABLE, ""), (&[], &uncached, ""), (&[], TABLE, "BYPASS CACHE")];
    for (settings, table, clause) in ways {
        let server = start(settings, &[table, "INSERT INTO t (k) VALUES (1)"])?;
        server.admin().flush()?;
        let mut connection = connect(&server)?;
        for _ in 0..3 {
            assert_eq!(lines(&connection.run(&format!("SELECT k FROM t WHERE k = 1 {clause}"))?), ["1"]);
        }
        assert_eq!(server.metric("terrace_row_cache_hits_total")?, 0.0, "{settings:?} {table} {clause}");
    }
    Ok(())
}

#[tokio::test]
async fn a_wide_partition_reads_right_from_every_source() -> Result<()> {
    let server = start(&SMALL, &["CREATE TABLE w (k int, c int, s int STATIC, v text, PRIMARY KEY (k, c))"])?;
    let session = scylla(&server).await?;
    let insert = session.prepare("INSERT INTO w (k, c, s, v) VALUES (1, ?, 7, ?)").await?;
    for start in 0..30 {
        try_join_all((start..3000).step_by(30).map(|c| session.execute_unpaged(&insert, (c, value(c, 0))))).await?;
    }
    let mut connection = connect(&server)?;
    connection.run("DELETE FROM w WHERE k = 1 AND c >= 500 AND c < 2000")?;
    for stage in ["as written", "flushed", "compacted", "cached"] {
        match stage {
            "flushed" => server.admin().flush()?,
            "compacted" => server.admin().compact()?,
            _ => {}
        }
        for range in [0..3000, 490..2010, 2500..2501, 600..700] {
            let mut expected: Vec<_> =
                range.clone().filter(|c| !(500..2000).contains(c)).map(|c| format!("{c}, 7")).collect();
            for order in ["ASC", "DESC"] {
                let Range { start, end } = range;
                let read = format!("SELECT c, s FROM w WHERE k = 1 AND c >= {start} AND c < {end} ORDER BY c {order}");
                assert!(lines(&connection.run(&read)?) == expected, "{stage}: {read}");
                expected.reverse();
            }
        }
    }
    Ok(())
}

/// The budget for reads holds one of these rows at a time, so most reads wait, and all must still end.
#[tokio::test]
async fn large_rows_are_read_in_every_way_by_many_clients_within_the_budget() -> Result<()> {
    let schema =
        ["CREATE TABLE t (k int, c int, s int STATIC, i int, v text, PRIMARY KEY (k, c))", "CREATE INDEX ON t (i)"];
    let server = start(&["memtable.size=8MiB", "limits.result_size=8MiB", "limits.read_timeout=10m"], &schema)?;
    let (session, large) = (scylla(&server).await?, random_text(0, 1 << 20));
    let insert = session.prepare("INSERT INTO t (k, c, s, i, v) VALUES (?, ?, 7, 1, ?)").await?;
    for (k, c) in (0..4).flat_map(|k| (0..3).map(move |c| (k, c))) {
        session.execute_unpaged(&insert, (k, c, &large)).await?;
        server.admin().flush()?;
    }
    let reads = [
        ("SELECT s, i FROM t LIMIT 5", 5),
        ("SELECT s, i FROM t WHERE k = 1 ORDER BY c DESC", 3),
        ("SELECT s, i FROM t WHERE k IN (0, 1, 2, 3) AND c = 2", 4),
        ("SELECT s, i FROM t WHERE i = 1", 12),
    ];
    std::thread::scope(|scope| {
        let read = |(statement, rows): (&str, usize)| {
            assert_eq!(lines(&connect(&server)?.run(statement)?), vec!["7, 1"; rows], "{statement}");
            Ok(())
        };
        let clients = Vec::from_iter(reads.repeat(3).into_iter().map(|it| scope.spawn(move || read(it))));
        clients.into_iter().try_for_each(|client| -> Result<()> { client.join().expect("the rows are right") })
    })?;
    assert_eq!(server.metric("terrace_read_memory_limit_bytes")?, f64::from(4 << 20));
    wait_until("all reservations to end", || Ok(server.metric("terrace_read_memory_bytes")? == 0.0))
}
