//! What it costs the SSD tier to free a segment, how it shares a disk, and how it counts its stalls.

use std::sync::Arc;

use terrace_storage::*;

use crate::cache::{ROWS, read_all, warmed};
use crate::rig::{Rig, TABLE, noise, options};

fn refusing(rig: &Rig, cause: &str) -> u64 {
    rig.count(&format!("ssd_cache_refusing_seconds:{cause}"))
}

#[test]
fn freeing_a_segment_reads_that_segment_and_not_the_index_also_after_a_restart() {
    let watermarks = Collection::Watermarks(Watermarks { spare: 0, ..Watermarks::default() });
    for collection in [Collection::Silent, Collection::CopyAll, watermarks] {
        let rig = warmed(Options { ssd_cache_size: 512 << 10, collection, ..options() });
        rig.db.close().unwrap();
        let rig = rig.reopen(|_| ()).unwrap();
        assert!(rig.db.status().cache.ssd_entries > 0);
        read_all(&rig, 0);
        let freed = rig.count("ssd_cache_collections");
        assert!(freed > 64 && rig.count("ssd_cache_collection_read_bytes") <= freed * (8 << 10), "{collection:?}");
        assert_eq!(rig.count("ssd_cache_index_scans"), 0, "{collection:?}");
    }
}

/// Segments of 2 MiB have several buffers, some closed early, and take several reads.
#[test]
fn every_entry_of_a_large_segment_is_found_whatever_its_size_and_kind() {
    let rig = Rig::new(Options { ssd_cache_size: 128 << 20, ram_cache_size: 0, ..options() });
    let mut rng = fastrand::Rng::with_seed(1);
    (0..300).for_each(|key| rig.put(key, &vec![1; if key % 8 == 0 { rng.usize(..240_000) } else { 100 }], 1));
    rig.edit(300, |partition| {
        for row in 1..200 {
            partition.row(&[row]).cell(Cell::new(ColumnId(0), &[1; 2_000], 1, None));
        }
    });
    rig.flush();
    for key in 0..=300 {
        rig.get(key);
        rig.clock.advance((key % 7 == 0).into());
        rig.settle();
    }
    assert!(rig.db.status().cache.ssd_entries >= 300 && rig.files("seg").len() > 1);

    rig.fs.limit("", 8 << 20);
    rig.settle();
    assert_eq!((rig.db.status().cache.ssd_entries, rig.files("seg").len()), (0, 0));
    assert_eq!(rig.count("ssd_cache_index_scans"), 0);
}

#[test]
fn a_segment_that_cannot_be_read_is_freed_all_the_same() {
    let rig = warmed(options());
    for path in rig.files("seg") {
        rig.fs.tamper(&path, |bytes| *bytes = noise(1, bytes.len()));
    }
    let others = rig.fs.paths().iter().map(|path| rig.size(path)).sum::<usize>() - rig.total_size("seg");
    rig.fs.limit("", others * 5 / 4);
    rig.clock.advance(1);
    rig.settle();
    assert!(rig.count("ssd_cache_index_scans") > 0);
    assert_eq!((rig.db.status().cache.ssd_entries, rig.db.status().cache.ssd_live_bytes), (0, 0));
}

/// The proportions are those of a tier of 1 GiB on a disk of 365 MB.
#[test]
fn the_tier_gives_a_shared_disk_back_as_the_data_grows() {
    const DISK: usize = 8 << 20;
    let fs = MemoryFs::default();
    fs.limit("", DISK);
    let options = Options { memtable_size: 256 << 10, ssd_cache_size: 24 << 20, ram_cache_size: 0, ..options() };
    let rig = Rig::open(Options { log_segment_size: 64 << 10, ..options }, fs, Arc::default()).unwrap();
    rig.configure(TableOptions::default());
    let (rows, mut largest) = ((DISK * 7 / 10 / 4_000) as u32, 0);
    for key in 0..rows {
        rig.put(key, &noise(key, 4_000), 1);
        rig.get(key / 2);
        rig.get(key * 3 / 4);
        rig.settle();
        let free = rig.fs.space("data".as_ref()).unwrap().free as usize;
        assert!(free >= DISK / 4 || rig.files("seg").is_empty(), "{free} free at row {key}");
        largest = largest.max(rig.total_size("seg"));
    }
    assert!(largest > DISK / 5 && rig.files("seg").is_empty(), "{largest}");
    assert!(refusing(&rig, "full") > 0 && rig.count("ssd_cache_emptied") == 0);

    rig.command(Change::TruncateTable(TABLE));
    (0..200).for_each(|key| rig.put(key, &noise(key, 4_000), 2));
    rig.flush();
    rig.settle();
    (0..200).for_each(|key| (drop(rig.get(key)), rig.settle()).1);
    assert_eq!(rig.db.status().cache.ssd_entries, 200);
}

#[test]
fn a_miss_that_flushes_overtake_is_cached_unless_they_have_its_key() {
    for written in [1, 2] {
        let rig = Arc::new(Rig::new(options()));
        rig.put(1, b"old", 1);
        rig.flush();
        let writer = rig.clone();
        rig.fs.interrupt(0, move |_| {
            for key in [3, written, 4] {
                writer.put(key, b"new", 2);
                writer.flush();
            }
        });
        rig.get(1);
        assert_eq!(rig.count("flushes"), 4);
        assert_eq!(rig.get(1).unwrap(), if written == 1 { b"new" } else { b"old" });
        let refused = u64::from(written == 1);
        assert_eq!((rig.count("row_cache_misses"), refusing(&rig, "flush")), (1 + refused, refused));
    }
}

#[test]
fn the_seconds_in_which_entries_are_refused_are_counted_by_cause() {
    let read_for_three_seconds = |rig: &Rig| {
        for _ in 0..3 {
            rig.clock.advance(1);
            (0..ROWS).for_each(|key| drop(rig.get(key)));
        }
    };
    let rig = warmed(Options { ssd_daily_writes: Some(1 << 20), ..options() });
    let before = refusing(&rig, "budget");
    read_for_three_seconds(&rig);
    assert_eq!((refusing(&rig, "budget") - before, refusing(&rig, "down")), (3, 0));

    let rig = warmed(options());
    rig.fs.fail("data/cache", 0, u64::MAX);
    rig.clock.advance(1);
    (0..3).for_each(|_| rig.settle());
    read_for_three_seconds(&rig);
    assert_eq!((refusing(&rig, "down"), rig.count("ssd_cache_emptied")), (3, 1));

    // Nothing writes the buffers.
    let rig = Rig::new(Options { ssd_cache_size: 64 << 20, ram_cache_size: 0, ..options() });
    (0..ROWS).for_each(|key| rig.put(key, &[1; 3_000], 1));
    rig.flush();
    read_for_three_seconds(&rig);
    assert_eq!((refusing(&rig, "behind"), refusing(&rig, "full")), (3, 0));
}
