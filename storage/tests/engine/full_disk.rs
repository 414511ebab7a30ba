//! A full disk: writes are refused early and cleanly, reads go on, and nothing needs a restart.

use std::ops::Range;
use std::sync::Arc;

use terrace_storage::*;

use crate::rig::{Rig, TABLE, clustering, noise, options};

const DISK: usize = 2 << 20;

fn free(rig: &Rig) -> u64 {
    rig.fs.space("data".as_ref()).expect("the disk says").free
}

fn small_disk() -> Rig {
    let fs = MemoryFs::default();
    fs.limit("", DISK);
    let rig = Rig::open(Options { memtable_size: 256 << 10, ..options() }, fs, Arc::default()).expect("it opens");
    rig.configure(TableOptions::default());
    rig
}

/// Writes until background work no longer makes room. Returns how many rows were taken.
fn fill(rig: &Rig) -> u32 {
    let mut rows = 0;
    loop {
        let before = rows;
        while rig.try_put(rows, &noise(rows, 2_000), 1).inspect_err(|e| assert!(matches!(e, Error::Full(_)))).is_ok() {
            rows += 1;
        }
        rig.settle();
        if rows == before {
            return rows;
        }
    }
}

fn check(rig: &Rig, rows: u32) {
    assert!((0..rows).all(|key| rig.get(key) == Some(noise(key, 2_000))));
    assert_eq!(rig.get(rows), None, "a refused write is not made");
}

/// Restarts on a disk that something else has filled to the last byte.
fn restart_with_no_room(rig: &Rig) -> Rig {
    let fs = rig.fs.power_cut(|| false);
    fs.fill(0);
    rig.open_on(fs).expect("a full disk opens")
}

#[test]
fn writes_are_refused_while_there_is_room_to_flush_and_taken_again_when_there_is_more() {
    let rig = small_disk();
    let rows = fill(&rig);
    assert!(rows as usize * 2_000 > DISK * 3 / 4, "most of the disk holds rows, not {rows}");
    assert!(free(&rig) > 64 << 10 && rig.table().memtable_bytes == 0);
    assert!(rig.db.status().stopped.unwrap().contains("full"));
    check(&rig, rows);

    rig.fs.limit("", 2 * DISK);
    rig.put(rows, &noise(rows, 2_000), 1);
    assert_eq!(rig.db.status().stopped, None);
    check(&rig.reopen(|_| ()).unwrap(), rows + 1);
}

#[test]
fn a_full_compaction_fits_in_the_margin_and_is_not_started_without_that() {
    let rig = small_disk();
    rig.set_compaction(|options| options.enabled = false);
    let rows = fill(&rig);
    let (files, used) = (rig.files("sst"), DISK - free(&rig) as usize);
    rig.fs.limit("", used + 2_000);
    assert!(matches!(rig.db.compact(&[TABLE]), Err(Error::Full(_))));
    assert_eq!((rig.files("sst"), rig.count("compaction_written_bytes")), (files, 0));
    rig.fs.limit("", DISK);
    assert!(rig.runs() > 10);
    rig.compact();
    assert_eq!(rig.runs(), 1);
    check(&rig, rows);
}

/// The log and the SSD tier are on the same disk, and the memtables' budget is many times its size.
#[test]
fn overwrites_go_on_with_live_data_at_seven_tenths_of_the_disk() {
    const SIZE: usize = 6 << 20;
    const ROWS: u32 = (SIZE * 7 / 10 / 1_000) as u32;
    // Partitions of one row, and one partition of them all.
    for is_wide in [false, true] {
        let fs = MemoryFs::default();
        fs.limit("", SIZE);
        let rig = Rig::open(options(), fs, Arc::default()).unwrap();
        rig.configure(TableOptions::default());
        let place = |row| if is_wide { (0, clustering(row)) } else { (row, Vec::new()) };
        let (mut rng, mut last) = (fastrand::Rng::with_seed(1), vec![0; ROWS as usize]);
        for write in 0..4 * ROWS {
            let row = if write < ROWS { write } else { rng.u32(..ROWS) };
            let ((key, clustering), value) = (place(row), noise(write, 1_000));
            rig.edit(key, |edit| _ = edit.row(&clustering).cell(Cell::new(ColumnId(0), &value, write.into(), None)));
            last[row as usize] = write;
            // Compaction gets no further than a step for every few writes.
            if write % 4 == 0 {
                rig.db.step().unwrap();
            }
        }
        let rig = rig.reopen(|_| ()).unwrap();
        for row in (0..ROWS).step_by(7) {
            let (key, clustering) = place(row);
            let piece = rig
                .read(key, RowSelection { range: ClusteringRange::prefix(&clustering), rows: 1, ..Default::default() });
            let value = piece
                .unwrap()
                .partition
                .view()
                .row(&clustering)
                .and_then(|row| row.cells().next())
                .map(|it| it.value.to_vec());
            assert_eq!(value, Some(noise(last[row as usize], 1_000)));
        }
    }
}

#[test]
fn with_not_a_byte_free_it_restarts_reads_and_drops_or_truncates_a_table() {
    for change in [Change::DropTable(TABLE), Change::TruncateTable(TABLE)] {
        let rig = small_disk();
        (0..300).for_each(|key| rig.put(key, &noise(key, 2_000), 1));
        let rig = restart_with_no_room(&rig);
        check(&rig, 300);
        assert!(matches!(rig.try_put(300, b"refused", 1), Err(Error::Full(_))));

        rig.command(change);
        rig.settle();
        rig.configure(TableOptions::default());
        rig.put(0, &noise(0, 2_000), 1);
        check(&rig.reopen(|_| ()).unwrap(), 1);
    }
}

#[test]
fn it_restarts_and_stops_even_when_the_reserves_are_gone() {
    let mut rig = small_disk();
    (0..100).for_each(|key| rig.put(key, &noise(key, 2_000), 1));
    for _ in 0..4 {
        rig = restart_with_no_room(&rig);
        check(&rig, 100);
    }
    assert_eq!(rig.files("reserve").len(), 3, "a start does not use them");
    rig.files("reserve").iter().for_each(|path| rig.fs.remove(path).unwrap());
    rig = restart_with_no_room(&rig);
    check(&rig, 100);
    restart_with_no_room(&rig).db.close().unwrap();
    rig.fs.limit("", DISK);
    rig.put(100, &noise(100, 2_000), 1);
    rig.settle();
    assert_eq!(rig.files("reserve").len(), 3);
    check(&rig.reopen(|_| ()).unwrap(), 101);
}

#[test]
fn the_disk_may_fill_at_any_call_of_a_flush_or_a_compaction() {
    for call in 0..90 {
        let rig = Rig::new(Options { ssd_cache_size: 0, ..options() });
        rig.put(0, &noise(0, 2_000), 1);
        rig.flush();
        rig.put(1, &noise(1, 2_000), 1);
        rig.fs.fill(call);
        let result = rig.db.flush(&[TABLE]).and_then(|()| rig.db.compact(&[TABLE]));
        assert!(matches!(result, Ok(()) | Err(Error::Full(_))), "call {call}: {result:?}");
        check(&rig.reopen(|_| ()).unwrap(), 2);

        rig.fs.limit("", usize::MAX);
        rig.put(2, &noise(2, 2_000), 1);
        rig.settle();
        assert_eq!((rig.files("sst").len(), rig.files("tmp").len()), (rig.table().sstables, 0), "call {call}");
        check(&rig.reopen(|_| ()).unwrap(), 3);
    }
}

#[test]
fn the_ssd_tier_leaves_room_for_writes_on_a_disk_that_it_shares() {
    let rig = small_disk();
    (0..500).for_each(|key| rig.put(key, &noise(key, 2_000), 1));
    rig.flush();
    for key in (0..500).chain(0..500) {
        rig.get(key);
        rig.settle();
    }
    assert!(rig.db.status().cache.ssd_entries > 0 && free(&rig) > 400 << 10);
}

#[test]
fn many_compactions_that_come_due_at_once_do_not_take_each_others_room() {
    let (rig, tables) = (Rig::new(crate::rig::uncached()), (1..=12).map(TableId).collect::<Vec<_>>());
    let set_enabled = |enabled: bool| {
        let mut options = CompactionOptions::default();
        (options.enabled, options.sstable_size) = (enabled, enabled.then_some(4_000));
        tables.iter().for_each(|&table| rig.command(options.change(table)));
    };
    tables.iter().for_each(|&table| rig.command(Change::PutTable(table, TableOptions::default())));
    set_enabled(false);
    for key in 0..80u32 {
        let mutation =
            crate::rig::mutation(&tables, &key.to_be_bytes(), Cell::new(ColumnId(0), &noise(key, 1_000), 1, None));
        pollster::block_on(rig.db.write(mutation)).unwrap();
        (key % 20 == 19).then(|| rig.db.flush(&tables).unwrap());
    }
    set_enabled(true);
    // Each compaction writes 80 KB before it frees a file.
    rig.fs.limit("", rig.fs.paths().iter().map(|path| rig.size(path)).sum::<usize>() + 400_000);
    for _ in 0..20 {
        rig.settle();
        rig.clock.advance(1);
    }
    assert_eq!(rig.count("compactions"), 12);
}

/// A merge frees no file that a snapshot has, so it would fill the disk with a second copy of the table.
#[test]
fn compaction_does_not_fill_the_disk_with_copies_of_what_a_snapshot_keeps() {
    const SIZE: usize = 6 << 20;
    const ROWS: u32 = (SIZE * 6 / 10 / 1_000) as u32;
    for is_taken_meanwhile in [false, true] {
        let fs = MemoryFs::default();
        fs.limit("", SIZE);
        let rig = Rig::open(options(), fs, Arc::default()).unwrap();
        rig.configure(TableOptions::default());
        let write = |rows: Range<u32>, round: u32| {
            for key in rows {
                rig.put(key, &noise(key + round, 1_000), round.into());
                (key % 50 == 0).then(|| rig.settle());
            }
        };
        write(0..ROWS, 1);
        rig.flush();
        rig.compact();
        if is_taken_meanwhile {
            rig.set_compaction(|options| options.enabled = false);
            write(0..ROWS / 4, 2);
            rig.flush();
            rig.set_compaction(|options| options.enabled = true);
            let before = rig.count("compaction_written_bytes");
            while rig.count("compaction_written_bytes") == before {
                assert!(rig.db.step().unwrap(), "a merge for space is due");
            }
        }
        rig.db.snapshot("kept", &[TABLE], None).unwrap();
        let changed = if is_taken_meanwhile { ROWS / 50 } else { ROWS / 4 };
        (3..8).for_each(|round| write(0..changed, round));
        assert!(rig.db.status().stopped.is_none());

        rig.db.remove_snapshot("kept").unwrap();
        rig.clock.advance(1);
        (8..10).for_each(|round| write(0..ROWS, round));
    }
}
