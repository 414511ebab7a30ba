//! Changes to a running server: `terrace admin set`, SIGHUP, and the pause of compactions.

use std::fs;

use anyhow::Result;
use terrace_conformance::client::Connection;
use terrace_conformance::harness::{Server, terrace, wait_until};

use crate::support::{admin, admin_text, connect, lines, random_text, start};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v text)";

fn value(server: &Server, name: &str) -> Result<String> {
    let query = format!("SELECT value FROM system_views.settings WHERE name = '{name}'");
    Ok(lines(&Connection::start(server.address(), 4)?.run(&query)?).concat().replace('\'', ""))
}

#[test]
fn a_change_is_made_whole_or_not_at_all_and_lasts_until_the_next_start() -> Result<()> {
    let mut server = start(&[], &[TABLE])?;
    for (wrong, reason) in [
        ("threads=3", "threads needs a restart"),
        ("log_levle=warn", "log_level"),
        ("limits.read_timeout=soon", "limits.read_timeout"),
        ("cache.ssd_size=2GiB", "restart"),
        ("auth.admin_token=a-token-of-some-length", "needs a restart"),
    ] {
        let output = admin(&server)?.args(["set", "slow_query_threshold=1ms", wrong]).output()?;
        let error = String::from_utf8(output.stderr)?;
        assert!(!output.status.success() && error.contains(reason), "{wrong}: {error}");
        assert_eq!(value(&server, "slow_query_threshold")?, "500ms");
    }
    let slow = |k| format!("INSERT INTO t (k, v) VALUES ({k}, '{}')", random_text(k, 8 << 20));
    let report = admin_text(&server, "set slow_query_threshold=1ms")?;
    assert_eq!(report, format!("{}: slow_query_threshold is now 1ms\n", server.address()));
    connect(&server)?.run(&slow(1))?;
    wait_until("the slow query", || Ok(server.log().contains("VALUES (1,")))?;

    admin_text(&server, "set log_level=error")?;
    connect(&server)?.run(&slow(2))?;
    wait_until("the slow query", || Ok(admin_text(&server, "slowqueries")?.contains("VALUES (2,")))?;
    server.stop()?;
    assert!(!server.log().contains("VALUES (2,"));
    server.restart()?;
    assert_eq!(value(&server, "log_level")?, "info");
    Ok(())
}

#[test]
fn sighup_reads_the_file_again_and_says_what_needs_a_restart() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("terrace.toml");
    fs::write(&file, "compaction.throughput = '8MiB'\nthreads = 1")?;
    let mut command = terrace()?;
    command.arg("--config").arg(&file);
    let server = Server::start_with(command)?;

    fs::write(&file, "compaction.throughput = 'fast'")?;
    server.hang_up()?;
    wait_until("the error", || Ok(server.log().contains("the settings stay as they were")))?;
    fs::write(&file, "compaction.throughput = '16MiB'\nthreads = 2")?;
    server.hang_up()?;
    wait_until("the change", || Ok(server.log().contains("the settings have been read again")))?;
    assert_eq!([value(&server, "compaction.throughput")?, value(&server, "threads")?], ["16MiB", "1"]);
    assert!(admin_text(&server, "status")?.contains("A RESTART IS NEEDED for threads\n"));

    fs::write(&file, "threads = 1")?;
    assert!(admin_text(&server, "reload")?.contains("compaction.throughput is now 0"));
    assert!(!admin_text(&server, "status")?.contains("RESTART"));
    Ok(())
}

#[test]
fn the_cache_shrinks_and_grows_and_stays_right() -> Result<()> {
    let server = start(&["cache.ram_size=64MiB", "cache.ssd_size=0"], &[TABLE])?;
    let (mut connection, row) = (connect(&server)?, |k| random_text(k, 4000));
    connection.run_all((0..1000).map(|k| format!("INSERT INTO t (k, v) VALUES ({k}, '{}')", row(k))))?;
    server.admin().flush()?;
    for (size, range) in [("64MiB", 4e6..8e6), ("1MiB", 0.0..1.1e6), ("0", 0.0..1.0), ("32MiB", 4e6..8e6)] {
        admin_text(&server, &format!("set cache.ram_size={size}"))?;
        for k in 0..1000 {
            assert_eq!(lines(&connection.run(&format!("SELECT v FROM t WHERE k = {k}"))?), [format!("'{}'", row(k))]);
        }
        let bytes = server.metric("terrace_ram_cache_bytes")?;
        assert!(range.contains(&bytes), "{bytes} with {size}");
    }
    Ok(())
}

#[test]
fn compactions_pause_stop_and_go_on_and_their_history_outlasts_a_restart() -> Result<()> {
    let mut server = start(&["compaction.throughput=64KiB"], &[TABLE])?;
    let mut connection = connect(&server)?;
    admin_text(&server, "disableautocompaction shop t")?;
    for file in 0..6 {
        let insert = |k| format!("INSERT INTO t (k, v) VALUES ({k}, '{}')", random_text(k, 20_000));
        connection.run_all((0..100).map(|k| insert(file * 100 + k)))?;
        server.admin().flush()?;
    }
    assert_eq!(admin_text(&server, "statusautocompaction shop.t")?, "not running\n");
    assert!(admin_text(&server, "status")?.contains("COMPACTION IS PAUSED for shop.t\n"));
    let mut tasks =
        || Ok::<_, anyhow::Error>(lines(&connection.run("SELECT table_name, kind FROM system_views.sstable_tasks")?));
    assert!(tasks()?.is_empty());

    admin_text(&server, "enableautocompaction")?;
    wait_until("a compaction", || Ok(tasks()? == ["'t', 'compaction'"]))?;
    admin_text(&server, "disableautocompaction")?;
    admin_text(&server, "stop COMPACTION")?;
    wait_until("its end", || Ok(tasks()?.is_empty()))?;
    assert_eq!(server.metric("terrace_compactions_total")?, 0.0);

    admin_text(&server, "set compaction.throughput=0")?;
    admin_text(&server, "enableautocompaction")?;
    wait_until("the compaction", || Ok(admin_text(&server, "compactionhistory")?.contains(" shop.t ")))?;
    server.stop()?;
    server.restart()?;
    let history = connect(&server)?.run("SELECT keyspace_name, columnfamily_name FROM system.compaction_history")?;
    assert!(lines(&history).contains(&"'shop', 't'".into()));
    assert_eq!(lines(&connect(&server)?.run("SELECT count(*) FROM t")?), ["600"]);
    Ok(())
}
