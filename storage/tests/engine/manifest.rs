//! The manifest as a log of edits: what a change costs among many tables, and crashes while it is rewritten.

use pollster::block_on;
use terrace_storage::*;

use crate::crashes::at_each_call;
use crate::rig::{Rig, TABLE, mutation, noise, uncached, whole};

/// So many tables, each with an entry of 1 KB in the metadata, as a schema has.
fn with_tables(count: u64, options: Options) -> Rig {
    let rig = Rig::new(options);
    let create = |id| {
        [Change::PutTable(TableId(id), TableOptions::default()), Change::PutMetadata(format!("{id}"), noise(0, 1_000))]
    };
    block_on(rig.db.command(Command((1..=count).flat_map(create).collect()))).expect("commands succeed");
    rig.db.close().expect("it closes");
    let rig = rig.reopen(|_| ()).expect("it opens");
    rig.settle();
    rig
}

fn put(rig: &Rig, table: u64, timestamp: Timestamp) {
    let mutation = mutation(&[TableId(table)], b"key", Cell::new(ColumnId(0), &[7; 300], timestamp, None));
    block_on(rig.db.write(mutation)).expect("writes succeed");
}

fn has_row(rig: &Rig, table: u64) -> bool {
    !block_on(rig.db.read(whole(TableId(table), b"key"))).expect("reads succeed").partition.view().is_empty()
}

#[test]
fn flushing_300_of_2000_tables_writes_what_changed() {
    let rig = with_tables(2_000, uncached());
    let before = rig.count("manifest_written_bytes");
    for table in 1..=300 {
        put(&rig, table, 1);
        rig.command(Change::PutMetadata(format!("{table}"), noise(1, 1_000)));
        rig.db.flush(&[TableId(table)]).unwrap();
    }
    assert!(rig.count("manifest_written_bytes") - before < 300 * 1_300);
    let rig = rig.reopen(|_| ()).unwrap();
    assert!((1..=2_000).all(|table| has_row(&rig, table) == (table <= 300)));
    assert_eq!(
        [300, 301].map(|table| rig.db.metadata_entry(&format!("{table}")).unwrap()),
        [noise(1, 1_000), noise(0, 1_000)]
    );
}

#[test]
fn a_clean_stop_makes_the_same_calls_however_many_tables_are_dirty() {
    let calls_to_stop = |count| {
        let rig = with_tables(count, uncached());
        (1..=count).for_each(|table| put(&rig, table, 1));
        rig.fs.fail("", 0, 0);
        rig.db.close().unwrap();
        let (calls, rig) = (rig.fs.calls(), rig.reopen(|_| ()).unwrap());
        assert!((1..=count).all(|table| has_row(&rig, table)));
        calls
    };
    assert!(calls_to_stop(1_000) <= calls_to_stop(100) + 20);
}

#[test]
fn quiet_tables_are_flushed_in_batches_before_the_log_holds_up_a_write() {
    let rig = with_tables(200, Options { memtable_size: 4 << 20, log_segment_size: 64 << 10, ..uncached() });
    (2..=200).for_each(|table| put(&rig, table, 1));
    let (value, mut steps) = (noise(0, 10_000), 0);
    for timestamp in 0..1_200 {
        rig.put(1, &value, timestamp);
        let before = rig.count("flushes");
        rig.db.step().unwrap();
        steps += u32::from(rig.count("flushes") > before);
    }
    assert_eq!((rig.count("flushes") >= 200, rig.count("write_stalls")), (true, 0));
    assert!(steps < 20, "{steps}");
}

#[test]
fn the_manifest_stays_small_through_many_edits_and_restarts() {
    let mut rig = Rig::new(uncached());
    for round in 0..600 {
        rig.put(1, b"value", round);
        rig.flush();
        rig.settle();
        if round < 100 {
            rig = rig.reopen(|_| ()).unwrap();
        }
        assert!(rig.total_size("edits") < 200 << 10 && rig.files("edits").len() <= 40);
    }
    assert!(rig.reopen(|_| ()).unwrap().get(1).is_some());
}

#[test]
fn a_crash_at_any_call_of_a_rewrite_leaves_the_old_manifest_or_the_new() {
    let due = || {
        let rig = Rig::new(uncached());
        rig.command(Change::PutMetadata("large".into(), noise(1, 40 << 10)));
        rig.put(1, b"first", 1);
        rig.flush();
        rig.put(2, b"second", 1);
        rig
    };
    let rig = due();
    rig.flush();
    assert!(rig.size("data/MANIFEST".as_ref()) > 40 << 10, "that flush has rewritten it");
    at_each_call(
        due,
        |rig| rig.db.flush(&[TABLE]),
        |rig| {
            assert!(rig.get(1).is_some() && rig.get(2).is_some() && rig.db.metadata_entry("large").is_some());
            rig.flush();
            assert!(rig.reopen(|_| ()).unwrap().get(2).is_some());
        },
    );
}
