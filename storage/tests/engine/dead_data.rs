//! What is mostly dead is compacted unasked, and only that.

use terrace_storage::*;

use crate::rig::{Rig, clustering, noise, uncached};

const ROWS: u32 = 200;

fn filled(gc_grace_seconds: u32) -> Rig {
    let rig = Rig::new(uncached());
    rig.configure(TableOptions { gc_grace_seconds, ..TableOptions::default() });
    for key in 0..ROWS {
        rig.edit(key, |edit| _ = edit.row(&clustering(1)).cell(Cell::new(ColumnId(0), &noise(key, 1_000), 1, None)));
    }
    rig.flush();
    rig
}

fn idle(rig: &Rig, seconds: Seconds) {
    for _ in 0..seconds {
        rig.clock.advance(1);
        rig.settle();
    }
}

#[test]
fn deleted_rows_leave_the_disk_within_a_minute_whether_or_not_their_tombstones_were_flushed() {
    let deletion = Deletion { timestamp: 2, at: 0 };
    let kinds: [&dyn Fn(&mut PartitionBuilder); 4] = [
        &|edit| edit.delete(deletion),
        &|edit| edit.delete_range(Span::BODY, deletion),
        &|edit| _ = edit.row(&clustering(1)).delete(deletion),
        &|edit| _ = edit.row(&clustering(1)).cell(Cell::tombstone(ColumnId(0), deletion)),
    ];
    for (delete, is_flushed) in kinds.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let rig = filled(0);
        (0..ROWS).for_each(|key| rig.edit(key, delete));
        is_flushed.then(|| rig.flush());
        idle(&rig, 40);
        assert_eq!(rig.total_size("sst"), 0);
    }
}

#[test]
fn shadowed_rows_go_at_once_and_their_tombstones_after_the_grace_period() {
    let rig = filled(1_000);
    (0..ROWS).for_each(|key| rig.delete(key, 2));
    rig.flush();
    idle(&rig, 20);
    assert!((1..10_000).contains(&rig.total_size("sst")));
    idle(&rig, 990);
    assert_eq!((rig.total_size("sst"), rig.count("compactions")), (0, 1));
}

/// Deletes a tenth of the rows. Returns after how many seconds they were compacted, if within 200.
fn seconds_to_compact(change: impl FnOnce(&mut CompactionOptions)) -> Option<Seconds> {
    let rig = filled(0);
    rig.set_compaction(change);
    (0..ROWS / 10).for_each(|key| rig.delete(key, 2));
    rig.flush();
    (1..=200).find(|_| {
        idle(&rig, 1);
        rig.table().partitions == u64::from(ROWS - ROWS / 10)
    })
}

#[test]
fn the_threshold_and_the_interval_act() {
    assert_eq!(seconds_to_compact(|_| ()), None);
    assert_eq!(seconds_to_compact(|it| it.tombstone_threshold = 0.05), Some(15));
    assert_eq!(seconds_to_compact(|it| (it.tombstone_threshold, it.tombstone_interval) = (0.05, Some(100))), Some(100));
    assert_eq!(seconds_to_compact(|it| (it.tombstone_threshold, it.enabled) = (0.05, false)), None);
}

#[test]
fn one_large_partition_among_many_small_ones_is_noticed() {
    for is_flushed in [true, false] {
        let rig = filled(0);
        rig.edit(ROWS, |edit| {
            (0..1_000).for_each(|row| {
                _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(0), &noise(row, 1_000), 1, None))
            })
        });
        rig.flush();
        rig.compact();
        rig.delete(ROWS, 2);
        is_flushed.then(|| rig.flush());
        idle(&rig, 40);
        assert!(rig.total_size("sst") < 250_000);
    }
}

#[test]
fn a_small_run_of_expired_rows_goes_though_older_rows_live_on_beside_it() {
    let rig = filled(0);
    for key in ROWS..ROWS + ROWS / 10 {
        rig.edit(key, |edit| {
            _ = edit.row(&[]).cell(Cell::new(ColumnId(0), &noise(key, 1_000), 2, Expiry::after(1, 0)))
        });
    }
    rig.flush();
    idle(&rig, 20);
    assert!(rig.table().partitions == u64::from(ROWS) && rig.count("compaction_read_bytes") < 30_000);
}

#[test]
fn expired_values_go_once_they_are_a_large_share() {
    let rig = Rig::new(uncached());
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    for key in 0..ROWS {
        let expiry = Expiry::after(if key % 2 == 0 { 100 } else { 0 }, 0);
        rig.edit(key, |edit| _ = edit.row(&[]).cell(Cell::new(ColumnId(0), &noise(key, 1_000), 1, expiry)));
    }
    rig.flush();
    idle(&rig, 100);
    assert_eq!(rig.table().partitions, u64::from(ROWS));
    idle(&rig, 1);
    assert_eq!(rig.table().partitions, u64::from(ROWS / 2));
}

#[test]
fn tombstones_that_cannot_be_purged_are_not_rewritten_again_and_again_unless_that_is_asked_for() {
    for (unchecked_tombstones, compactions) in [(false, 1..2), (true, 10..20)] {
        let rig = Rig::new(uncached());
        rig.configure(TableOptions {
            gc_grace_seconds: 0,
            time_window: std::num::NonZero::new(10),
            ..TableOptions::default()
        });
        rig.set_compaction(|options| options.unchecked_tombstones = unchecked_tombstones);
        (0..ROWS).for_each(|key| rig.put(key, b"in an earlier window", 1));
        rig.flush();
        (0..ROWS).for_each(|key| rig.delete(key, 20));
        rig.put(ROWS, b"lasts", 20);
        rig.flush();
        idle(&rig, 200);
        assert!(compactions.contains(&rig.count("compactions")), "{}", rig.count("compactions"));
        assert_eq!(rig.get(0), None);

        let before = rig.count("compactions");
        rig.put(ROWS + 1, b"newer than all of them", 21);
        rig.flush();
        idle(&rig, 30);
        assert_eq!(rig.count("compactions") > before, unchecked_tombstones);
    }
}
