//! The row cache chain.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, noise, options};

const ROWS: u32 = 2_000;

/// A table on disk that is several times the RAM tier, with every row read once.
fn warmed(options: Options) -> Rig {
    let rig = Rig::new(Options { ram_cache_size: 256 << 10, ..options });
    (0..ROWS).for_each(|key| rig.put(key, &noise(key, 500), 1));
    rig.flush();
    read_all(&rig, 0);
    rig
}

fn read_all(rig: &Rig, version: u32) {
    for key in 0..ROWS {
        assert_eq!(rig.get(key), Some(noise(key + version * ROWS, 500)), "row {key}");
        rig.settle();
    }
}

#[test]
fn a_cold_read_costs_one_block_for_each_sstable_with_the_key() {
    let rig = Rig::new(options());
    for (timestamp, keys) in [(1, 0..300), (2, 0..300), (3, 300..600)] {
        keys.for_each(|key| rig.put(key, &noise(key, 100), timestamp));
        rig.flush();
    }
    rig.get(7);
    assert_eq!((rig.count("sstable_reads"), rig.count("row_cache_misses")), (2, 1));
    rig.get(7);
    assert_eq!((rig.count("sstable_reads"), rig.count("row_cache_hits:ram")), (2, 1));
}

#[test]
fn a_hot_row_survives_writes_and_flushes() {
    let rig = Rig::new(options());
    rig.put(1, b"old", 1);
    rig.flush();
    rig.get(1);
    rig.put(1, b"new", 2);
    assert_eq!(rig.get(1).unwrap(), b"new");
    rig.flush();
    rig.compact();
    assert_eq!(rig.get(1).unwrap(), b"new");
    assert_eq!((rig.count("row_cache_misses"), rig.count("row_cache_hits:ram")), (1, 2));
}

#[test]
fn what_ram_evicts_is_served_from_the_ssd_by_one_read_and_is_not_written_twice() {
    let rig = warmed(options());
    read_all(&rig, 0);
    let (hits, admitted) = (rig.count("row_cache_hits:ssd"), rig.count("ssd_cache_admitted_bytes"));
    assert_eq!(rig.count("row_cache_misses"), u64::from(ROWS));
    assert!(hits > u64::from(ROWS) * 3 / 4);
    assert!((hits * 3 / 4..=hits).contains(&rig.count("ssd_cache_reads")));
    assert_eq!(rig.db.status().cache.ssd_entries, ROWS as usize);

    read_all(&rig, 0);
    assert_eq!(rig.count("ssd_cache_admitted_bytes"), admitted);
}

#[test]
fn a_flush_leaves_nothing_stale_on_the_ssd_and_its_garbage_is_collected() {
    let rig = warmed(options());
    let before = rig.db.status().cache;
    (0..ROWS).filter(|key| key % 8 != 0).for_each(|key| rig.put(key, &noise(key + ROWS, 500), 2));
    rig.flush();
    assert!(rig.db.status().cache.ssd_garbage_bytes > before.ssd_bytes * 3 / 4);

    rig.settle();
    assert!(rig.db.status().cache.ssd_bytes < before.ssd_bytes / 2);
    assert!(rig.count("ssd_cache_copied_bytes") > 0);
    assert_eq!(rig.count("ssd_cache_evictions"), 0);
    let misses = rig.count("row_cache_misses");
    (0..ROWS).step_by(8).for_each(|key| assert_eq!(rig.get(key), Some(noise(key, 500))));
    assert_eq!(rig.count("row_cache_misses"), misses, "the entries that were moved are still found");
    (1..ROWS).step_by(8).for_each(|key| assert_eq!(rig.get(key), Some(noise(key + ROWS, 500))));
}

#[test]
fn a_full_tier_stays_within_its_size() {
    let rig = warmed(Options { ssd_cache_size: 256 << 10, ..options() });
    read_all(&rig, 0);
    assert!(rig.count("ssd_cache_evictions") > 0);
    let mut size = 0;
    rig.files("seg").iter().for_each(|path| rig.fs.tamper(path, |bytes| size += bytes.len()));
    assert!((128 << 10..=256 << 10).contains(&size), "{size}");
}

#[test]
fn a_damaged_cache_device_costs_only_speed() {
    let rig = warmed(options());
    for path in rig.files("seg") {
        rig.fs.tamper(&path, |bytes| bytes.iter_mut().step_by(1_000).for_each(|byte| *byte ^= 1));
    }
    read_all(&rig, 0);
    assert!(rig.count("ssd_cache_errors") > 0);
}

#[test]
fn a_failing_cache_device_costs_only_speed_and_is_used_again_when_it_works() {
    let rig = warmed(options());
    rig.fs.fail("data/cache", 0, u64::MAX);
    (0..2).for_each(|_| read_all(&rig, 0));
    assert!(rig.count("ssd_cache_errors") > 0);

    rig.fs.fail("", 0, 0);
    (0..2).for_each(|_| read_all(&rig, 0));
    let misses = rig.count("row_cache_misses");
    read_all(&rig, 0);
    assert_eq!(rig.count("row_cache_misses"), misses);
}

#[test]
fn truncation_hides_both_tiers() {
    let rig = warmed(options());
    rig.command(Change::TruncateTable(TABLE));
    assert!((0..ROWS).all(|key| rig.get(key).is_none()));
}

#[test]
fn a_table_can_stay_out_of_the_cache() {
    let rig = Rig::new(options());
    rig.configure(TableOptions { cached: false, ..TableOptions::default() });
    rig.put(1, b"value", 1);
    rig.flush();
    (0..3).for_each(|_| assert_eq!(rig.get(1).unwrap(), b"value"));
    assert_eq!((rig.count("sstable_reads"), rig.db.status().cache.ram_entries), (3, 0));
}
