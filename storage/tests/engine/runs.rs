//! Sorted runs of bounded files: how they are merged a file at a time, and which are.

use std::sync::Arc;

use pollster::block_on;
use terrace_storage::*;

use crate::crashes::at_each_call;
use crate::rig::{Rig, TABLE, clustering, mutation, noise, uncached};

const FILE: u64 = 32 << 10;
const ROWS: u32 = 2_000;

/// Four runs of 250 KB that are due for a compaction. The rows are partitions, or all in one.
fn four_runs(is_wide: bool) -> Rig {
    let rig = Rig::new(Options { block_size: 2 << 10, ..uncached() });
    rig.set_compaction(|options| options.sstable_size = Some(FILE));
    for run in 0..4 {
        for row in (run..ROWS).step_by(4) {
            let (key, clustering) = if is_wide { (0, clustering(row)) } else { (row, Vec::new()) };
            rig.edit(key, |edit| _ = edit.row(&clustering).cell(Cell::new(ColumnId(0), &noise(row, 500), 1, None)));
        }
        rig.flush();
    }
    rig
}

/// The values of all rows, by a scan.
fn values(rig: &Rig) -> Vec<Vec<u8>> {
    let (mut found, mut from) = (Vec::new(), Some(PartitionKey::before(Token::MIN)));
    while let Some(start) = from.take() {
        let scan = Scan { table: TABLE, from: start, last_token: Token::MAX, slice: RowSelection::default() };
        let page = block_on(rig.db.scan(scan)).expect("scans succeed");
        for (key, mut piece) in page.partitions {
            loop {
                found.extend(
                    piece.partition.view().rows(Span::ALL).flat_map(|row| row.cells()).map(|it| it.value.to_vec()),
                );
                let Some(range) = piece.rest else { break };
                piece = rig.read(0, RowSelection { range, ..RowSelection::default() }).expect("reads succeed");
            }
            from = (!page.done).then(|| key.after());
        }
    }
    found.sort_unstable();
    found
}

fn all_values() -> Vec<Vec<u8>> {
    let mut all: Vec<_> = (0..ROWS).map(|row| noise(row, 500)).collect();
    all.sort_unstable();
    all
}

#[test]
fn a_compaction_takes_room_for_a_few_files_and_a_restart_repeats_none_of_it() {
    for is_wide in [false, true] {
        let mut rig = four_runs(is_wide);
        let (before, mut written, mut steps) = (rig.total_size("sst") as u64, 0, 0);
        while rig.runs() > 1 {
            while rig.count("compaction_written_bytes") == 0 {
                assert!(rig.db.step().unwrap());
            }
            (written, steps) = (written + rig.count("compaction_written_bytes"), steps + 1);
            assert!(rig.total_size("sst") as u64 <= before + 5 * FILE * 3 / 2);
            assert!(steps % 8 != 0 || values(&rig) == all_values());
            rig = rig.reopen(|_| ()).unwrap();
        }
        assert!(steps > 20 && written < before * 105 / 100, "{steps} steps wrote {written} of {before}");
        assert!(rig.files("sst").iter().all(|path| rig.size(path) as u64 <= FILE * 3 / 2));
        assert!(values(&rig) == all_values());
    }
}

#[test]
fn a_crash_at_any_call_of_a_compaction_of_several_files_loses_nothing() {
    let rig = || {
        let rig = Rig::new(Options { block_size: 100, ..uncached() });
        rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
        rig.set_compaction(|options| options.sstable_size = Some(500));
        (0..12).for_each(|key| rig.put(key, &noise(key, 150), 1));
        rig.flush();
        (0..12).step_by(3).for_each(|key| rig.delete(key, 2));
        rig.flush();
        rig.clock.advance(1);
        rig
    };
    let check = |rig: &Rig| assert!((0..12).all(|key| rig.get(key) == (key % 3 != 0).then(|| noise(key, 150))));
    at_each_call(
        rig,
        |rig| rig.db.compact(&[TABLE]),
        |rig| {
            check(rig);
            rig.settle();
            check(rig);
            assert_eq!(rig.files("sst").len(), rig.table().sstables);
        },
    );
}

#[test]
fn a_second_thread_takes_another_part_of_a_running_compaction() {
    for is_wide in [false, true] {
        let rig = Arc::new(four_runs(is_wide));
        let (other, (sender, written_meanwhile)) = (Arc::downgrade(&rig), std::sync::mpsc::channel());
        // The first call of a step is a read of its input.
        rig.fs.interrupt(0, move |_| {
            let rig = other.upgrade().expect("the test is running");
            rig.settle();
            sender.send(rig.count("compaction_written_bytes")).unwrap();
        });
        rig.compact();
        let share = written_meanwhile.recv().unwrap() as f64 / rig.table().sstable_bytes as f64;
        assert!((0.5..0.9).contains(&share), "{share}");
        assert_eq!((rig.runs(), rig.count("compactions")), (1, 1));
        assert!(values(&rig.reopen(|_| ()).unwrap()) == all_values());
    }
}

#[test]
fn a_long_compaction_holds_up_neither_a_small_one_of_its_table_nor_another_table() {
    let (rig, other) = (four_runs(false), TableId(2));
    rig.set_compaction(|options| (options.sstable_size, options.min_run_size) = (Some(FILE), 1_000));
    rig.command(Change::PutTable(other, TableOptions::default()));
    while rig.count("compaction_written_bytes") == 0 {
        rig.db.step().unwrap();
    }
    for key in ROWS..ROWS + 4 {
        block_on(rig.db.write(mutation(&[TABLE, other], &key.to_be_bytes(), Cell::new(ColumnId(0), b"v", 1, None))))
            .unwrap();
        rig.db.flush(&[TABLE, other]).unwrap();
    }
    (0..3).for_each(|_| assert!(rig.db.step().unwrap()));
    assert_eq!((rig.count("compactions"), rig.db.status().pending_compactions), (2, 1));
}

/// Flushes 200 runs of new rows. Returns the most runs that there were, and how often each byte was rewritten.
fn load(change: impl FnOnce(&mut CompactionOptions)) -> (usize, f64) {
    let (rig, mut most) = (Rig::new(uncached()), 0);
    rig.set_compaction(|options| {
        options.min_run_size = 1;
        change(options);
    });
    for key in 0..200 {
        rig.put(key, &noise(key, 4_000), 1);
        rig.flush();
        rig.settle();
        most = most.max(rig.runs());
    }
    (most, rig.count("compaction_written_bytes") as f64 / rig.count("flush_written_bytes") as f64)
}

#[test]
fn tiers_levels_and_a_mix_of_them_trade_runs_for_rewrites() {
    let (tiers, levels) = (load(|_| ()), load(|options| options.levels = vec![LevelRule::leveled(10.0)]));
    let wide = load(|options| options.levels = vec![LevelRule::tiered(16, 15.0)]);
    let mix =
        load(|it| (it.min_run_size, it.levels) = (4_000, vec![LevelRule::tiered(4, 3.0), LevelRule::leveled(10.0)]));
    assert!(
        levels.0 <= 3 && levels.0 < mix.0 && mix.0 < tiers.0 && tiers.0 < wide.0,
        "{levels:?} {mix:?} {tiers:?} {wide:?}"
    );
    assert!(levels.1 > mix.1 && mix.1 > tiers.1 && tiers.1 > wide.1, "{levels:?} {mix:?} {tiers:?} {wide:?}");
    assert_eq!(load(|options| options.enabled = false), (200, 0.0));
}

#[test]
fn one_damaged_file_does_not_stop_the_compaction_of_the_rest_of_its_run() {
    let rig = four_runs(false);
    let damaged = rig.files("sst").remove(3);
    rig.fs.tamper(&damaged, |bytes| bytes[100] ^= 1);
    let mut failures = 0;
    while rig.db.step().inspect_err(|_| failures += 1).unwrap_or(true) {}
    assert_eq!((failures, rig.runs(), rig.db.status().damaged.len()), (1, 2, 1));
    rig.fs.tamper(&damaged, |bytes| bytes[100] ^= 1);
    assert!(values(&rig.reopen(|_| ()).unwrap()) == all_values());
}

#[test]
fn the_tombstone_of_a_partition_in_several_files_shadows_all_of_it_or_none() {
    let rig = four_runs(true);
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    rig.delete(0, 0);
    rig.flush();
    rig.clock.advance(1);
    for _ in 0..2 {
        rig.compact();
        let late =
            |row| rig.edit(0, |edit| _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(1), b"late", -1, None)));
        (0..ROWS).step_by(100).for_each(late);
        assert!([0, 20].contains(&(values(&rig).len() - ROWS as usize)));
    }
}

#[test]
fn a_partition_that_was_deleted_and_filled_again_is_still_written_in_bounded_files() {
    let rig = four_runs(true);
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    rig.delete(0, 0);
    rig.flush();
    rig.clock.advance(1);
    for _ in 0..2 {
        rig.compact();
        assert!(rig.files("sst").iter().all(|file| rig.size(file) < 2 * FILE as usize));
    }
    assert!(values(&rig) == all_values());
}
