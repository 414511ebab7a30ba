//! What is sent to a store and removed from it, and what happens while it is down.

use std::process::Stdio;

use anyhow::Result;
use terrace_conformance::harness::{Server, wait_until};

use super::{Folder, TABLE, UPLOADED, assert_fails, await_archive, await_first_backup, fill, now, read, run};
use crate::support::{self, admin, admin_json};

const ON_REQUEST: &str = "backup.period=0";

#[test]
fn a_backup_is_limited_in_rate_resumes_and_sends_only_what_the_store_lacks() -> Result<()> {
    let store = Folder::new()?;
    let mut server = support::start(&[&store.setting, ON_REQUEST, "backup.rate=64KiB"], &[TABLE])?;
    for keys in [0..30, 30..330] {
        fill(&server, keys).and_then(|()| server.admin().flush())?;
    }
    let mut client = admin(&server)?.arg("backup").stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    wait_until("the first file", || Ok(server.metric(UPLOADED)? > 0.0))?;
    assert_eq!(admin_json(&server, &["info"])?["backups"]["backup"]["step"], "uploading");
    server.kill()?;
    assert!(!client.wait()?.success() && store.objects("backups")?.is_empty());

    let had = store.size_of("files")?;
    server.set("backup.rate=0");
    server.restart()?;
    let first = admin_json(&server, &["backup"])?;
    assert_eq!(first["uploaded_bytes"].as_u64(), first["bytes"].as_u64().map(|all| all + 8 - had));
    assert_eq!(admin_json(&server, &["backup"])?["uploaded_bytes"], 0);
    Ok(())
}

#[test]
fn retention_removes_only_what_no_kept_backup_needs_and_waits_for_readers() -> Result<()> {
    let store = Folder::new()?;
    let mut server = support::start(&[&store.setting, ON_REQUEST], &[TABLE])?;
    let other = support::start(&[&store.setting, ON_REQUEST], &["CREATE TABLE theirs (k int PRIMARY KEY)"])?;
    support::connect(&other)?.run("INSERT INTO theirs (k) VALUES (1)")?;
    run(&other, &["backup"])?;
    for round in 0..3 {
        fill(&server, 10 * round..10 * round + 10)
            .and_then(|()| server.admin().flush())
            .and_then(|()| server.admin().compact())?;
        run(&server, &["backup"])?;
    }
    let counts = || ["backups", "files"].map(|kind| store.objects(kind).map_or(0, |it| it.len()));
    assert_eq!(counts(), [4, 4]);

    let own = admin_json(&server, &["info"])?["backups"]["url"].as_str().unwrap_or_default().replace("file://", "");
    let lease = format!("{own}/leases/use-00000000000000000001");
    std::fs::write(&lease, "")?;
    server.stop()?;
    server.set("backup.keep=1s");
    server.restart()?;
    std::thread::sleep(std::time::Duration::from_secs(1));
    run(&server, &["backup"])?;
    assert_eq!(counts(), [5, 4]);
    std::fs::remove_file(lease)?;
    wait_until("old backups to go", || Ok(counts()[0] <= 3 && counts()[1] == 2))?;
    assert!(run(&server, &["verifybackup"])?.contains("problems: 0"));

    let new = Server::start(&[])?;
    assert_fails(&new, &["restore", "--from", &store.url], "several clusters");
    run(&new, &["restore", "--from", &store.url, "shop.theirs"])?;
    run(&new, &["restore", "--from", &own])?;
    assert_eq!((read(&new, "SELECT k FROM shop.theirs")?.len(), read(&new, "SELECT k FROM shop.t")?.len()), (1, 30));
    Ok(())
}

#[test]
fn the_archive_loses_nothing_to_a_crash_or_a_short_outage() -> Result<()> {
    let store = Folder::new()?;
    let mut server = support::start(&[&store.setting, "backup.archive_period=200ms", "memtable.size=1MiB"], &[TABLE])?;
    await_first_backup(&server)?;
    store.set_down(true)?;
    fill(&server, 0..20)?;
    let moment = now();
    fill(&server, 20..2000).and_then(|()| server.admin().flush())?;
    server.kill().and_then(|()| server.restart())?;
    server.stop().and_then(|_| server.restart())?;
    store.set_down(false)?;
    run(&server, &["restore", "--at", &moment, "shop.t", "--as", "shop.early"])?;
    assert_eq!(read(&server, "SELECT count(*) FROM shop.early")?, ["20".into()].into());
    Ok(())
}

#[test]
fn a_store_that_is_down_stops_no_write_and_the_next_backup_closes_the_gap() -> Result<()> {
    let store = Folder::new()?;
    let small = ["backup.log_size=1MiB", "commitlog.segment_size=256KiB", "memtable.size=1MiB"];
    let server = support::start(
        &[&[&*store.setting, "backup.archive_period=200ms", ON_REQUEST][..], &small].concat(),
        &[TABLE],
    )?;
    run(&server, &["backup"])?;
    store.set_down(true)?;
    fill(&server, 0..3000)?;
    let in_gap = now();
    fill(&server, 3000..6000).and_then(|()| server.admin().flush())?;
    let log_size = || {
        Ok(std::fs::read_dir(server.folder().join("data/commitlog"))?
            .flatten()
            .flat_map(|it| it.metadata())
            .map(|it| it.len())
            .sum::<u64>())
    };
    wait_until("the log to be cut", || log_size().map(|size| size < 3 << 20))?;
    assert!(run(&server, &["status"])?.contains("THE LOG IS NOT ARCHIVED"));
    assert_fails(&server, &["backup"], "the store has failed");

    store.set_down(false)?;
    await_archive(&server)?;
    assert_eq!(server.metric("terrace_backup_gap")?, 1.0);
    assert!(run(&server, &["restore", "shop", "--as", "stale"]).is_ok_and(|it| it.contains("has a gap")));
    run(&server, &["backup"])?;
    assert_eq!(server.metric("terrace_backup_gap")?, 0.0);
    assert_fails(&server, &["restore", "--at", &in_gap, "shop", "--as", "other"], ", and from 20");
    run(&server, &["restore", "shop", "--as", "other"])?;
    assert_eq!(read(&server, "SELECT count(*) FROM other.t")?, ["6000".into()].into());
    assert_eq!(run(&server, &["listbackups"])?.lines().count(), 4);
    Ok(())
}
