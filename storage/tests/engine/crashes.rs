//! A failure and then a power cut, at each call in turn of the work whose order matters.

use std::sync::Arc;

use pollster::block_on;
use terrace_storage::*;

use crate::rig::{Rig, TABLE, mutation, noise, options, whole};

const OTHER: TableId = TableId(2);

/// Runs `work` on a new `rig` with every call from the Nth on failing, for each N that makes it fail. `check` is shown
/// what power cuts then leave.
pub fn at_each_call(rig: impl Fn() -> Rig, work: impl Fn(&Rig) -> Result<()>, mut check: impl FnMut(&Rig)) {
    for call in 0.. {
        println!("call {call}");
        let rig = rig();
        rig.fs.fail("", call, u64::MAX);
        let is_done = work(&rig).is_ok();
        let mut rng = fastrand::Rng::with_seed(call);
        for odds in [0.0, 0.5, 0.5, 1.0] {
            let fs = rig.fs.power_cut(|| rng.f32() < odds);
            check(&rig.open_on(fs).expect("recovery succeeds"));
        }
        if is_done {
            return assert!(call > 0);
        }
    }
}

fn put_in(rig: &Rig, tables: &[TableId], key: u32, len: usize) -> Result<()> {
    block_on(rig.db.write(mutation(tables, &key.to_be_bytes(), Cell::new(ColumnId(0), &noise(key, len), 1, None))))
}

/// A second table has an unflushed write, so the log is replayed from its start.
fn with_a_pinned_log() -> Rig {
    let rig = Rig::new(Options { ssd_cache_size: 0, log_segment_size: 2_000, ..options() });
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    rig.command(Change::PutTable(OTHER, TableOptions::default()));
    put_in(&rig, &[OTHER], 0, 10).expect("writes succeed");
    rig
}

/// Rows 1 to 5 are there, in two SSTables and the log, and row 0 has been deleted.
fn spread() -> Rig {
    let rig = with_a_pinned_log();
    for key in 0..6 {
        rig.put(key, &noise(key, 600), 1);
        if key == 1 || key == 3 {
            rig.flush();
        }
    }
    rig.delete(0, 2);
    rig.clock.advance(10);
    rig
}

fn check_spread(rig: &Rig) {
    assert!((0..6).all(|key| rig.get(key) == (key > 0).then(|| noise(key, 600))));
    assert_eq!(rig.files("sst").len(), rig.db.status().tables.iter().map(|table| table.sstables).sum::<usize>());
}

#[test]
fn a_flush_and_a_compaction_take_effect_whole_or_not_at_all() {
    at_each_call(spread, |rig| rig.db.flush(&[TABLE]).and_then(|()| rig.db.compact(&[TABLE])), check_spread);
}

#[test]
fn recovery_from_a_torn_write_may_itself_be_cut_short() {
    let rig = spread();
    rig.fs.fail("", 1, u64::MAX);
    rig.try_put(9, &noise(9, 500), 1).unwrap_err();
    for call in 0.. {
        let mut rng = fastrand::Rng::with_seed(call);
        let fs = rig.fs.power_cut(|| rng.bool());
        fs.fail("", call, u64::MAX);
        let is_done = Rig::open(rig.options.clone(), fs.clone(), Arc::default()).is_ok();
        check_spread(&Rig::open(rig.options.clone(), fs.power_cut(|| rng.bool()), Arc::default()).unwrap());
        if is_done {
            break;
        }
    }
}

#[test]
fn a_batch_that_starts_a_new_segment_is_replayed_whole_or_not_at_all() {
    let write = |rig: &Rig| put_in(rig, &[TABLE, OTHER], 7, 1_500);
    at_each_call(spread, write, |rig| {
        check_spread(rig);
        let other = block_on(rig.db.read(whole(OTHER, &7u32.to_be_bytes())));
        assert_eq!(rig.get(7).is_none(), other.unwrap().partition.view().is_empty());
    });
}

#[test]
fn a_manifest_in_doubt_stops_writes_and_costs_neither_inputs_nor_output() {
    let stopped = (0..60).filter(|&call| {
        let rig = spread();
        rig.fs.fail("data", call, 1);
        let is_stopped = rig.db.compact(&[TABLE]).is_err() && rig.db.status().stopped.is_some();
        if is_stopped {
            assert_eq!(rig.files("sst").len(), 3, "call {call}");
            assert!(matches!(rig.try_put(9, b"refused", 1), Err(Error::Stopped(_))));
        }
        is_stopped
    });
    assert!(stopped.count() >= 3, "an edit takes a sync of the directory, a write and a sync");
}

#[test]
fn replay_brings_back_neither_a_purged_row_nor_a_truncated_one() {
    let rig = with_a_pinned_log();
    rig.put(1, b"truncated", 1);
    rig.command(Change::TruncateTable(TABLE));
    rig.put(2, b"purged", 1);
    rig.delete(2, 2);
    rig.flush();
    rig.clock.advance(10);
    rig.compact();
    rig.put(3, b"kept", 1);
    assert_eq!(rig.table().sstables, 0);

    let rig = rig.reopen(|_| ()).unwrap();
    assert_eq!([1, 2, 3].map(|key| rig.get(key)), [None, None, Some(b"kept".to_vec())]);
    rig.flush();
    assert_eq!(rig.table().partitions, 1, "nothing was replayed twice");
}

#[test]
fn the_number_of_a_leftover_sstable_is_not_used_again() {
    let rig = spread().reopen(|fs| drop(fs.create("data/000000000500.sst".as_ref(), Access::Buffered))).unwrap();
    rig.flush();
    assert_eq!(rig.files("sst").pop().unwrap().to_str(), Some("data/000000000501.sst"));
    check_spread(&rig);
}
