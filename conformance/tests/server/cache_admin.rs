//! An operator's controls of the row cache: thresholds, predictions and write-back.

use anyhow::Result;
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{self, connect, lines, start, stdout_of};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY)";

/// What `terrace admin` prints.
fn admin(server: &Server, arguments: &str) -> Result<String> {
    stdout_of(support::admin(server)?.args(arguments.split(' ')))
}

/// Writes and flushes a new row, reads it so many times, and returns the entries that the SSD tier has then.
fn entries_after_reading(server: &Server, k: u32, reads: usize) -> Result<f64> {
    let mut connection = connect(server)?;
    connection.run(&format!("INSERT INTO t (k) VALUES ({k})"))?;
    server.admin().flush()?;
    for _ in 0..reads {
        connection.run(&format!("SELECT k FROM t WHERE k = {k}"))?;
    }
    server.metric("terrace_ssd_cache_entries")
}

#[test]
fn thresholds_come_from_the_settings_then_the_admin_port_then_the_table() -> Result<()> {
    let server = start(&["cache.admission=long_tail"], &[TABLE])?;
    assert_eq!((entries_after_reading(&server, 1, 1)?, entries_after_reading(&server, 2, 2)?), (0.0, 1.0));

    assert_eq!(admin(&server, "admission general")?, "read threshold 1, write threshold 0\n");
    assert_eq!(entries_after_reading(&server, 3, 1)?, 2.0);
    assert!(admin(&server, "admission --read-threshold 16").is_err_and(|error| error.to_string().contains("0 to 15")));

    let mut connection = connect(&server)?;
    connection
        .run("ALTER TABLE t WITH caching = {'admission': 'recent', 'write_threshold': '0', 'read_threshold': '3'}")?;
    assert_eq!((entries_after_reading(&server, 4, 2)?, entries_after_reading(&server, 5, 3)?), (2.0, 3.0));
    assert!(connection.run("ALTER TABLE t WITH caching = {'admission': 'all'}").is_err());

    connection.run("ALTER TABLE t WITH caching = {'admission': 'recent'}")?;
    entries_after_reading(&server, 6, 0)?;
    let admitted = r#"terrace_ssd_cache_admitted_total{cause="write"}"#;
    wait_until("a written row to be admitted", || Ok(server.metric(admitted)? == 1.0))
}

#[test]
fn hits_and_predictions_show_in_the_report_and_the_metrics() -> Result<()> {
    let server = start(&["cache.ram_size=1MiB", "cache.ssd_size=4MiB"], &[TABLE])?;
    entries_after_reading(&server, 1, 4)?;
    // One miss and three hits, at any size.
    let report = admin(&server, "cache")?;
    let words = |start: &str| -> Vec<_> {
        report
            .lines()
            .filter(|line| line.trim_start().starts_with(start))
            .flat_map(str::split_whitespace)
            .take(3)
            .collect()
    };
    assert_eq!(
        (words("RAM"), words("16.0 MiB")),
        (vec!["RAM", "3", "75.0%"], vec!["16.0", "MiB", "75.0%"]),
        "{report}"
    );
    assert_eq!(server.metric(r#"terrace_row_cache_predicted_hit_ratio{tier="ssd",scale="4"}"#)?, 0.75);
    Ok(())
}

#[test]
fn write_back_survives_a_kill_and_destage_frees_the_fast_device() -> Result<()> {
    let mut server = start(&["cache.ssd_dir=fast", "cache.write_back_size=1MiB"], &[TABLE])?;
    entries_after_reading(&server, 1, 0)?;
    server.kill()?;
    server.restart()?;
    assert!(server.metric("terrace_write_back_bytes")? > 0.0);

    admin(&server, "destage")?;
    assert_eq!(server.metric("terrace_write_back_bytes")?, 0.0);
    server.kill()?;
    std::fs::remove_dir_all(server.folder().join("fast"))?;
    server.restart()?;
    assert_eq!(lines(&connect(&server)?.run("SELECT k FROM t")?), ["1"]);
    Ok(())
}
