//! One piece of work in the middle of another, at a chosen call to the file system.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use terrace_storage::*;

use crate::rig::{Rig, noise, options};

fn flushed(times: u32, options: Options) -> Arc<Rig> {
    let rig = Rig::new(options);
    for key in 0..times {
        rig.put(key, b"old", 1);
        rig.flush();
    }
    Arc::new(rig)
}

/// Does `work` after so many calls. The flag says whether it has been done.
fn interrupt(rig: &Arc<Rig>, calls: u64, work: fn(&Rig)) -> Arc<AtomicBool> {
    let (is_done, moved) = (Arc::new(AtomicBool::new(false)), Arc::downgrade(rig));
    let flag = is_done.clone();
    rig.fs.interrupt(calls, move |_| {
        work(&moved.upgrade().expect("the test is running"));
        flag.store(true, Relaxed);
    });
    is_done
}

#[test]
fn a_slow_fill_does_not_put_an_old_row_in_either_tier() {
    for ram_cache_size in [0, 1 << 20] {
        let rig = flushed(1, Options { ram_cache_size, ..options() });
        rig.configure(TableOptions { read_threshold: Some(1), ..TableOptions::default() });
        let overtaken = interrupt(&rig, 0, |rig| {
            rig.put(0, b"new", 2);
            rig.flush();
        });
        assert!(rig.get(0).is_some() && overtaken.load(Relaxed));
        rig.settle();
        assert_eq!(rig.get(0).unwrap(), b"new");
    }
}

#[test]
fn a_read_outlives_the_removal_of_its_files() {
    let rig = flushed(2, options());
    let (before, compacted) = (rig.files("sst"), interrupt(&rig, 0, Rig::compact));
    assert_eq!((rig.get(0).unwrap(), compacted.load(Relaxed)), (b"old".to_vec(), true));
    assert!(before.iter().all(|path| !rig.fs.paths().contains(path)));
}

#[test]
fn a_running_compaction_keeps_its_inputs_to_itself_and_its_output_from_clean_up() {
    // The compaction's first calls read the inputs, and create and write the output.
    for calls in 0..7 {
        let rig = flushed(4, Options { ssd_cache_size: 0, ..options() });
        let interrupted = interrupt(&rig, calls, |rig| {
            rig.put(9, b"meanwhile", 1);
            rig.flush();
            rig.settle();
        });
        rig.compact();
        assert!(interrupted.load(Relaxed));
        assert_eq!((rig.count("compactions"), rig.table().partitions), (1, 5));
        assert_eq!(rig.reopen(|_| ()).unwrap().table().partitions, 5);
    }
}

#[test]
fn a_tombstone_stays_while_a_memtable_that_is_being_flushed_holds_older_data() {
    let rig = flushed(0, options());
    rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
    rig.delete(1, 5);
    rig.flush();
    rig.put(1, b"late, with an old timestamp", 4);
    rig.clock.advance(10);
    let compacted = interrupt(&rig, 0, Rig::compact);
    rig.flush();
    assert_eq!((compacted.load(Relaxed), rig.get(1)), (true, None));
}

#[test]
fn deletions_and_expiry_reach_the_rows_in_either_tier() {
    let hide: [fn(&Rig); 3] = [
        |rig| rig.delete(1, 2),
        |rig| rig.edit(1, |edit| edit.delete_range(Span { start: &[1], end: &[9] }, Deletion { timestamp: 2, at: 0 })),
        |rig| rig.clock.advance(100),
    ];
    for (hide, ram_cache_size) in hide.into_iter().flat_map(|hide| [(hide, 0), (hide, 1 << 20)]) {
        let rig = Rig::new(Options { ram_cache_size, ..options() });
        rig.edit(1, |edit| _ = edit.row(&[5]).cell(Cell::new(ColumnId(0), b"value", 1, Expiry::after(100, 0))));
        rig.flush();
        let is_live = || {
            let piece = rig.read(1, RowSelection::default()).unwrap();
            piece.partition.view().rows(Span::ALL).any(|row| row.is_live(rig.clock.seconds()))
        };
        assert!(is_live() && is_live() && is_live() && rig.count("row_cache_misses") < 3);
        hide(&rig);
        assert!(!is_live());
        rig.flush();
        rig.settle();
        assert!(!is_live());
    }
}

#[test]
fn writes_are_refused_with_the_cause_while_flushes_fail_and_go_on_afterwards() {
    let options = Options { memtable_size: 16 << 10, log_dir: "log".into(), ..options() };
    let rig = Rig::new(options);
    rig.fs.fail("data", 0, u64::MAX);
    let refusal = (0..100).find_map(|key| rig.try_put(key, &noise(key, 1_000), 1).err()).unwrap();
    assert!(matches!(&refusal, Error::Stopped(cause) if cause.contains("injected failure")), "{refusal}");
    assert!(rig.db.status().memtable_bytes < 20 << 10);
    rig.fs.fail("data", 0, 0);
    rig.put(0, b"again", 2);
}

#[test]
fn a_background_thread_that_dies_stops_writes_and_says_so() {
    let options = Options { background: true, memtable_size: 16 << 10, ssd_cache_size: 0, ..options() };
    let rig = Rig::new(options);
    fn panic_in_a_flush(fs: &MemoryFs) {
        fs.interrupt(0, |fs| match std::thread::current().name() {
            Some("flush") => panic!("the test has broken the flush"),
            _ => panic_in_a_flush(fs),
        });
    }
    panic_in_a_flush(&rig.fs);
    let refusal = (0..100_000).find_map(|key| rig.try_put(key, &noise(key, 1_000), 1).err()).unwrap();
    assert!(refusal.to_string().contains("panicked") && rig.db.status().stopped.is_some(), "{refusal}");
    assert_eq!(rig.get(0), Some(noise(0, 1_000)));
}
