//! Verify names every damage that a start or a read would meet. Salvage keeps all else, and says what it could not.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use terrace_storage::*;

use crate::damage::{ROWS, durable_files, filled, read_all};
use crate::rig::{Rig, TABLE, noise, options};

fn env(fs: &MemoryFs) -> Env {
    Env { fs: Arc::new(fs.clone()), ..Env::in_memory() }
}

fn contents(fs: &MemoryFs) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| {
        let mut contents = Vec::new();
        fs.tamper(&path, |bytes| contents.clone_from(bytes));
        (path, contents)
    };
    fs.paths().into_iter().map(read).collect()
}

fn is_of_manifest(path: &Path) -> bool {
    path.ends_with("MANIFEST") || path.extension().is_some_and(|extension| extension == "edits")
}

/// Salvages, and checks that each row is as it was, or is gone within a loss that was reported. Returns how many are.
fn salvage_and_count_losses(rig: &Rig, fs: &MemoryFs, damaged: &Path) -> usize {
    let original = contents(fs).remove(damaged);
    let report = salvage(&rig.options, &env(fs)).expect("salvage succeeds");
    let after = contents(&fs.power_cut(|| false));
    assert!(original.is_none_or(|original| report.set_aside.iter().any(|aside| after[aside] == original)));
    assert!(verify(&rig.options, &env(fs)).expect("verify succeeds").damage.is_empty(), "{report:?}");

    let rig = rig.open_on(fs.power_cut(|| false)).expect("it starts again");
    let is_reported = |key: u32| {
        report.damage.iter().flat_map(|damage| &damage.lost).any(|loss| match loss {
            Loss::Rows { tokens, .. } => key <= ROWS / 2 && tokens.contains(&Token::of(&key.to_be_bytes())),
            // The first record creates the table.
            Loss::Writes(positions) => key > ROWS / 2 && positions.contains(&(u64::from(key) + 2)),
        })
    };
    let lost: Vec<_> = (0..ROWS).filter(|&key| rig.get(key) != Some(noise(key, 20))).collect();
    assert!(lost.iter().all(|&key| rig.get(key).is_none() && is_reported(key)), "{lost:?} {report:?}");
    rig.put(ROWS, b"it takes writes", 1);
    rig.flush();
    rig.compact();
    lost.len()
}

#[test]
fn a_flipped_bit_is_named_by_verify_and_costs_one_block_or_frame_at_most() {
    let rig = filled();
    for path in durable_files(&rig).into_iter().filter(|path| !is_of_manifest(path)) {
        for at in (0..rig.size(&path)).step_by(5) {
            let fs = rig.fs.power_cut(|| false);
            fs.tamper(&path, |bytes| bytes[at] ^= 0x10);
            let before = contents(&fs);
            let report = verify(&rig.options, &env(&fs)).unwrap();
            assert_eq!(contents(&fs), before, "verify changes nothing");
            let met = read_all(rig.open_on(fs.power_cut(|| false)));
            assert_eq!(report.damage.is_empty(), met.is_ok(), "{path:?} at {at}: {report:?} {met:?}");
            if met.is_err() && path.extension().is_some_and(|extension| extension != "cat") {
                assert!(matches!(&report.damage[0].problem, Error::Corrupt { path: named, .. } if *named == path));
                assert!(salvage_and_count_losses(&rig, &fs, &path) <= 3, "{path:?} at {at}");
            } else if met.is_err() {
                salvage(&rig.options, &env(&fs)).unwrap();
                let rig = rig.open_on(fs).unwrap();
                assert!((0..ROWS).all(|key| rig.get(key).is_none_or(|value| value == noise(key, 20))));
            }
        }
    }
}

#[test]
fn a_missing_or_shortened_file_is_salvaged_around() {
    let rig = filled();
    let is_rows =
        |path: &PathBuf| path.extension().is_some_and(|extension| extension != "cat") && !is_of_manifest(path);
    for path in durable_files(&rig).into_iter().filter(is_rows) {
        for keep in [None, Some(0), Some(rig.size(&path) / 3)] {
            let fs = rig.fs.power_cut(|| true);
            keep.map_or_else(|| fs.remove(&path).unwrap(), |keep| fs.tamper(&path, |bytes| bytes.truncate(keep)));
            assert!(!verify(&rig.options, &env(&fs)).unwrap().damage.is_empty(), "{path:?} {keep:?}");
            assert!(salvage_and_count_losses(&rig, &fs, &path) <= ROWS as usize / 2 + 1);
        }
    }
}

#[test]
fn an_sstable_without_its_index_or_summary_loses_no_row() {
    let rig = filled();
    let path = &rig.files("sst")[0];
    for from_the_end in [1, 12, 70, rig.size(path)] {
        let fs = rig.fs.power_cut(|| false);
        fs.tamper(path, |bytes| {
            let at = bytes.len() - from_the_end;
            bytes[at] ^= 1;
        });
        assert_eq!(salvage_and_count_losses(&rig, &fs, path), 0);
    }
}

#[test]
fn every_damaged_file_is_named_and_a_salvage_that_is_cut_short_can_be_run_again() {
    let rig = filled();
    let (sstable, segment) = (rig.files("sst").remove(0), durable_files(&rig).remove(2));
    for call in 0.. {
        let fs = rig.fs.power_cut(|| false);
        [&sstable, &segment].into_iter().for_each(|path| fs.tamper(path, |bytes| bytes[9] ^= 1));
        assert_eq!(verify(&rig.options, &env(&fs)).unwrap().damage.len(), 2);
        fs.fail("", call, u64::MAX);
        let is_done = salvage(&rig.options, &env(&fs)).is_ok();
        let fs = fs.power_cut(|| call % 2 == 0);
        salvage(&rig.options, &env(&fs)).unwrap();
        read_all(rig.open_on(fs)).unwrap();
        if is_done {
            break;
        }
    }
}

#[test]
fn a_wide_partition_keeps_the_rows_around_a_damaged_block_and_the_cache_forgets_the_rest() {
    let rig = Rig::new(Options { block_size: 1_000, ram_cache_size: 0, ..options() });
    let clustering = |row: u32| [1 + (row / 200) as u8, 1 + (row % 200) as u8];
    for row in 0..400 {
        rig.edit(1, |edit| _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(0), &noise(row, 100), 1, None)));
    }
    rig.flush();
    let rows = |rig: &Rig| rig.read(1, RowSelection::default()).unwrap().partition.view().row_count();
    assert_eq!([rows(&rig), rows(&rig), rows(&rig)], [400; 3]);
    rig.db.close().unwrap();

    let fs = rig.fs.power_cut(|| false);
    fs.tamper(&rig.files("sst")[0], |bytes| bytes[20_000] ^= 1);
    let report = salvage(&rig.options, &env(&fs)).unwrap();
    let token = Token::of(&1u32.to_be_bytes());
    assert_eq!(report.damage[0].lost, [Loss::Rows { table: String::new(), tokens: token..=token }]);
    let rig = rig.open_on(fs).unwrap();
    assert_eq!(rig.db.status().cache.ssd_entries, 0);
    assert!((380..400).contains(&rows(&rig)));
}

#[test]
fn a_database_that_is_open_is_left_alone() {
    let rig = filled();
    assert!(matches!(verify(&rig.options, &env(&rig.fs)), Err(Error::Locked(_))));
    assert!(matches!(salvage(&rig.options, &env(&rig.fs)), Err(Error::Locked(_))));
}

#[test]
fn a_damaged_sstable_is_left_out_of_compaction_and_holds_up_no_flush() {
    let rig = Rig::new(Options { memtable_size: 8 << 10, ram_cache_size: 0, ssd_cache_size: 0, ..options() });
    rig.put(0, b"doomed", 1);
    rig.flush();
    let path = rig.files("sst").remove(0);
    rig.fs.tamper(&path, |bytes| bytes[30] ^= 1);
    let mut failures = 0;
    for key in 1..600 {
        rig.put(key, &noise(key, 1_000), 1);
        while rig.db.step().inspect_err(|_| failures += 1).unwrap_or(true) {}
    }
    assert!(failures == 1 && rig.count("flushes") > 100 && rig.table().sstables < 10);
    assert!(rig.db.status().damaged[0].contains(path.to_str().unwrap()));
    assert!(matches!(rig.try_get(0), Err(Error::Corrupt { path: named, .. }) if named == path));
    assert!(matches!(rig.db.compact(&[TABLE]), Err(Error::Corrupt { .. })));
}

#[test]
fn the_log_of_another_database_is_left_alone() {
    let rig = filled();
    let other = Database::open(Options::new("other"), Env { seed: 77, ..env(&rig.fs) }).unwrap();
    other.close().unwrap();
    let fs = rig.fs.power_cut(|| false);
    let (before, mistaken) = (contents(&fs), Options { log_dir: Options::new("other").log_dir, ..rig.options.clone() });
    assert!(
        matches!(salvage(&mistaken, &env(&fs)), Err(Error::Refused(why)) if why.contains("another data directory"))
    );
    assert_eq!(contents(&fs), before);
}

#[test]
fn a_segment_whose_number_is_far_ahead_is_reported_and_left_alone() {
    let rig = filled();
    for extension in ["log", "edits", "cat"] {
        let fs = rig.fs.power_cut(|| true);
        let newest = rig.files(extension).into_iter().max().unwrap();
        let stray = fs.create(&newest.with_file_name(format!("999999999999.{extension}")), Access::Buffered).unwrap();
        stray.write_at(&contents(&fs)[&newest], 0).unwrap();
        let before = contents(&fs);
        assert!(!verify(&rig.options, &env(&fs)).is_ok_and(|report| report.damage.is_empty()), "{extension}");
        assert!(salvage(&rig.options, &env(&fs)).is_err(), "{extension}");
        assert!(contents(&fs) == before, "{extension}");
        assert!(rig.open_on(fs).is_err(), "{extension}");
    }
}

#[test]
fn a_read_that_fails_with_an_io_error_is_reported_as_damage_of_its_file() {
    let rig = filled();
    let file = rig.files("sst").remove(0);
    let reported = (0..4).filter(|&call| {
        let fs = rig.fs.power_cut(|| true);
        fs.fail(&file, call, 1);
        verify(&rig.options, &env(&fs)).expect("the other files are still verified").damage.len() == 1
    });
    assert!(reported.count() >= 3);
}

#[test]
fn the_loss_of_a_file_is_reported_within_the_tokens_that_it_had() {
    let rig = Rig::new(options());
    rig.configure(TableOptions::default());
    rig.put(7, b"alone", 1);
    rig.flush();
    let (fs, token) = (rig.fs.power_cut(|| true), Token::of(&7_u32.to_be_bytes()));
    fs.remove(&rig.files("sst")[0]).unwrap();
    let report = verify(&rig.options, &env(&fs)).unwrap();
    assert!(matches!(&report.damage[0].lost[..], [Loss::Rows { tokens, .. }] if *tokens == (token..=token)));
}
