//! The index against a map, and the tier by itself, on files in memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::index::Index;
use super::location::{Location, MAX_ADDRESS};
use super::{Refusal, SsdTier, Step};
use crate::cache::TableIncarnation;
use crate::cache::entry::{CacheKey, Entry, MAX_ENTRY_LEN};
use crate::cache::policy::{self, Heat, Survivors};
use crate::env::{Access, Clock, Env, FileSystem, MemoryFs};
use crate::metrics::Metrics;
use crate::model::{Cell, ColumnId, LogPosition, PartitionBuilder, TableId, Timestamp};
use crate::options::Options;

#[test]
fn a_location_keeps_its_address_and_covers_its_length() {
    for len in (16..MAX_ENTRY_LEN + 32).step_by(16) {
        let location = Location::new(MAX_ADDRESS - 16, len);
        assert_eq!(location.address(), MAX_ADDRESS - 16);
        assert!((len..len + 1024).contains(&location.len()) && (len > 4096 || location.len() == len));
    }
}

#[test]
fn the_index_behaves_like_a_map() {
    [1 << 20, 64 << 30].into_iter().for_each(compare_with_a_map);
}

fn compare_with_a_map(tier_size: u64) {
    let (index, mut map, mut rng) = (Index::new(tier_size), HashMap::new(), fastrand::Rng::with_seed(1));
    // All in one shard, and crowded at both ends of it.
    let hashes: Vec<u64> =
        (0..200).chain((0..200).map(|n| u32::MAX - n)).chain((0..2_000).map(|_| rng.u32(..))).map(u64::from).collect();
    for step in 0..40_000 {
        let (hash, location) = (hashes[rng.usize(..hashes.len())], Location::new(rng.u64(..1_000) * 16, 16));
        match rng.u8(..8) {
            0..4 => assert_eq!(index.insert(hash, location), map.insert(hash, location)),
            4..6 => assert_eq!(index.get(hash).and_then(|old| index.replace(hash, old, None)), map.remove(&hash)),
            _ => assert_eq!(index.get(hash), map.get(&hash).copied()),
        }
        if step % 5_000 == 0 {
            let doomed = |location: Location| location.address() < 4_000;
            let keep = |location| Some(location).filter(|&location| !doomed(location));
            for (location, hash) in index.parts_of(0).flat_map(|part| index.retain(part, keep)) {
                assert_eq!(map.remove(&hash), Some(location));
            }
            assert!(!map.values().any(|&location| doomed(location)));
            let entries = index.entries(0);
            assert!(entries.is_sorted());
            index.clear();
            index.restore(0, entries);
            assert_eq!(index.usage().0, map.len());
        }
    }
}

#[test]
fn the_index_takes_at_most_twelve_bytes_an_entry() {
    let (index, mut rng) = (Index::new(1 << 30), fastrand::Rng::with_seed(1));
    (0..300_000).for_each(|n| _ = index.insert(rng.u64(..), Location::new(n * 16, 16)));
    let (entries, bytes) = index.usage();
    assert!(bytes <= 12 * entries, "{bytes} bytes for {entries} entries");
}

#[test]
fn survivors_are_as_hot_when_they_are_chosen_one_by_one() {
    let mut rng = fastrand::Rng::with_seed(1);
    for budget in [0.0, 1_000.0, 4_000.0, 100_000.0] {
        let mut heats: Vec<_> = (0..1_000).map(|_| Heat(rng.u8(..4))).collect();
        let mut survivors =
            Survivors::new(budget, 10.0 * heats.iter().filter(|&&heat| heat == Heat::MAX).count() as f64);
        let mut kept: Vec<_> = heats.iter().copied().filter(|&heat| survivors.keeps(heat, 10)).collect();
        kept.sort_by(|a, b| b.cmp(a));
        policy::keep_survivors(&mut heats, budget, |&heat| (heat, 10));
        assert_eq!(kept, heats);
    }
}

const SIZE: u64 = 4 << 20;
const SEGMENT: u64 = SIZE / 64;
const SEED: u64 = 7;

#[derive(Default)]
struct TestClock(AtomicI64);

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        self.0.load(Relaxed) * 1_000_000
    }
}

struct Rig {
    tier: SsdTier,
    fs: MemoryFs,
    clock: Arc<TestClock>,
}

fn options() -> Options {
    Options { ssd_cache_size: SIZE, memtable_size: 64 << 10, ..Options::new("data") }
}

/// An entry of about 1 KiB.
fn entry(number: u32) -> (u64, Entry) {
    let (bytes, mut edits) = (number.to_be_bytes(), PartitionBuilder::new());
    let key = CacheKey::new(TableIncarnation { table: TableId(1), since: LogPosition(1) }, &bytes, SEED);
    edits.row(&[]).cell(Cell::new(ColumnId(0), &[1; 980], 1, None));
    (key.hash, Entry::new(key, &[], edits.build().view()).unwrap())
}

impl Rig {
    fn new(options: &Options) -> Self {
        Self::open(options, MemoryFs::default(), None)
    }

    fn open(options: &Options, fs: MemoryFs, proof: Option<super::JournalProof>) -> Self {
        let clock = Arc::new(TestClock::default());
        let env = Env { fs: Arc::new(fs.clone()), clock: clock.clone(), seed: 1 };
        let tier = SsdTier::open(options, &env, proof, Metrics::register().into()).unwrap().unwrap();
        Self { tier: tier.with_seed(SEED), fs, clock }
    }

    /// The tier after a second's wait and a power cut.
    fn restart(&self) -> Self {
        self.clock.0.fetch_add(1, Relaxed);
        self.tier.maintain().unwrap();
        Self::open(&options(), self.fs.power_cut(|| false), self.tier.prove(false))
    }

    fn offer(&self, numbers: std::ops::Range<u32>) {
        for (hash, entry) in numbers.map(entry) {
            self.tier.offer(hash, &entry, Heat::READ, &self.tier.metrics.populated_on_read);
            self.tier.maintain().unwrap();
        }
    }

    fn hits(&self, numbers: std::ops::Range<u32>) -> usize {
        let read = |hash| self.tier.read(hash, self.tier.locate(hash)?);
        numbers.map(entry).filter(|(hash, entry)| read(*hash).is_some_and(|it| it.bytes() == entry.bytes())).count()
    }

    fn bytes(&self) -> u64 {
        SEGMENT * self.fs.paths().iter().filter(|path| path.extension().is_some_and(|it| it == "seg")).count() as u64
    }

    fn free(&self) -> u64 {
        self.fs.space("data".as_ref()).unwrap().free
    }

    /// Makes the data take so many bytes.
    fn set_data(&self, name: &str, bytes: u64) {
        self.fs.create(&std::path::Path::new("data").join(name), Access::Buffered).unwrap().allocate(bytes).unwrap();
    }
}

#[test]
fn the_tier_shrinks_by_what_it_lends_and_grows_again() {
    let rig = Rig::new(&options());
    rig.offer(0..5_000);
    assert!(rig.bytes() >= SIZE - 3 * SEGMENT);
    assert!(rig.tier.lend(SIZE / 4 + 1) && !rig.tier.lend(SIZE / 4) && rig.tier.lend(SIZE / 4 - 1));
    assert!(!rig.tier.lend(1) && !rig.tier.lend(u64::MAX));
    for number in 5_000..5_500 {
        rig.offer(number..number + 1);
        assert!((SIZE / 2 - 3 * SEGMENT..=SIZE / 2).contains(&rig.bytes()));
    }
    assert_eq!(rig.hits(4_000..5_500), 1_500, "the oldest entries have gone");

    rig.tier.lend_existing(SIZE);
    rig.tier.maintain().unwrap();
    rig.offer(6_000..6_200);
    assert_eq!((rig.bytes(), rig.hits(6_000..6_200)), (0, 0));
    rig.tier.take_back(SIZE + SIZE / 2);
    rig.offer(10_000..15_000);
    assert!((SIZE - 3 * SEGMENT..=SIZE).contains(&rig.bytes()));
}

#[test]
fn a_loan_is_charged_to_the_write_budget_unless_its_file_exists() {
    let rig = Rig::new(&Options { ssd_daily_writes: Some(24 << 20), ..options() });
    let left = || rig.tier.budget.left().unwrap();
    let before = left();
    rig.tier.lend_existing(1_000);
    assert!(rig.tier.lend(600 << 10) && !rig.tier.lend(600 << 10));
    assert_eq!(before - left(), 600 << 10);
    rig.clock.0.fetch_add(3_600, Relaxed);
    assert!(rig.tier.lend(600 << 10));
}

#[test]
fn a_shared_device_that_is_short_of_space_lends_nothing() {
    let rig = Rig::new(&options());
    rig.fs.limit("", 4 << 20);
    rig.offer(0..5_000);
    assert!(rig.tier.lend(4 * SEGMENT), "segments make way");
    rig.set_data("table", 512 << 10);
    assert!(!rig.tier.lend(1));
    rig.fs.limit("data/cache", 4 << 20);
    assert!(rig.tier.lend(1), "the device is its own");
}

#[test]
fn a_freed_file_that_a_reader_holds_costs_no_other_segment_and_is_closed_by_the_tier() {
    let rig = Rig::new(&options());
    rig.fs.limit("", 4 << 20);
    rig.offer(0..5_000);
    let held: Vec<_> = rig.tier.all_segments().collect();
    let (before, oldest) = (rig.bytes(), Arc::downgrade(&rig.tier.oldest_file().unwrap()));
    rig.set_data("table", 8 * SEGMENT);
    rig.tier.maintain().unwrap();
    let after = rig.bytes();
    assert!(after < before && rig.free() >= 1 << 20);

    // Unlike this file system, a real one does not free what is open.
    rig.set_data("still open", before - after);
    (0..3).for_each(|_| _ = rig.tier.maintain().unwrap());
    assert_eq!(rig.bytes(), after);
    drop(held);
    assert!(oldest.upgrade().is_some());
    rig.set_data("still open", 0);
    rig.tier.maintain().unwrap();
    assert!(oldest.upgrade().is_none() && rig.bytes() == after);
}

#[test]
fn entries_are_served_while_a_purge_is_not_durable_and_outlive_a_crash_only_afterwards() {
    let rig = Rig::new(&Options { collection: crate::Collection::CopyAll, ..options() });
    rig.offer(0..10);
    rig.tier.note_purge();
    rig.offer(10..20);
    assert_eq!((rig.hits(0..20), rig.restart().hits(0..10), rig.restart().hits(10..20)), (20, 10, 0));

    // Neither a copy nor a checkpoint gives them away.
    for round in 0..8 {
        rig.offer(100 + round * 1_000..1_100 + round * 1_000);
        rig.hits(0..20);
    }
    rig.tier.with_device(|device| device.checkpoint(&rig.tier)).unwrap();
    assert_eq!((rig.hits(10..20), rig.restart().hits(10..9_000)), (10, 0));

    rig.tier.note_purge();
    rig.offer(20..30);
    rig.tier.note_durable(1);
    assert_eq!((rig.restart().hits(10..20), rig.restart().hits(20..30)), (10, 0));
}

#[test]
fn a_checkpoint_loses_no_change_that_is_made_while_it_runs() {
    let rig = Rig::new(&options());
    rig.offer(0..1_000);
    for round in 0..10 {
        std::thread::scope(|scope| {
            scope.spawn(|| rig.tier.with_device(|device| device.checkpoint(&rig.tier)).unwrap());
            for number in 100 * round..100 * (round + 1) {
                let (hash, new) = entry(1_000 + number);
                rig.tier.forget(entry(number).0);
                rig.tier.offer(hash, &new, Heat::READ, &rig.tier.metrics.populated_on_read);
            }
        });
        let restarted = rig.restart();
        assert!((0..=u8::MAX).all(|shard| restarted.tier.index.entries(shard) == rig.tier.index.entries(shard)));
    }
}

#[test]
fn one_failed_write_costs_one_segment() {
    let rig = Rig::new(&options());
    rig.offer(0..1_000);
    rig.fs.fail("data/cache", 0, 1);
    rig.offer(1_000..2_000);
    assert!((1_900..2_000).contains(&rig.hits(0..2_000)));
}

#[test]
fn a_journal_that_finds_the_device_full_costs_only_the_oldest_segments() {
    let rig = Rig::new(&options());
    rig.offer(0..2_000);
    let used = rig.fs.paths().into_iter().map(|path| rig.fs.open(&path, Access::Buffered).unwrap().size().unwrap());
    rig.fs.limit("data/cache", used.sum::<u64>() as usize);
    assert_eq!(rig.restart().hits(500..1_900), 1_400);
}

#[test]
fn a_stall_is_named_once_it_exceeds_a_second_and_then_seldom() {
    let rig = Rig::new(&options());
    let (stalls, mut warned) = (&rig.tier.stalls, Vec::new());
    assert!(!stalls.check(Step::Read, Duration::from_millis(999)));
    assert!(stalls.check(Step::Read, Duration::from_secs(2)) && !stalls.check(Step::Read, Duration::from_secs(2)));
    for second in 0..200 {
        rig.clock.0.store(second, Relaxed);
        warned.extend((0..3).filter(|_| stalls.note_refusal(Refusal::Behind)).map(|_| second));
        assert!(second % 3 == 0 || !stalls.note_refusal(Refusal::Flush));
    }
    assert_eq!(warned, [2, 32, 64, 128]);
}
