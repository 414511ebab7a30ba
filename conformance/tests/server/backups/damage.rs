//! A store that has lost or changed an object.

use std::fs;

use anyhow::Result;
use terrace_conformance::harness::Server;

use super::{Folder, TABLE, assert_fails, await_archive, fill, name_of, read, run};
use crate::support::{self, admin_json};

#[test]
fn a_missing_or_damaged_object_is_named_and_nothing_changes() -> Result<()> {
    let store = Folder::new()?;
    let mut old = support::start(&[&store.setting, "backup.period=0", "backup.archive_period=100ms"], &[TABLE])?;
    fill(&old, 0..10)?;
    run(&old, &["backup"])?;
    for round in 1..4 {
        fill(&old, 10 * round..10 * round + 10).and_then(|()| await_archive(&old))?;
    }
    old.stop()?;
    let (new, mut rounds) =
        (support::start(&[], &["CREATE TABLE live (k int PRIMARY KEY, v text)"])?, store.objects("log")?);
    rounds.retain(|path| path.extension().is_none());
    let restore = ["restore", "--from", &store.url, "shop.t", "--as"];
    for path in
        [&store.objects("files")?[0], &store.objects("parts")?.pop().unwrap_or_default(), &rounds[rounds.len() - 2]]
    {
        let whole = fs::read(path)?;
        let mut changed = whole.clone();
        changed[whole.len() / 2] ^= 1;
        for bytes in [None, Some(&whole[..whole.len() - 1]), Some(&changed[..])] {
            bytes.map_or_else(|| fs::remove_file(path), |bytes| fs::write(path, bytes))?;
            assert_fails(&new, &["verifybackup", "--from", &store.url], &name_of(path));
            assert_fails(&new, &[&restore[..], &["other.t"]].concat(), &name_of(path));
            assert_fails(&new, &[&restore[..], &["shop.live", "--merge"]].concat(), &name_of(path));
            assert_eq!(
                read(&new, "SELECT keyspace_name FROM system_schema.keyspaces WHERE keyspace_name = 'other'")?.len(),
                0
            );
            assert_eq!(
                (
                    read(&new, "SELECT * FROM shop.live")?.len(),
                    admin_json(&new, &["tablestats"])?.as_array().map(Vec::len)
                ),
                (0, Some(1))
            );
        }
        fs::write(path, whole)?;
    }
    assert!(run(&new, &["verifybackup", "--from", &store.url])?.contains("backups verified: 1"));
    run(&new, &[&restore[..], &["shop.live"]].concat())?;
    assert_eq!(read(&new, "SELECT * FROM shop.live")?.len(), 40);

    let manifest = &store.objects("backups")?[0];
    fs::write(manifest, "../../etc/passwd")?;
    assert_fails(&new, &[&restore[..], &["other.t"]].concat(), &name_of(manifest));
    assert!(run(&new, &["listbackups", "--from", &store.url])?.contains("is damaged"));
    Ok(())
}

#[test]
fn a_damaged_sstable_gets_into_no_backup_and_no_restore() -> Result<()> {
    let store = Folder::new()?;
    let server = support::start(&[&store.setting, "backup.period=0"], &[TABLE])?;
    fill(&server, 0..10)?;
    let snapshot = admin_json(&server, &["snapshot"])?["path"].as_str().unwrap_or_default().to_owned();
    let file =
        fs::read_dir(&snapshot)?.flatten().map(|it| it.path()).find(|it| it.extension().is_some()).unwrap_or_default();
    std::os::unix::fs::FileExt::write_at(&fs::OpenOptions::new().write(true).open(&file)?, b"damage", 2000)?;
    assert_fails(&Server::start(&[])?, &["restore", "--from", &snapshot], &name_of(&file));
    assert_fails(&server, &["backup"], &name_of(&file));
    assert!(store.objects("files")?.is_empty());
    Ok(())
}
