//! Snapshots and restores, through the commands that an operator types.

use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use std::thread;

use anyhow::Result;
use terrace_conformance::harness::{wait_for, wait_until};

use crate::support::{admin, admin_json, connect, import, lines, random_text, restore, start, stdout_of};

#[test]
fn a_snapshot_under_load_has_all_that_was_acknowledged_and_no_half_of_a_batch() -> Result<()> {
    const WRITERS: usize = 4;
    let schema = [
        "CREATE TABLE a (w int, n int, v text, PRIMARY KEY (w, n))",
        "CREATE TABLE b (n int, w int, tag int, PRIMARY KEY ((n, w)))",
        "CREATE INDEX ON b (tag)",
    ];
    let server = start(&["memtable.size=256KiB"], &schema)?;
    let (acknowledged, stop) = ([const { AtomicI32::new(0) }; WRITERS], AtomicBool::new(false));
    let counts = || acknowledged.each_ref().map(|count| count.load(SeqCst));
    let write = |w: usize| {
        let mut connection = connect(&server)?;
        for n in (0..100_000).take_while(|_| !stop.load(SeqCst)) {
            let a = format!("INSERT INTO a (w, n, v) VALUES ({w}, {n}, '{}')", random_text(n as u64, 200));
            connection
                .run(&format!("BEGIN BATCH {a}; INSERT INTO b (n, w, tag) VALUES ({n}, {w}, {w}) APPLY BATCH"))?;
            acknowledged[w].store(n + 1, SeqCst);
        }
        anyhow::Ok(())
    };
    let snapshots = thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS).map(|w| scope.spawn(move || write(w))).collect();
        let take = |round| {
            let before = wait_for("writes", || Ok(Some(counts()).filter(|all| all.iter().all(|&n| n > 150 * round))))?;
            anyhow::Ok((before, admin_json(&server, &["snapshot"])?))
        };
        let snapshots: Result<Vec<_>> = (1..=3).map(take).collect();
        stop.store(true, SeqCst);
        writers.into_iter().try_for_each(|writer| writer.join().expect("writers do not panic")).and(snapshots)
    })?;
    server.admin().compact()?;

    for (before, snapshot) in snapshots {
        let (new, _folder) = restore(snapshot["path"].as_str().unwrap_or_default(), &[])?;
        let mut connection = connect(&new)?;
        for (w, before) in before.into_iter().enumerate() {
            let rows = lines(&connection.run(&format!("SELECT n, v FROM a WHERE w = {w}"))?);
            assert!(rows.len() >= before as usize, "{} of {before} rows", rows.len());
            assert!((0..).zip(&rows).all(|(n, row)| *row == format!("{n}, '{}'", random_text(n, 200))));
            for restriction in [format!("tag = {w}"), format!("w = {w} ALLOW FILTERING")] {
                assert_eq!(connection.run(&format!("SELECT n FROM b WHERE {restriction}"))?.rows.len(), rows.len());
            }
        }
    }
    Ok(())
}

#[test]
fn drop_and_truncate_take_a_snapshot_of_what_they_remove() -> Result<()> {
    let server = start(&[], &["CREATE TABLE t (k int PRIMARY KEY)", "CREATE TABLE u (k int PRIMARY KEY, v int)"])?;
    let mut connection = connect(&server)?;
    connection.run_all(["TRUNCATE t", "INSERT INTO u (k) VALUES (3)", "CREATE INDEX i ON u (v)", "DROP INDEX i"])?;
    assert_eq!(stdout_of(admin(&server)?.arg("listsnapshots"))?, "there are no snapshots\n");

    for (key, removal, table, name) in [
        (1, "TRUNCATE t", "t", "truncated-shop.t-"),
        (2, "DROP TABLE t", "t", "dropped-shop.t-"),
        (3, "DROP KEYSPACE shop", "u", "dropped-shop-"),
    ] {
        connection.run(&format!("INSERT INTO {table} (k) VALUES ({key})"))?;
        connection.run(removal)?;
        let snapshots = admin_json(&server, &["listsnapshots"])?;
        assert!(snapshots[0]["name"].as_str().is_some_and(|found| found.starts_with(name)), "{snapshots}");
        let (new, _folder) = restore(snapshots[0]["path"].as_str().unwrap_or_default(), &[])?;
        assert_eq!(lines(&connect(&new)?.run(&format!("SELECT k FROM {table}"))?), [key.to_string()]);
        if removal.starts_with("TRUNCATE") {
            stdout_of(import(new.address(), &server)?.arg("--no-verify"))?;
            assert_eq!(lines(&connection.run("DELETE FROM t WHERE k = 1 IF EXISTS")?), ["true"]);
        }
        assert_eq!(stdout_of(admin(&server)?.args(["clearsnapshot", "--all"]))?, "snapshots removed: 1\n");
    }
    assert_eq!(std::fs::read_dir(server.folder().join("data/snapshots"))?.count(), 0);
    Ok(())
}

#[test]
fn snapshots_are_named_cleared_and_expire() -> Result<()> {
    let statements = ["CREATE TABLE t (k int PRIMARY KEY)", "INSERT INTO t (k) VALUES (1)"];
    let server = start(&["snapshot.auto=false"], &statements)?;
    for arguments in [&["-t", "kept", "shop.t"][..], &["--tag", "named", "shop"], &["-t", "brief", "--ttl", "1s"]] {
        assert_eq!(admin_json(&server, &[&["snapshot"], arguments].concat())?["tables"][0], "shop.t");
    }
    connect(&server)?.run("DROP TABLE t")?;
    for refused in [
        &["snapshot", "-t", "kept"][..],
        &["snapshot", "-t", "../up"],
        &["clearsnapshot", "-t", ".."],
        &["clearsnapshot"],
    ] {
        assert!(stdout_of(admin(&server)?.args(refused)).is_err(), "{refused:?}");
    }
    assert_eq!(admin_json(&server, &["clearsnapshot", "-t", "named"])?[0]["name"], "named");
    assert_eq!(admin_json(&server, &["clearsnapshot", "--older-than", "1h"])?, serde_json::json!([]));
    wait_until("the expiry", || Ok(server.metric("terrace_snapshots")? == 1.0))?;
    assert_eq!(admin_json(&server, &["listsnapshots"])?[0]["name"], "kept");
    Ok(())
}
