//! Summaries, filters and index pages: within their budget, loaded when they are needed, and copied to the SSD.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, noise, options, whole};

const ROWS: u32 = 20_000;
const READS: u32 = 1_000;

/// Ten runs whose index is many times its budget. Each row is in one.
fn ten_runs(ssd_cache_size: u64) -> Rig {
    let rig = Rig::new(Options { index_cache_size: 24 << 10, block_size: 256, ssd_cache_size, ..options() });
    rig.set_compaction(|options| options.enabled = false);
    for run in 0..10 {
        (run..ROWS).step_by(10).for_each(|key| rig.put(key, &noise(key, 60), 1));
        rig.flush();
    }
    rig.settle();
    rig
}

/// The reads of the slow disk for each of some keys, from the first on.
fn slow_reads(rig: &Rig, first: u32) -> f64 {
    let count = || rig.count("sstable_reads") + rig.count("sstable_index_reads");
    let before = count();
    for key in first..first + READS {
        let read = Read { bypass_cache: true, ..whole(TABLE, &key.to_be_bytes()) };
        let piece = pollster::block_on(rig.db.read(read)).expect("reads succeed");
        let value = piece.partition.view().head().and_then(|row| row.cells().next()).map(|cell| cell.value.to_vec());
        assert_eq!(value, (key < ROWS).then(|| noise(key, 60)));
    }
    (count() - before) as f64 / f64::from(READS)
}

#[test]
fn with_little_ram_and_an_ssd_only_data_blocks_come_from_the_slow_disk() {
    let rig = ten_runs(4 << 20);
    for rig in [&rig, &rig.open_on(rig.fs.power_cut(|| true)).unwrap()] {
        let (absent, present) = (slow_reads(rig, ROWS), slow_reads(rig, 0));
        assert!(absent < 0.03 && present < 1.03, "{absent} {present}");
        assert!(rig.count("sstable_index_ssd_reads") > u64::from(5 * READS));
    }
    assert!(slow_reads(&ten_runs(0), ROWS) > 5.0, "without the SSD, the filters come from the disk");
}

#[test]
fn copies_that_are_torn_damaged_or_of_another_file_are_made_again_and_go_with_their_files() {
    let rig = ten_runs(4 << 20);
    let (copies, fs) = (rig.files("index"), rig.fs.power_cut(|| true));
    assert_eq!(copies.len(), 10);
    fs.tamper(&copies[0], Vec::clear);
    fs.tamper(&copies[1], |bytes| bytes[50] ^= 1);
    fs.rename(&copies[2], &copies[3]).unwrap();
    let rig = rig.open_on(fs).unwrap();
    slow_reads(&rig, 0);
    rig.settle();
    assert!(slow_reads(&rig, ROWS) < 0.03 && rig.count("ssd_cache_errors") == 3);
    rig.compact();
    rig.settle();
    assert_eq!(rig.files("index").len(), 1);
}

#[test]
fn nothing_is_copied_while_all_fits_in_ram_and_a_failing_ssd_costs_no_answer() {
    let rig = ten_runs(4 << 20);
    rig.fs.fail("data/cache", 0, u64::MAX);
    slow_reads(&rig, 0);

    let rig = Rig::new(options());
    rig.put(1, b"value", 1);
    rig.flush();
    rig.settle();
    assert!(rig.files("index").is_empty());
}

#[test]
fn a_start_opens_no_sstable_and_the_background_then_loads_what_fits() {
    let calls_to_start = |files: u32| {
        let rig = Rig::new(Options { ssd_cache_size: 0, ..options() });
        rig.set_compaction(|options| options.sstable_size = Some(1));
        (0..files).for_each(|key| rig.put(key, b"value", 1));
        rig.flush();
        let rig = rig.reopen(|fs| fs.fail("", 0, 0)).unwrap();
        let calls = rig.fs.calls();
        assert_eq!((rig.table().sstables, rig.count("sstable_index_reads")), (files as usize, 0));
        rig.settle();
        let loaded = rig.count("sstable_index_reads");
        assert!((0..files).all(|key| rig.get(key).is_some()) && rig.count("sstable_index_reads") == loaded);
        calls
    };
    assert!(calls_to_start(300) <= calls_to_start(3) + 10);
}

#[test]
fn damage_in_a_files_own_index_is_not_blamed_on_its_copy() {
    let rig = ten_runs(4 << 20);
    let (file, copy, fs) = (rig.files("sst").remove(0), rig.files("index").remove(0), rig.fs.power_cut(|| true));
    let index_size = rig.size(&copy);
    for path in [&file, &copy] {
        fs.tamper(path, |bytes| *bytes.iter_mut().nth_back(index_size - 50).unwrap() ^= 1);
    }
    let rig = rig.open_on(fs).unwrap();
    assert!((0..READS).any(|key| rig.try_get(key).is_err()));
    assert_eq!((rig.count("ssd_cache_errors"), rig.files("index").len()), (0, 10));
}
