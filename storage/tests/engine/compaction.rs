//! What compaction merges, what it purges, and what it must keep.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, mutation, noise, options};

fn without_grace() -> Rig {
    let rig = Rig::new(Options { ram_cache_size: 0, ssd_cache_size: 0, ..options() });
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    rig
}

#[test]
fn a_tombstone_goes_with_its_data_after_the_grace_period_and_not_before() {
    let rig = Rig::new(options());
    rig.put(1, b"value", 1);
    rig.flush();
    rig.delete(1, 2);
    rig.flush();
    rig.compact();
    assert_eq!(rig.table().partitions, 1);

    rig.clock.advance(864_001);
    rig.compact();
    assert_eq!((rig.table().sstables, rig.files("sst").len(), rig.get(1)), (0, 0, None));
}

#[test]
fn a_tombstone_stays_while_a_memtable_holds_older_data() {
    let rig = without_grace();
    rig.delete(1, 5);
    rig.flush();
    rig.put(1, b"late, with an old timestamp", 4);
    rig.clock.advance(10);
    rig.compact();
    assert_eq!(rig.get(1), None);
}

#[test]
fn a_tombstone_or_an_expired_cell_stays_while_another_sstable_holds_older_data() {
    let rig = without_grace();
    rig.put(1, &noise(1, 4 << 20), 1);
    rig.put(2, b"old", 1);
    rig.flush();
    for timestamp in 2..6 {
        rig.delete(1, timestamp);
        rig.edit(2, |partition| {
            _ = partition.row(&[]).cell(Cell::new(ColumnId(0), b"new", timestamp, Expiry::after(1, 0)))
        });
        rig.flush();
    }
    rig.clock.advance(10);
    rig.settle();
    assert_eq!(rig.table().sstables, 2, "the four small files were merged without the large one");
    assert_eq!((rig.get(1), rig.get(2)), (None, None));
}

#[test]
fn a_dropped_column_loses_its_cells_up_to_the_drop() {
    let rig = without_grace();
    rig.put(1, b"before", 5);
    rig.put(2, b"after", 6);
    rig.flush();
    rig.configure(TableOptions { dropped_columns: [(ColumnId(0), 5)].into(), ..TableOptions::default() });
    rig.compact();
    assert_eq!((rig.get(1), rig.get(2)), (None, Some(b"after".to_vec())));
}

#[test]
fn memory_files_and_the_log_stay_bounded_even_if_nothing_else_does_the_maintenance() {
    let rig = Rig::new(Options { memtable_size: 16 << 10, log_segment_size: 4 << 10, ..options() });
    for key in 0..3_000 {
        rig.put(key, &noise(key, 300), 1);
        let status = rig.db.status();
        assert!(status.memtable_bytes < 17 << 10 && status.log_bytes < 100 << 10 && status.tables[0].sstables <= 48);
    }
    assert!(rig.count("write_stalls") > 0 && rig.count("compactions") > 0);
}

#[test]
fn an_idle_table_does_not_pin_the_log() {
    let rig = Rig::new(Options { memtable_size: 16 << 10, log_segment_size: 4 << 10, ..options() });
    rig.put(1, b"idle", 1);
    rig.command(Change::PutTable(TableId(2), TableOptions::default()));
    for timestamp in 0..1_000 {
        let mutation = mutation(&[TableId(2)], b"hot", Cell::new(ColumnId(0), &[0; 300], timestamp, None));
        pollster::block_on(rig.db.write(mutation)).unwrap();
        rig.settle();
    }
    assert!(rig.db.status().log_bytes < 64 << 10);
    assert_eq!(rig.reopen(|_| ()).unwrap().get(1).unwrap(), b"idle");
}

#[test]
fn dropping_a_table_frees_its_files_and_late_writes_to_it_do_nothing() {
    let rig = Rig::new(options());
    rig.put(1, b"value", 1);
    rig.flush();
    rig.command(Change::DropTable(TABLE));
    rig.put(2, b"late", 1);
    rig.settle();
    assert_eq!((rig.files("sst").len(), rig.db.status().memtable_bytes), (0, 0));
    assert!(matches!(rig.reopen(|_| ()).unwrap().try_get(1), Err(Error::UnknownTable(TABLE))));
}

/// If compaction turned the first cell into a tombstone, that would beat the second.
#[test]
fn compacting_an_expired_cell_does_not_change_a_tie() {
    let rig = Rig::new(options());
    let put = |value, ttl| {
        let cell = Cell::new(ColumnId(0), value, 7, Expiry::after(ttl, rig.clock.seconds()));
        rig.edit(1, |partition| _ = partition.row(&[]).cell(cell));
    };
    put(b"short", 1);
    rig.flush();
    rig.clock.advance(5);
    rig.compact();
    rig.clock.advance(-5);
    assert_eq!(rig.get(1), None, "the value is gone, even for a clock that steps back");
    put(b"long", 100);
    assert_eq!(rig.get(1).unwrap(), b"long");
}

const HOUR: Seconds = 3600;

fn hourly() -> Rig {
    let rig = Rig::new(Options { ram_cache_size: 0, ssd_cache_size: 0, ..options() });
    let time_window = std::num::NonZero::new(HOUR as u64 * 1_000_000);
    rig.configure(TableOptions { gc_grace_seconds: 0, time_window, ..TableOptions::default() });
    rig
}

fn put_for(rig: &Rig, key: u32, ttl: Seconds, timestamp: Timestamp) {
    let cell = Cell::new(ColumnId(0), b"brief", timestamp, Expiry::after(ttl as u32, rig.clock.seconds()));
    rig.edit(key, |partition| _ = partition.row(&[]).cell(cell));
}

#[test]
fn time_windows_are_compacted_apart_and_expire_whole() {
    let rig = hourly();
    for third in 0..18 {
        // Each file overlaps the one before, as the timestamps of concurrent clients do.
        put_for(&rig, 100 + third, 24 * HOUR, rig.clock.now() - 1201 * 1_000_000);
        put_for(&rig, third, 24 * HOUR, rig.clock.now());
        rig.flush();
        rig.clock.advance(HOUR / 3);
        rig.settle();
    }
    assert_eq!(rig.table().sstables, 5 + 3, "one for each past window, and those of the last");
    rig.compact();
    assert_eq!(rig.table().sstables, 6);

    let read = rig.count("compaction_read_bytes");
    rig.clock.advance(20 * HOUR + 1);
    rig.settle();
    assert_eq!((rig.files("sst").len(), rig.count("sstables_expired")), (4, 2));
    assert_eq!((rig.count("compaction_read_bytes"), rig.get(5), rig.get(7).is_some()), (read, None, true));
}

#[test]
fn an_expired_sstable_stays_while_it_hides_a_value_that_lives_longer() {
    for (is_flushed, ttl) in [(false, 0), (true, 0), (true, 100 * HOUR)] {
        let rig = hourly();
        rig.clock.advance(2 * HOUR);
        put_for(&rig, 1, HOUR, rig.clock.now());
        rig.flush();
        put_for(&rig, 1, ttl, 1);
        is_flushed.then(|| rig.flush());
        rig.clock.advance(10 * HOUR);
        rig.settle();
        assert_eq!((rig.get(1), rig.count("sstables_expired")), (None, 0));
    }
}
