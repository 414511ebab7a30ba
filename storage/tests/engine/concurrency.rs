//! Real threads and real files, with budgets so small that every background job runs all the time.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use pollster::block_on;
use terrace_storage::*;

use crate::rig::{TABLE, noise};

const KEYS: usize = 400;
const ROUNDS: i64 = 12;

fn put(keys: impl Iterator<Item = usize>, timestamp: Timestamp) -> Mutation {
    let mut mutation = Mutation::new();
    for key in keys {
        let mut partition = PartitionBuilder::new();
        partition.row(&[]).cell(Cell::new(ColumnId(0), &noise(key as u32, 300), timestamp, None));
        mutation.add(TABLE, &key.to_be_bytes(), &partition);
    }
    mutation
}

/// The timestamp of the key's cell; zero if it has none.
fn version(db: &Database, key: usize) -> Timestamp {
    let of = |partition: Partition<'_>| partition.head().and_then(|row| row.cells().next()).map_or(0, |c| c.timestamp);
    let key = PartitionKey::new(&key.to_be_bytes());
    db.peek(TABLE, key.as_ref(), Span::ALL, of).unwrap_or_else(|| {
        let read = Read { table: TABLE, key, slice: RowSelection::default(), bypass_cache: false };
        of(block_on(db.read(read)).expect("reads succeed").partition.view())
    })
}

fn create(options: &Options) -> Database {
    let db = Database::open(options.clone(), Env::system()).expect("the directory opens");
    block_on(db.command(Command(vec![Change::PutTable(TABLE, TableOptions::default())]))).expect("commands succeed");
    db
}

#[test]
fn no_read_is_older_than_a_write_acknowledged_before_it() {
    let dir = tempfile::tempdir().unwrap();
    let options = Options {
        memtable_size: 48 << 10,
        ram_cache_size: 64 << 10,
        ssd_cache_size: 256 << 10,
        log_segment_size: 32 << 10,
        ..Options::new(dir.path())
    };
    let db = create(&options);
    let acknowledged: Vec<_> = (0..KEYS).map(|_| AtomicI64::new(0)).collect();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for seed in 0..3 {
            let (db, acknowledged, done, mut rng) = (&db, &acknowledged, &done, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    let key = rng.usize(..KEYS);
                    let least = acknowledged[key].load(SeqCst);
                    assert!(version(db, key) >= least, "key {key} is stale");
                }
            });
        }
        let written = (1..=ROUNDS).try_for_each(|round| {
            (0..KEYS).step_by(10).try_for_each(|first| {
                block_on(db.write(put(first..first + 10, round)))?;
                acknowledged[first..first + 10].iter().for_each(|key| key.store(round, SeqCst));
                Result::<()>::Ok(())
            })
        });
        done.store(true, SeqCst);
        written.unwrap();
    });

    db.close().unwrap();
    assert!(matches!(block_on(db.write(put(0..1, 99))), Err(Error::Stopped(_))));
    drop(db);
    let db = Database::open(options, Env::system()).unwrap();
    assert_eq!(db.status().memtable_bytes, 0, "a clean stop leaves nothing to replay");
    assert!((0..KEYS).all(|key| version(&db, key) == ROUNDS));
}

#[test]
fn an_abandoned_write_is_still_made_and_holds_its_guard_until_then() {
    struct Guard(Database, Arc<AtomicI64>);
    impl Drop for Guard {
        fn drop(&mut self) {
            self.1.store(version(&self.0, 0), SeqCst);
        }
    }

    let dir = tempfile::tempdir().unwrap();
    let (db, seen_at_release) = (create(&Options::new(dir.path())), Arc::new(AtomicI64::new(-1)));
    let mut write = Box::pin(db.write_holding(put(0..1, 5), Box::new(Guard(db.clone(), seen_at_release.clone()))));
    let _ = write.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    drop(write);
    block_on(db.write(put(1..2, 1))).unwrap();
    assert_eq!(seen_at_release.load(SeqCst), 5);
}

/// Each key is written once, so a write that a flush or a manifest passed over while it was being applied would be
/// missed.
#[test]
fn writers_that_apply_side_by_side_lose_nothing_to_flushes_or_a_crash() {
    const WRITERS: usize = 4;
    const KEYS: usize = 24_000;
    let dir = tempfile::tempdir().unwrap();
    let options = Options {
        sync: SyncMode::Periodic(Duration::from_secs(10)),
        memtable_size: 512 << 10,
        ..Options::new(dir.path())
    };
    let first_run = create(&options);
    let db = &first_run;
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || {
                for first in (writer * 20..KEYS).step_by(WRITERS * 20) {
                    block_on(db.write(put(first..first + 20, 1))).unwrap();
                    assert_eq!(version(db, first + 19), 1);
                }
            });
        }
    });
    drop(first_run);
    let db = Database::open(options, Env::system()).unwrap();
    assert!((0..KEYS).all(|key| version(&db, key) == 1));
}
