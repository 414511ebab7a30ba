//! A cache-only tree over another database, which is given every write first.

use std::collections::VecDeque;
use std::pin::Pin;

use pollster::block_on;
use terrace_storage::*;

use crate::model::observed;
use crate::rig::{Rig, TABLE, noise, options, whole};

impl Origin for Rig {
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<PartitionRange>> + Send + '_>> {
        Box::pin(async move { self.db.read_around(Read { table: TABLE, ..read }).await.ok() })
    }
}

fn tree() -> TableId {
    TABLE.within(Namespace(1).cache_only())
}

/// The live cells of a whole selection, by their rows.
fn all(mut read: Read, next: impl Fn(Read) -> Piece) -> Vec<(Vec<u8>, i64)> {
    let mut found = Vec::new();
    loop {
        let Piece { partition, rest } = next(read.clone());
        let rows = partition.view().rows(Span::ALL);
        found.extend(rows.flat_map(|row| row.cells().map(move |cell| (row.clustering().to_vec(), cell.timestamp))));
        let Some(range) = rest else { break };
        read.slice.range = range;
    }
    found.sort();
    found
}

/// Partition 0 is wide. The cache-only tree lags by a few writes, so what it fetches is ahead of it.
#[test]
fn it_reads_as_its_origin_does_through_flushes_evictions_and_restarts() {
    for seed in 0..8 {
        let (mut random, origin) = (fastrand::Rng::with_seed(seed), Rig::new(options()));
        let mut mirror = Rig::new(Options { ram_cache_size: 256 << 10, ssd_cache_size: 1 << 20, ..options() });
        mirror.command(Change::PutTable(tree(), TableOptions::default()));
        let mut lagging = VecDeque::new();
        for timestamp in 1..1500 {
            let key = [random.u8(..40).saturating_sub(20)];
            let mut edit = PartitionBuilder::new();
            if key != [0] && random.u8(..8) == 0 {
                edit.delete(Deletion { timestamp, at: i64::from(i32::MAX) });
            } else {
                let row = [b'r', if key == [0] { random.u8(..) } else { random.u8(..3) }];
                edit.row(&row).cell(Cell::new(ColumnId(0), &noise(timestamp as u32, 600), timestamp, None));
            }
            let [theirs, ours] = [TABLE, tree()].map(|table| {
                let mut mutation = Mutation::new();
                mutation.add(table, &key, &edit);
                mutation
            });
            block_on(origin.db.write(theirs)).unwrap();
            lagging.push_back(ours);

            let start = [b'r', random.u8(..)];
            let span = if random.bool() { Span::ALL } else { Span { start: &start, ..Span::ALL } };
            let slice =
                RowSelection { range: ClusteringRange::from(span), reversed: random.bool(), with_head: false, rows: 5 };
            let key = PartitionKey::new(&[random.u8(..30).saturating_sub(9)]);
            let read = Read { table: tree(), key, slice, bypass_cache: false };
            let is_current = random.bool();
            let due = if is_current { lagging.len() } else { lagging.len() / 2 };
            lagging.drain(..due).for_each(|mutation| block_on(mirror.db.write(mutation)).unwrap());
            let found = all(read.clone(), |read| block_on(mirror.db.read_through(read, &origin)).unwrap());
            let right = all(Read { table: TABLE, ..read }, |read| block_on(origin.db.read(read)).unwrap());
            assert!(!is_current || found == right, "seed {seed}, write {timestamp}");

            match random.u8(..100) {
                0..4 => mirror.db.flush(&[TABLE]).unwrap(),
                4..6 => origin.flush(),
                6 => mirror = mirror.reopen(|_| ()).unwrap(),
                _ => mirror.settle(),
            }
        }
        assert_eq!(mirror.db.sstable_bytes(), 0);
    }
}

/// The origin purges tombstones that the cache-only tree still has, in its cache or in its memtable.
#[test]
fn it_reads_as_its_origin_does_when_timestamps_lag_by_a_grace_period() {
    for seed in 0..16 {
        let (mut random, origin) = (fastrand::Rng::with_seed(seed), Rig::new(options()));
        origin.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
        let mut mirror = Rig::new(Options { ram_cache_size: [0, 1 << 20][seed as usize % 2], ..options() });
        mirror.command(Change::PutTable(tree(), TableOptions::default()));
        for step in 0..400 {
            let (key, row, now) = ([random.u8(..3)], [b'r', random.u8(1..4)], origin.clock.seconds());
            let (timestamp, mut edit) = (random.i64(0..6), PartitionBuilder::new());
            let (deletion, value) = (Deletion { timestamp, at: now }, noise(step, [10, 3000][random.usize(..2)]));
            match random.u8(..10) {
                0 => edit.delete(deletion),
                1 => edit.delete_range(Span { start: &row, ..Span::ALL }, deletion),
                2 => _ = edit.row(&row).delete(deletion),
                3 => _ = edit.row(&row).cell(Cell::tombstone(ColumnId(0), deletion)),
                kind => {
                    _ = edit.row(&row).cell(Cell::new(
                        ColumnId(0),
                        &value,
                        timestamp,
                        Expiry::after((kind % 2).into(), now),
                    ))
                }
            }
            for (rig, table) in [(&origin, TABLE), (&mirror, tree())] {
                let mut mutation = Mutation::new();
                mutation.add(table, &key, &edit);
                block_on(rig.db.write(mutation)).unwrap();
            }

            let key = [random.u8(..3)];
            let live = |partition: Partition<'_>| observed(partition.rows(Span::ALL), now);
            let right = live(
                block_on(origin.db.read(Read { bypass_cache: true, ..whole(TABLE, &key) })).unwrap().partition.view(),
            );
            let peeked = mirror.db.peek(tree(), KeyRef::new(&key), Span::ALL, live);
            let found = block_on(mirror.db.read_through(whole(tree(), &key), &origin)).unwrap();
            assert!(
                live(found.partition.view()) == right && peeked.is_none_or(|it| it == right),
                "seed {seed}, step {step}"
            );

            match random.u8(..40) {
                0..4 => mirror.db.flush(&[TABLE]).unwrap(),
                4 => mirror = mirror.reopen(|_| ()).unwrap(),
                5..20 => {
                    origin.flush();
                    origin.clock.advance(2);
                    origin.compact();
                }
                _ => mirror.settle(),
            }
        }
    }
}

#[test]
fn it_never_answers_for_rows_that_it_does_not_keep() {
    let rig = Rig::new(options());
    rig.command(Change::PutTable(tree(), TableOptions::default()));
    let read = whole(tree(), b"k");
    assert!(rig.db.peek(tree(), read.key.as_ref(), Span::ALL, |_| ()).is_none());
    assert!(matches!(block_on(rig.db.read(read)), Err(Error::Hollow)));
}
