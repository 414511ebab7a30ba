//! How much memory reads and compactions of large rows take, as the allocator counts it.
//!
//! This test has a binary of its own, with one test, because the allocator counts for the whole process.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use pollster::block_on;
use terrace_storage::*;

const VALUE: usize = 1 << 20;
const FILES: u8 = 40;
const CLIENTS: usize = 8;
/// Less than one value from each file, let alone for each client. The budget itself is 4 MiB.
const LIMIT: usize = 28 * VALUE;
const TABLE: TableId = TableId(1);

struct Counting;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[expect(unsafe_code, reason = "an allocator is the only place to count memory exactly")]
// SAFETY: It passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(ALLOCATED.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        ALLOCATED.fetch_sub(layout.size(), Relaxed);
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Where the value of each SSTable goes.
#[derive(Clone, Copy, Debug)]
enum Shape {
    Partitions,
    Rows,
    Versions,
}

impl Shape {
    /// The value's partition key and clustering key.
    fn place(self, file: u8) -> ([u8; 1], [u8; 1]) {
        match self {
            Self::Partitions => ([file], [1]),
            Self::Rows => ([0], [1 + file]),
            Self::Versions => ([0], [1]),
        }
    }

    /// The first byte of each value that is live.
    fn live(self) -> Vec<u8> {
        if matches!(self, Self::Versions) { vec![FILES - 1] } else { (0..FILES).collect() }
    }
}

/// The values compress to almost nothing, so the files take no memory to speak of.
fn load(shape: Shape) -> Result<Database> {
    let options = Options { memtable_size: 8 << 20, ssd_cache_size: 0, ..Options::new("data") };
    let env = Env::in_memory();
    let database = Database::open(Options { background: false, ..options.clone() }, env.clone())?;
    // Each file has a time window of its own, so that none is compacted before it is asked for.
    let apart = TableOptions { time_window: std::num::NonZero::new(1), ..TableOptions::default() };
    block_on(database.command(Command(vec![Change::PutTable(TABLE, apart)])))?;
    for file in 0..FILES {
        let ((key, row), mut edits, mut mutation) = (shape.place(file), PartitionBuilder::new(), Mutation::new());
        edits.row(&row).cell(Cell::new(ColumnId(0), &vec![file; VALUE], file.into(), None));
        mutation.add(TABLE, &key, &edits);
        block_on(database.write(mutation))?;
        database.flush(&[TABLE])?;
    }
    database.close()?;
    drop(database);
    Database::open(options, env)
}

/// Notes the first byte of each value of a piece, and of those that follow it.
fn read_on(
    database: &Database,
    key: &PartitionKey,
    slice: &RowSelection,
    mut piece: Piece,
    found: &mut Vec<u8>,
) -> Result<()> {
    loop {
        let cells = piece.partition.view().rows(Span::ALL).flat_map(|row| row.cells());
        found.extend(cells.filter(|cell| cell.value.len() == VALUE).map(|cell| cell.value[0]));
        drop(piece.partition);
        let Some(range) = piece.rest else { return Ok(()) };
        let slice = RowSelection { range, ..slice.clone() };
        piece = block_on(database.read(Read { table: TABLE, key: key.clone(), slice, bypass_cache: false }))?;
    }
}

fn scan(database: &Database, slice: &RowSelection) -> Result<Vec<u8>> {
    let (mut found, mut from) = (Vec::new(), PartitionKey::before(Token::MIN));
    loop {
        let scan = Scan { table: TABLE, from: from.clone(), last_token: Token::MAX, slice: slice.clone() };
        let page = block_on(database.scan(scan))?;
        for (key, piece) in page.partitions {
            read_on(database, &key, slice, piece, &mut found)?;
            from = key.after();
        }
        if page.done {
            found.sort_unstable();
            return Ok(found);
        }
    }
}

fn within_limit(what: &str, work: impl FnOnce()) {
    let before = ALLOCATED.load(Relaxed);
    PEAK.store(before, Relaxed);
    work();
    let taken = PEAK.load(Relaxed) - before;
    println!("{what}: {} KiB", taken >> 10);
    assert!(taken < LIMIT, "{what} took {} MiB", taken >> 20);
}

#[test]
fn it_grows_with_neither_the_sstables_nor_the_readers() {
    for shape in [Shape::Partitions, Shape::Rows, Shape::Versions] {
        let database = load(shape).unwrap();
        assert_eq!(database.table_status(TABLE).unwrap().sstables, usize::from(FILES));
        let client = |number: usize| {
            let slice =
                RowSelection { reversed: number % 2 == 1, with_head: number % 4 >= 2, ..RowSelection::default() };
            assert_eq!(scan(&database, &slice).unwrap(), shape.live(), "{shape:?} {slice:?}");
        };
        within_limit(&format!("reads of {shape:?}"), || {
            std::thread::scope(|scope| (0..CLIENTS).for_each(|number| drop(scope.spawn(move || client(number)))));
        });
        within_limit(&format!("a compaction of {shape:?}"), || {
            block_on(database.command(Command(vec![Change::PutTable(TABLE, TableOptions::default())]))).unwrap();
            database.compact(&[TABLE]).unwrap();
        });
        (0..4).for_each(client);
    }
}
