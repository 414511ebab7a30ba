//! The row cache chain.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, noise, options};

pub const ROWS: u32 = 2_000;

/// A table on disk that is several times the RAM tier, with every row read once.
pub fn warmed(options: Options) -> Rig {
    let rig = Rig::new(Options { ram_cache_size: 256 << 10, ..options });
    (0..ROWS).for_each(|key| rig.put(key, &noise(key, 500), 1));
    rig.flush();
    read_all(&rig, 0);
    rig
}

pub fn read_all(rig: &Rig, version: u32) {
    for key in 0..ROWS {
        assert_eq!(rig.get(key), Some(noise(key + version * ROWS, 500)), "row {key}");
        rig.settle();
    }
}

/// How many of the rows a pass over all of them gets from the SSTables.
pub fn misses_in_a_pass(rig: &Rig, version: u32) -> u64 {
    let before = rig.count("row_cache_misses");
    read_all(rig, version);
    rig.count("row_cache_misses") - before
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
    let (hits, admitted) = (rig.count("row_cache_hits:ssd"), rig.count("ssd_cache_admitted_bytes:read"));
    assert_eq!(rig.count("row_cache_misses"), u64::from(ROWS));
    assert!(hits > u64::from(ROWS) * 3 / 4);
    assert!((hits * 3 / 4..=hits).contains(&rig.count("ssd_cache_reads")));
    assert_eq!(rig.db.status().cache.ssd_entries, ROWS as usize);

    read_all(&rig, 0);
    assert_eq!(rig.count("ssd_cache_admitted_bytes:read"), admitted);
}

#[test]
fn a_flush_refreshes_the_rows_on_the_ssd_for_as_long_as_they_are_read() {
    let rig = warmed(options());
    let overwrite = |version: u32| {
        (0..ROWS).for_each(|key| rig.put(key, &noise(key + version * ROWS, 500), 1 + i64::from(version)));
        rig.flush();
        rig.settle();
    };
    overwrite(1);
    assert_eq!(misses_in_a_pass(&rig, 1), 0);
    assert!(rig.db.status().cache.ssd_garbage_bytes > u64::from(ROWS) * 450, "the stale entries are garbage");

    (2..6).for_each(overwrite);
    assert_eq!(rig.db.status().cache.ssd_entries, 0);
    read_all(&rig, 5);
}

#[test]
fn a_full_tier_stays_within_its_size() {
    let rig = warmed(Options { ssd_cache_size: 256 << 10, ..options() });
    read_all(&rig, 0);
    assert!(rig.count("ssd_cache_evictions") > 0);
    let size = rig.total_size("seg");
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
    assert_eq!(misses_in_a_pass(&rig, 0), 0);
}

#[test]
fn a_device_that_is_missing_at_the_start_is_used_once_it_appears() {
    let rig = warmed(options()).reopen(|fs| fs.fail("data/cache", 0, u64::MAX)).unwrap();
    read_all(&rig, 0);
    assert!(rig.db.status().cache.ssd_failure.is_some());
    rig.fs.fail("", 0, 0);
    rig.settle();
    read_all(&rig, 0);
    assert_eq!((rig.db.status().cache.ssd_failure, misses_in_a_pass(&rig, 0)), (None, 0));
}

#[test]
fn on_a_full_device_the_tier_makes_do_with_the_room_that_there_is() {
    let rig = Rig::new(Options { ram_cache_size: 0, ..options() });
    rig.fs.limit("data/cache", 800 << 10);
    (0..ROWS).for_each(|key| rig.put(key, &noise(key, 500), 1));
    rig.flush();
    read_all(&rig, 0);
    let cache = rig.db.status().cache;
    assert!(cache.ssd_failure.is_none() && cache.ssd_entries > 800, "{cache:?}");

    rig.fs.limit("data/cache", usize::MAX);
    rig.clock.advance(100);
    read_all(&rig, 0);
    assert_eq!(misses_in_a_pass(&rig, 0), 0);
}

#[test]
fn an_absent_key_is_cached() {
    let rig = warmed(Options { index_cache_size: 0, ..options() });
    (0..3).for_each(|_| assert_eq!(rig.get(ROWS), None));
    assert_eq!(rig.count("row_cache_misses"), u64::from(ROWS) + 1);
}

#[test]
fn scans_and_compaction_leave_the_cache_alone() {
    let rig = warmed(Options { ssd_cache_size: 256 << 10, ..options() });
    let before = rig.db.status().cache;
    let mut scan = Scan {
        table: TABLE,
        from: PartitionKey::before(Token::MIN),
        last_token: Token::MAX,
        slice: RowSelection::default(),
    };
    while let Some((last, _)) = pollster::block_on(rig.db.scan(scan.clone())).unwrap().partitions.last() {
        scan.from = last.after();
    }
    rig.compact();
    assert_eq!(rig.db.status().cache, before);
}

/// Copies by each collection, for the same skewed reads.
#[test]
fn silent_eviction_keeps_hot_rows_and_copies_far_less_than_copying_everything() {
    let churn = |collection| {
        let rig = warmed(Options { ssd_cache_size: 512 << 10, collection, ..options() });
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..12_000 {
            rig.get((rng.f64().powi(2) * f64::from(ROWS)) as u32);
            rig.settle();
        }
        ["ssd_cache_copied_bytes", "ssd_cache_admitted_bytes:read"].map(|name| rig.count(name))
    };
    let ([copied, admitted], [all_copied, all_admitted]) = (churn(Collection::Silent), churn(Collection::CopyAll));
    assert!(copied > 0 && copied < all_copied / 4, "{copied} and {all_copied}");
    // The copies are paid for by rows that were turned away: in all, less is written than admitting every row takes.
    assert!(copied + admitted < all_admitted, "{copied} + {admitted} and {all_admitted}");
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

#[test]
fn a_new_row_that_was_read_from_the_memtable_is_a_hit_after_the_flush() {
    let rig = Rig::new(options());
    rig.put(1, b"read", 1);
    rig.put(2, b"unread", 1);
    rig.get(1);
    rig.flush();
    assert_eq!((rig.get(1).unwrap(), rig.count("row_cache_misses")), (b"read".to_vec(), 0));
    assert_eq!((rig.get(2).unwrap(), rig.count("row_cache_misses")), (b"unread".to_vec(), 1));
}

#[test]
fn a_flush_does_not_take_a_memtables_part_of_a_row_for_all_of_it() {
    let rig = Rig::new(Options { ssd_cache_size: 0, ram_cache_size: 64 << 10, ..options() });
    rig.put(1, b"newer", 2);
    (2..2000).for_each(|key| rig.put(key, b"filler", 1));
    rig.flush();
    rig.put(1, b"older", 1);
    let is_read = || rig.db.peek(TABLE, KeyRef::new(&1u32.to_be_bytes()), Span::ALL, |_| ()).is_some();
    assert!(rig.get(1).is_some() && is_read());
    (2..2000).flat_map(|key| [key; 3]).for_each(|key| drop(rig.get(key)));
    assert!(!is_read(), "it has been pushed out of the cache");
    rig.flush();
    assert_eq!(rig.get(1).unwrap(), b"newer");
}

/// Rows of about 450 bytes, of which the tier holds a thousand. The first 200 are hot, and the next 200 recent.
#[test]
fn watermarks_evict_the_coldest_and_spare_the_recent() {
    let collection = Collection::Watermarks(Watermarks { high: 80, low: 50, spare: 10 });
    let rig = Rig::new(Options { ssd_cache_size: 512 << 10, ram_cache_size: 0, collection, ..options() });
    (0..3000).for_each(|key| rig.put(key, &noise(key, 400), 1));
    rig.flush();
    let read = |keys: std::ops::Range<u32>| {
        let before = rig.count("row_cache_misses");
        keys.for_each(|key| (drop(rig.get(key)), rig.settle()).1);
        rig.count("row_cache_misses") - before
    };
    let fullness = || rig.db.status().cache.ssd_live_bytes as f64 / f64::from(512 << 10);
    (0..5).for_each(|_| _ = read(0..200));
    read(400..1000);
    rig.clock.advance(60);
    rig.settle();
    assert!(fullness() < 0.8 && rig.count("ssd_cache_evictions") == 0);

    let mut next = 200;
    while rig.count("ssd_cache_evictions") == 0 {
        assert!(fullness() <= 0.8 && next < 400);
        read(next..next + 1);
        next += 1;
    }
    assert!((0.49..=0.51).contains(&fullness()), "{}", fullness());
    assert_eq!((read(0..200), read(200..next)), (0, 0));

    // When all is recent, it fills up and then takes no more; but only for as long as that lasts.
    read(1000..3000);
    assert_eq!(read(0..200), 0);
    assert!(rig.db.status().cache.ssd_bytes <= 512 << 10 && read(2900..3000) == 100);
    rig.clock.advance(60);
    rig.settle();
    assert_eq!((read(2900..3000), read(2900..3000)), (100, 0));
}

/// One entry takes just over half of a segment, so to copy it frees nothing.
#[test]
fn no_collection_copies_for_ever_what_packs_badly() {
    for collection in [Collection::CopyAll, Collection::Watermarks(Watermarks { spare: 0, ..Watermarks::default() })] {
        let rig = Rig::new(Options { ssd_cache_size: 512 << 10, ram_cache_size: 0, collection, ..options() });
        (0..200).for_each(|key| rig.put(key, &noise(key, 4200), 1));
        rig.flush();
        for key in 0..200 {
            rig.get(key);
            rig.clock.advance(1);
            assert!((0..100).any(|_| !rig.db.step().unwrap()), "{collection:?}");
        }
        assert!(rig.count("ssd_cache_admitted:read") > 150, "{collection:?}");
    }
}
