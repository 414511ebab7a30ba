//! The system tables that describe a node, and what the slow-query log and the status page show of keys.

use anyhow::Result;
use terrace_conformance::client::{Connection, ErrorCode, Parameters};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{LOGINS, SUPERUSER_PASSWORD, admin_text, connect, lines, random_text, start, superuser};

const TABLE: &str = "CREATE TABLE t (k text, c int, v text, PRIMARY KEY (k, c))";

#[test]
fn the_system_tables_have_what_was_done() -> Result<()> {
    let server = start(&["cache.ram_size=32MiB"], &[TABLE, "CREATE TABLE unused (k int PRIMARY KEY)"])?;
    let mut connection = connect(&server)?;
    connection.run_all(
        (0..15).map(|c| format!("INSERT INTO t (k, c, v) VALUES ('big', {c}, '{}')", random_text(c, 100_000))),
    )?;
    connection.run_all((0..7).map(|c| format!("DELETE FROM t WHERE k = 'queue' AND c = {c}")))?;
    admin_text(&server, "snapshot -t kept shop t")?;
    connection.run_all([
        "SELECT c FROM t WHERE k = 'big'",
        "SELECT c FROM t WHERE k = 'queue'",
        "SELECT c FROM t LIMIT 1",
    ])?;

    let of_t = "WHERE keyspace_name = 'shop' AND table_name = 't'";
    for (columns, table, condition, right) in [
        ("count", "coordinator_read_latency", of_t, "2"),
        ("count", "coordinator_scan_latency", of_t, "1"),
        ("count", "coordinator_write_latency", of_t, "22"),
        ("count", "local_write_latency", of_t, "22"),
        ("count, max", "rows_per_read", of_t, "3, 15"),
        ("count, max", "tombstones_per_read", of_t, "3, 7"),
        ("mebibytes", "disk_usage", of_t, "2"),
        ("mebibytes", "max_partition_size", of_t, "2"),
        ("mebibytes", "max_sstable_size", of_t, "2"),
        ("mebibytes", "disk_usage", "WHERE keyspace_name = 'shop' AND table_name = 'unused'", "0"),
        (
            "table_name, ephemeral, expires_at",
            "snapshots",
            "WHERE name = 'kept' AND keyspace_name = 'shop'",
            "'t', false, null",
        ),
        ("capacity_bytes", "caches", "WHERE name = 'rows'", "33554432"),
        ("active_tasks", "thread_pools", "WHERE name = 'MemtableFlushWriter'", "0"),
        ("value", "settings", "WHERE name = 'tombstone_warn_threshold'", "'1000'"),
        ("connection_stage, keyspace_name, protocol_version, ssl_enabled", "clients", "", "'ready', 'shop', 4, false"),
        ("task", "queries", "", "'SELECT task FROM system_views.queries '"),
        ("count(*)", "streaming", "", "0"),
    ] {
        let found = lines(&connection.run(&format!("SELECT {columns} FROM system_views.{table} {condition}"))?);
        assert_eq!(found.iter().map(|it| it.replace(".0", "")).collect::<Vec<_>>(), [right], "{table}");
    }
    let top = lines(&connection.run("SELECT top_type, top FROM system.top_partitions")?);
    assert!(matches!(&top[..], [sizes] if sizes.contains("SIZES") && sizes.contains("big")), "{top:?}");
    assert!(admin_text(&server, "tablehistograms shop t")?.contains("\ncount 2 22 1 3 3 3\n"));
    assert_eq!(server.metric(r#"terrace_table_read_tombstones_p99{keyspace="shop",table="t"}"#)?, 7.0);
    Ok(())
}

#[test]
fn they_need_a_grant_and_have_no_secret() -> Result<()> {
    let server = Server::start(&[&LOGINS[..], &["auth.admin_token=a-token-of-some-length"]].concat())?;
    let mut root = superuser(&server)?;
    let settings = lines(&root.run("SELECT * FROM system_views.settings")?).join("\n");
    assert!(settings.contains("'auth.admin_token', '<REDACTED>'"));
    assert!(!settings.contains("a-token-of") && !settings.contains(SUPERUSER_PASSWORD));
    root.run("CREATE USER bob WITH PASSWORD 'b'")?;
    let mut bob = Connection::start_as(server.address(), 4, "bob", "b")?;
    for table in ["system_views.clients", "system_views.queries", "system_views.settings", "system.top_partitions"] {
        let refusal = bob.query(&format!("SELECT * FROM {table}"), &Parameters::default())?;
        assert_eq!(refusal.code(), Some(ErrorCode::UNAUTHORIZED), "{table}");
    }
    for path in ["/details", "/clients", "/slowqueries", "/settings", "/partitions", "/endpoints"] {
        assert!(server.admin().request("GET", path).is_err_and(|error| error.to_string().contains(" 401 ")), "{path}");
    }
    Ok(())
}

#[test]
fn a_slow_query_says_where_its_time_went_and_keys_stay_text() -> Result<()> {
    let server = start(&["slow_query_threshold=1ms", "cache.ram_size=0", "cache.ssd_size=0"], &[TABLE])?;
    let (mut connection, key) = (connect(&server)?, "<b>\u{1b}[2J");
    let large = format!("INSERT INTO t (k, c, v) VALUES ('KEY', 1, '{}')", random_text(0, 8 << 20).to_lowercase());
    for statement in [&large, "DELETE FROM t WHERE k = 'KEY' AND c = 2"] {
        connection.run(&statement.replace("KEY", key))?;
        server.admin().flush()?;
    }
    connection.run(&format!("SELECT * FROM t WHERE k = '{key}'"))?;
    wait_until("the log to have it", || Ok(server.log().contains(" rows=1 tombstones=1 disk_wait=")))?;
    let printed = admin_text(&server, "slowqueries")? + &admin_text(&server, "tablestats")?;
    assert!(printed.contains("partition: '<b>\\u{1b}[2J'") && printed.contains("shop.t 1 '<b>"), "{printed}");
    assert!(!printed.contains('\u{1b}') && !server.log().contains('\u{1b}'));
    let [page, details] = ["/", "/details"].map(|path| server.admin().request("GET", path));
    let (page, details) = (page?, details?);
    assert!(!page.contains("[2J") && !page.contains("SELECT"));
    assert!(details.contains("&lt;b&gt;") && !details.contains("<b>"));
    Ok(())
}
