//! Damaged, missing and failing files: an error that names the file, and never a wrong answer.

use std::path::{Path, PathBuf};
use std::time::Duration;

use terrace_storage::*;

use crate::rig::{Rig, TABLE, noise, options};

pub const ROWS: u32 = 12;

/// Half of the rows are in an SSTable, and half only in the log, which has several segments.
pub fn filled() -> Rig {
    let rig = Rig::new(Options { log_segment_size: 200, block_size: 100, ..options() });
    for key in 0..ROWS {
        rig.put(key, &noise(key, 20), 1);
        if key == ROWS / 2 {
            rig.flush();
        }
    }
    // Damage to the very last frame cannot be told from a torn write, so let that be one which does not matter.
    rig.command(Change::PutMetadata("last".into(), Vec::new()));
    rig
}

pub fn read_all(rig: Result<Rig>) -> Result<()> {
    let rig = rig?;
    (0..ROWS).try_for_each(|key| rig.try_get(key).map(|value| assert_eq!(value, Some(noise(key, 20)))))
}

/// The files that a start needs: a log segment that holds only flushed rows is not one.
pub fn durable_files(rig: &Rig) -> Vec<PathBuf> {
    let kept = rig.reopen(|_| ()).expect("nothing is damaged yet").fs.paths();
    let all = [rig.files("sst"), rig.files("log"), rig.files("cat"), rig.files("edits"), vec!["data/MANIFEST".into()]]
        .concat();
    all.into_iter().filter(|path| kept.contains(path)).collect()
}

#[test]
fn a_flipped_bit_anywhere_is_reported_or_harmless() {
    let rig = filled();
    for path in durable_files(&rig) {
        let flip = |at: usize| read_all(rig.reopen(|fs| fs.tamper(&path, |bytes| bytes[at] ^= 0x10)));
        let errors: Vec<_> = (0..rig.size(&path)).filter_map(|at| flip(at).err()).collect();
        assert!(errors.len() >= 24, "{path:?}");
        assert!(errors.iter().all(|error| matches!(error, Error::Corrupt { .. })), "{errors:?}");
    }
}

#[test]
fn a_shortened_file_is_reported() {
    let rig = filled();
    for path in durable_files(&rig) {
        // A cut in the unused end of a log's segment loses nothing.
        let is_log = path.extension().is_some_and(|extension| extension != "sst");
        for keep in [0, 30, if is_log { 55 } else { rig.size(&path) / 2 }] {
            let result = read_all(rig.reopen(|fs| fs.tamper(&path, |bytes| bytes.truncate(keep.min(bytes.len() - 1)))));
            assert!(matches!(result, Err(Error::Corrupt { .. })), "{path:?} cut to {keep}");
        }
    }
}

#[test]
fn a_missing_file_stops_the_start_and_nothing_is_swept() {
    let rig = filled();
    for path in durable_files(&rig) {
        let fs = rig.fs.power_cut(|| true);
        fs.remove(&path).unwrap();
        let before = fs.paths();
        let result = rig.open_on(fs.clone());
        assert!(matches!(result, Err(Error::Corrupt { .. })), "{path:?}");
        assert!(before.iter().all(|path| fs.paths().contains(path)), "{path:?}");
    }
}

#[test]
fn an_sstable_under_another_name_is_refused() {
    let rig = filled();
    rig.flush();
    let files = rig.files("sst");
    let swap = |fs: &MemoryFs| {
        for (from, to) in [(&*files[0], Path::new("x")), (&files[1], &files[0]), (Path::new("x"), &files[1])] {
            fs.rename(from, to).unwrap();
        }
    };
    assert!(matches!(read_all(rig.reopen(swap)), Err(Error::Corrupt { path, .. }) if files.contains(&path)));
}

#[test]
fn blocks_that_were_written_to_the_wrong_file_fail_their_checksums() {
    let rig = Rig::new(options());
    for value in [b"old", b"new"] {
        rig.put(1, value, 1 + i64::from(value == b"new"));
        rig.flush();
    }
    let (files, mut old) = (rig.files("sst"), Vec::new());
    rig.fs.tamper(&files[0], |bytes| old.clone_from(bytes));
    let rig = rig.reopen(|fs| fs.tamper(&files[1], |bytes| drop(bytes.splice(24.., old.drain(24..)))));
    assert!(matches!(rig.and_then(|rig| rig.try_get(1)), Err(Error::Corrupt { path, .. }) if path == files[1]));
}

#[test]
fn a_newer_format_is_refused_by_name_and_stray_files_are_ignored() {
    let rig = filled();
    for path in durable_files(&rig) {
        let result = rig.reopen(|fs| {
            fs.tamper(&path, |bytes| {
                bytes[8] = 3;
                let crc = crc32fast::hash(&bytes[..20]);
                bytes[20..24].copy_from_slice(&crc.to_le_bytes());
            })
        });
        assert!(matches!(read_all(result), Err(Error::NewerFormat { path: named, version: 3 }) if named == path));
    }
    let strays = ["data/notes.txt", "data/7.sst", "data/commitlog/000000000001.log.bak"];
    let rig = rig.reopen(|fs| strays.iter().for_each(|path| drop(fs.create(path.as_ref(), Access::Buffered))));
    assert!(strays.iter().all(|stray| rig.as_ref().unwrap().fs.paths().contains(&stray.into())));
    read_all(rig).unwrap();
}

#[test]
fn after_a_failed_sync_writes_stop_and_reads_go_on() {
    let rig = Rig::new(options());
    rig.put(1, b"safe", 1);
    rig.fs.fail("data/commitlog", 1, 1);
    assert!(matches!(rig.try_put(2, b"in doubt", 1), Err(Error::Io { .. })));
    assert!(matches!(rig.try_put(3, b"refused", 1), Err(Error::Stopped(_))));
    assert_eq!((rig.get(1).unwrap(), rig.get(2)), (b"safe".to_vec(), None));
    assert!(rig.db.status().stopped.is_some());
    rig.fs.fail("data/commitlog", 0, 0);
    assert!(rig.db.close().is_err());
    assert_eq!(rig.fs.calls(), 0, "the sync is not tried again");
}

#[test]
fn a_failed_flush_leaves_no_file_and_succeeds_later() {
    let rig = Rig::new(options());
    rig.put(1, b"first", 1);
    rig.fs.fail("data", 1, 1);
    assert!(rig.db.flush(&[TABLE]).is_err());
    assert!(rig.files("sst").is_empty());
    rig.put(2, b"second", 1);
    rig.flush();
    assert_eq!((rig.table().memtable_bytes, rig.table().partitions), (0, 2));
}

#[test]
fn periodic_sync_survives_the_process_and_loses_only_a_suffix_to_a_power_cut() {
    let rig =
        Rig::new(Options { sync: SyncMode::Periodic(Duration::from_secs(10)), log_segment_size: 4_000, ..options() });
    (0..100).for_each(|key| rig.put(key, &noise(key, 200), 1));
    let survivors = |fs| {
        let rig = rig.open_on(fs).unwrap();
        (0..100).filter(|&key| rig.get(key).is_some()).collect::<Vec<_>>()
    };
    assert_eq!(survivors(rig.fs.power_cut(|| true)).len(), 100);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        let left = survivors(rig.fs.power_cut(|| rng.u8(..5) > 0));
        assert!(left.len() > 80 && left.iter().copied().eq(0..left.len() as u32), "{left:?}");
    }
}

#[test]
fn a_write_over_the_limit_is_refused() {
    let rig = Rig::new(Options { max_mutation_size: 1_000, ..options() });
    assert!(matches!(rig.try_put(1, &[0; 1_000], 1), Err(Error::TooLarge { limit: 1_000, .. })));
    assert_eq!(rig.get(1), None);
}

#[test]
fn each_directory_takes_one_database_at_a_time() {
    let root = tempfile::tempdir().unwrap();
    let (ours, theirs) = (Options::new(root.path().join("ours")), Options::new(root.path().join("theirs")));
    let first = Database::open(ours.clone(), Env::system()).unwrap();
    let sharing_the_cache = Options { ssd_cache_dir: ours.ssd_cache_dir.clone(), ..theirs.clone() };
    for options in [ours.clone(), sharing_the_cache] {
        assert!(matches!(Database::open(options, Env::system()), Err(Error::Locked(_))));
    }
    drop(first);

    drop(Database::open(theirs.clone(), Env::system()).unwrap());
    let with_their_log = Options { log_dir: theirs.log_dir, ..ours.clone() };
    assert!(matches!(Database::open(with_their_log, Env::system()), Err(Error::Corrupt { .. })));
    Database::open(ours, Env::system()).unwrap().close().unwrap();
}
