//! A database without threads, with a clock that tests set and metrics that they can read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use pollster::block_on;
use terrace_storage::*;

pub const TABLE: TableId = TableId(1);

#[derive(Default)]
pub struct TestClock(AtomicI64);

impl TestClock {
    pub fn advance(&self, seconds: Seconds) {
        self.0.fetch_add(seconds * 1_000_000, Relaxed);
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct Counters(Mutex<BTreeMap<String, Arc<AtomicU64>>>);

impl Recorder for Counters {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let name = key.labels().fold(key.name().to_owned(), |name, label| format!("{name}:{}", label.value()));
        Counter::from_arc(self.0.lock().expect("no test panics here").entry(name).or_default().clone())
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
}

pub struct Rig {
    pub db: Database,
    pub fs: MemoryFs,
    pub clock: Arc<TestClock>,
    pub options: Options,
    counters: Counters,
}

pub fn options() -> Options {
    Options { background: false, ssd_cache_size: 4 << 20, ..Options::new("data") }
}

impl Rig {
    /// A new database with one table.
    pub fn new(options: Options) -> Self {
        let rig = Self::open(options, MemoryFs::default(), Arc::default()).expect("an empty directory opens");
        rig.configure(TableOptions::default());
        rig
    }

    pub fn open(options: Options, fs: MemoryFs, clock: Arc<TestClock>) -> Result<Self> {
        let (env, counters) = (Env { fs: Arc::new(fs.clone()), clock: clock.clone(), seed: 7 }, Counters::default());
        let db = metrics::with_local_recorder(&counters, || Database::open(options.clone(), env))?;
        Ok(Self { db, fs, clock, options, counters })
    }

    /// Opens what a power cut leaves if it keeps nothing unsynced, after `damage` to it.
    pub fn reopen(&self, damage: impl FnOnce(&MemoryFs)) -> Result<Self> {
        let fs = self.fs.power_cut(|| false);
        damage(&fs);
        self.open_on(fs)
    }

    /// Opens other files with the same options and clock.
    pub fn open_on(&self, fs: MemoryFs) -> Result<Self> {
        Self::open(self.options.clone(), fs, self.clock.clone())
    }

    /// A counter, by its name between `terrace_` and `_total`, with any label's value after a colon.
    pub fn count(&self, name: &str) -> u64 {
        self.db.report_gauges();
        let (name, label) = name.split_at(name.find(':').unwrap_or(name.len()));
        self.counters.0.lock().expect("no test panics here")[&format!("terrace_{name}_total{label}")].load(Relaxed)
    }

    pub fn files(&self, extension: &str) -> Vec<PathBuf> {
        self.fs.paths().into_iter().filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
    }

    pub fn size(&self, path: &Path) -> usize {
        self.fs.open(path, Access::Buffered).and_then(|file| file.size()).expect("the file exists") as usize
    }

    /// The size of all files with this extension.
    pub fn total_size(&self, extension: &str) -> usize {
        self.files(extension).iter().map(|path| self.size(path)).sum()
    }

    pub fn command(&self, change: Change) {
        block_on(self.db.command(Command(vec![change]))).expect("commands succeed");
    }

    pub fn configure(&self, options: TableOptions) {
        self.command(Change::PutTable(TABLE, options));
    }

    /// Gives the table the default compaction options, but for a `change`.
    pub fn set_compaction(&self, change: impl FnOnce(&mut CompactionOptions)) {
        let mut options = CompactionOptions::default();
        change(&mut options);
        self.command(options.change(TABLE));
    }

    /// How many sorted runs the table has.
    pub fn runs(&self) -> usize {
        self.db.sstables(TABLE).expect("the table exists").chunk_by(|a, b| a.run == b.run).count()
    }

    pub fn try_edit(&self, key: u32, edit: impl FnOnce(&mut PartitionBuilder)) -> Result<()> {
        let (mut partition, mut mutation) = (PartitionBuilder::new(), Mutation::new());
        edit(&mut partition);
        mutation.add(TABLE, &key.to_be_bytes(), &partition);
        block_on(self.db.write(mutation))
    }

    pub fn edit(&self, key: u32, edit: impl FnOnce(&mut PartitionBuilder)) {
        self.try_edit(key, edit).expect("writes succeed");
    }

    /// Sets the one cell of a partition.
    pub fn try_put(&self, key: u32, value: &[u8], timestamp: Timestamp) -> Result<()> {
        self.try_edit(key, |partition| {
            partition.row(&[]).cell(Cell::new(ColumnId(0), value, timestamp, None));
        })
    }

    pub fn put(&self, key: u32, value: &[u8], timestamp: Timestamp) {
        self.try_put(key, value, timestamp).expect("writes succeed");
    }

    pub fn delete(&self, key: u32, timestamp: Timestamp) {
        self.edit(key, |partition| partition.delete(Deletion { timestamp, at: self.clock.seconds() }));
    }

    pub fn read(&self, key: u32, slice: RowSelection) -> Result<Piece> {
        block_on(self.db.read(Read { slice, ..whole(TABLE, &key.to_be_bytes()) }))
    }

    /// The first live cell of a partition.
    pub fn try_get(&self, key: u32) -> Result<Option<Vec<u8>>> {
        let piece = self.read(key, RowSelection::default())?;
        let cell = piece.partition.view().head().and_then(|row| row.live_cells(self.clock.seconds()).next());
        Ok(cell.map(|cell| cell.value.to_vec()))
    }

    pub fn get(&self, key: u32) -> Option<Vec<u8>> {
        self.try_get(key).expect("reads succeed")
    }

    pub fn flush(&self) {
        self.db.flush(&[TABLE]).expect("flushes succeed");
    }

    pub fn compact(&self) {
        self.db.compact(&[TABLE]).expect("compactions succeed");
    }

    /// Does all the background work that is due.
    pub fn settle(&self) {
        while self.db.step().expect("background work succeeds") {}
    }

    pub fn table(&self) -> TableStatus {
        self.db.table_status(TABLE).expect("the table exists")
    }
}

/// A read of all of a partition.
pub fn whole(table: TableId, key: &[u8]) -> Read {
    Read { table, key: PartitionKey::new(key), slice: RowSelection::default(), bypass_cache: false }
}

/// Writes one cell to a partition of each of these tables.
pub fn mutation(tables: &[TableId], key: &[u8], cell: Cell<'_>) -> Mutation {
    let (mut partition, mut mutation) = (PartitionBuilder::new(), Mutation::new());
    partition.row(&[]).cell(cell);
    tables.iter().for_each(|&table| mutation.add(table, key, &partition));
    mutation
}

/// Bytes that do not compress, and differ with the seed.
pub fn noise(seed: u32, len: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed.into());
    (0..len).map(|_| rng.u8(..)).collect()
}

/// Text with no repeats, which only entropy coding makes smaller.
pub fn token(seed: u32, len: usize) -> Vec<u8> {
    noise(seed, len).into_iter().map(|byte| b'0' + byte % 64).collect()
}

/// A clustering key that sorts as the number does.
pub fn clustering(row: u32) -> Vec<u8> {
    [&[1][..], &row.to_be_bytes()].concat()
}

pub const ALL_TOKENS: std::ops::RangeInclusive<Token> = Token::MIN..=Token::MAX;

/// Options with no row cache, so that every read goes to the SSTables.
pub fn uncached() -> Options {
    Options { ram_cache_size: 0, ssd_cache_size: 0, ..options() }
}
