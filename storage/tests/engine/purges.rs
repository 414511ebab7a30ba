//! Writes whose timestamps are older than a tombstone that compaction has purged, or is purging.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use pollster::block_on;
use terrace_storage::*;

use crate::model::{Edit, SeenRows, expected, observed};
use crate::rig::{Rig, TABLE, noise, options, whole};

const KEY: u32 = 1;
const ROW: [u8; 2] = [5, 1];

fn cell(column: u32, path: &[u8], timestamp: Timestamp, life: Life) -> Edit {
    let value = if matches!(life, Life::Deleted(_)) { vec![] } else { b"value".to_vec() };
    Edit::Cell { row: ROW.into(), column, path: path.into(), timestamp, life, value }
}

/// A row with a marker, a cell and an element, at the timestamp 100.
fn insert() -> [Edit; 3] {
    let marker = Edit::Mark(ROW.into(), Marker { timestamp: 100, expiry: None });
    [marker, cell(0, &[], 100, Life::Forever), cell(3, &[1], 100, Life::Forever)]
}

/// Each shadows all or a part of that row, and is dead within a second.
fn deletions() -> [Edit; 8] {
    let (deletion, expiry) = (Deletion { timestamp: 200, at: 0 }, Expiry::after(1, 0));
    [
        Edit::DeletePartition(deletion),
        Edit::DeleteRange(vec![5], vec![6], deletion),
        Edit::DeleteRow(ROW.into(), deletion),
        cell(0, &[], 200, Life::Deleted(0)),
        cell(3, &[], 200, Life::Deleted(0)),
        cell(3, &[1], 200, Life::Deleted(0)),
        cell(0, &[], 200, expiry.into()),
        Edit::Mark(ROW.into(), Marker { timestamp: 200, expiry }),
    ]
}

fn write(rig: &Rig, edits: &[Edit]) {
    rig.edit(KEY, |partition| edits.iter().for_each(|edit| edit.add_to(partition)));
}

/// The row, which must be the same through the cache and around it.
fn row(rig: &Rig) -> SeenRows {
    let (range, now) = (ClusteringRange::prefix(&ROW), rig.clock.seconds());
    let read = Read {
        slice: RowSelection { range: range.clone(), ..RowSelection::default() },
        ..whole(TABLE, &KEY.to_be_bytes())
    };
    let see = |bypass_cache| {
        let piece = block_on(rig.db.read(Read { bypass_cache, ..read.clone() })).expect("reads succeed");
        observed(piece.partition.view().rows(Span::ALL), now)
    };
    let peeked = rig.db.peek(TABLE, read.key.as_ref(), range.span(), |it| observed(it.rows(range.span()), now));
    let uncached = see(true);
    assert_eq!(see(false), uncached);
    assert!(peeked.is_none_or(|peeked| peeked == uncached));
    uncached
}

fn set_grace(rig: &Rig, gc_grace_seconds: u32) {
    rig.configure(TableOptions { gc_grace_seconds, ..TableOptions::default() });
}

/// A table whose one SSTable has `deletion`, past its grace period and cached.
fn deleted(options: Options, deletion: &Edit, is_wide: bool) -> Rig {
    let rig = Rig::new(options);
    set_grace(&rig, 0);
    for n in (0..2000_u16).filter(|_| is_wide) {
        let (row, value) = ([1 + (n / 250) as u8, 2 + (n % 250) as u8], noise(n.into(), 100));
        rig.edit(KEY, |partition| _ = partition.row(&row).cell(Cell::new(ColumnId(0), &value, 300, None)));
    }
    write(&rig, std::slice::from_ref(deletion));
    rig.flush();
    // The row's range is then not the first of a wide partition to be cached.
    rig.read(KEY, RowSelection { rows: 1, ..RowSelection::default() }).expect("reads succeed");
    (0..3).for_each(|_| drop(row(&rig)));
    rig.settle();
    rig.clock.advance(2);
    rig
}

#[test]
fn a_row_that_is_restored_after_a_purge_shows_through_both_tiers() {
    let tiers = [(1 << 20, 0), (0, 0), (0, 1 << 20)].map(|(ram_cache_size, write_back_size)| Options {
        ram_cache_size: 16 * ram_cache_size,
        write_back_size,
        ..options()
    });
    for (deletion, options) in deletions().iter().flat_map(|it| tiers.clone().map(|options| (it, options))) {
        // Background work drops a narrow partition's SSTable unread.
        for (is_wide, purge) in [(false, Rig::compact as fn(&Rig)), (false, Rig::settle), (true, Rig::compact)] {
            for is_read_before_the_flush in [true, false] {
                let rig = deleted(options.clone(), deletion, is_wide);
                purge(&rig);
                set_grace(&rig, 1000);
                write(&rig, &insert());
                let restored = expected(&insert(), 2);
                assert!(!is_read_before_the_flush || row(&rig) == restored, "{deletion:?}");
                rig.flush();
                rig.settle();
                assert_eq!(row(&rig), restored, "{deletion:?}");
                rig.clock.advance(1);
                rig.settle();
                assert_eq!(row(&rig.reopen(|_| ()).unwrap()), restored, "{deletion:?}");
            }
        }
    }
}

#[test]
fn until_its_tombstone_is_purged_it_stays_deleted() {
    for deletion in deletions() {
        let rig = deleted(options(), &deletion, false);
        write(&rig, &insert());
        let left = expected(&[&insert()[..], &[deletion]].concat(), 2);
        for step in [Rig::compact, Rig::settle, Rig::flush, Rig::compact] {
            assert_eq!(row(&rig), left);
            step(&rig);
        }
        assert_eq!(row(&rig), left);
    }
}

#[test]
fn a_write_that_was_read_as_deleted_during_a_compaction_stays_deleted() {
    let mut conflicts = 0;
    for (calls, is_flushed) in (0..24).flat_map(|calls| [(calls, false), (calls, true)]) {
        let rig = Arc::new(deleted(options(), &deletions()[2], false));
        rig.put(KEY + 1, b"keeps the output from being empty", 300);
        rig.flush();
        let (seen, moved) = (Arc::new(AtomicBool::new(true)), Arc::downgrade(&rig));
        let (was_deleted, files) = (seen.clone(), rig.files("sst"));
        rig.fs.interrupt(calls, move |_| {
            let rig = moved.upgrade().expect("the test is running");
            // Once the compaction is published, its checkpoint has the locks that a write needs.
            if rig.table().sstables == files.len() {
                write(&rig, &insert());
                is_flushed.then(|| rig.flush());
                was_deleted.store(row(&rig).is_empty(), Relaxed);
            }
        });
        rig.compact();
        assert!(seen.load(Relaxed) && row(&rig).is_empty(), "after {calls} calls");
        conflicts += rig.count("compaction_purge_conflicts");
    }
    assert!(conflicts > 0);
}

/// If the manifest still has the tombstone after a crash, the SSD tier must not have a copy that lacks it.
#[test]
fn the_cache_agrees_with_the_sstables_after_a_failure_at_any_step_of_a_purge() {
    for calls in 0..40 {
        let rig = Rig::new(options());
        set_grace(&rig, 0);
        write(&rig, &[deletions()[2].clone(), cell(1, &[], 300, Life::Forever)]);
        rig.flush();
        rig.clock.advance(2);
        rig.fs.fail("", calls, 1);
        let _ = rig.db.compact(&[TABLE]);
        rig.fs.fail("", 0, 0);
        row(&rig);
        rig.clock.advance(1);
        let _ = rig.db.step();

        let rig = rig.reopen(|_| ()).unwrap();
        write(&rig, &insert());
        row(&rig);
    }
}

#[test]
fn a_refill_does_not_cache_a_late_write_that_compaction_has_purged_since_its_flush() {
    let admission = Admission { read_threshold: 1, write_threshold: 1 };
    let rig = deleted(Options { admission, ram_cache_size: 0, ..options() }, &deletions()[0], false);
    write(&rig, &insert());
    rig.flush();
    rig.compact();
    rig.settle();
    assert!(row(&rig).is_empty());
}
