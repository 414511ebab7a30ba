//! What a small write to a large row costs, and what an empty table takes, as the allocator counts it.
//!
//! The databases here have no threads, so all their work is done on the thread of the test.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;

use pollster::block_on;
use terrace_storage::*;

const TABLE: TableId = TableId(1);
const BLOB: ColumnId = ColumnId(0);
const SET: ColumnId = ColumnId(1);
const OTHER: ColumnId = ColumnId(2);

struct Counting;

thread_local! {
    /// The bytes that this thread has allocated, and those that it has freed.
    static BYTES: std::cell::Cell<(usize, usize)> = const { std::cell::Cell::new((0, 0)) };
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[expect(unsafe_code, reason = "an allocator is the only place to count memory exactly")]
// SAFETY: It passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BYTES.set((BYTES.get().0 + layout.size(), BYTES.get().1));
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        BYTES.set((BYTES.get().0, BYTES.get().1 + layout.size()));
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.dealloc(memory, layout) }
    }
}

fn allocated_by(work: impl FnOnce()) -> usize {
    let before = BYTES.get().0;
    work();
    BYTES.get().0 - before
}

fn open(fs: &MemoryFs) -> Result<Database> {
    let options = Options { background: false, memtable_size: 256 << 20, ssd_cache_size: 0, ..Options::new("data") };
    Database::open(options, Env { fs: Arc::new(fs.clone()), ..Env::in_memory() })
}

fn create(database: &Database, tables: std::ops::Range<u64>) -> Result<()> {
    let changes = tables.map(|table| Change::PutTable(TableId(table), TableOptions::default()));
    block_on(database.command(Command(changes.collect()))).map(drop)
}

fn write(database: &Database, row: &[u8], cell: Cell<'_>) -> Result<()> {
    let (mut edits, mut mutation) = (PartitionBuilder::new(), Mutation::new());
    edits.row(row).cell(cell);
    mutation.add(TABLE, b"key", &edits);
    block_on(database.write(mutation))
}

fn element(path: &[u8], timestamp: u32) -> Cell<'_> {
    Cell { path, ..Cell::new(SET, b"value", timestamp.into(), None) }
}

/// In no order.
fn path(number: u32) -> [u8; 4] {
    number.wrapping_mul(0x9E37_79B1).to_be_bytes()
}

fn live_cells(database: &Database, row: &[u8]) -> Result<usize> {
    let range = Span { start: row, end: &[row, &[0]].concat() }.into();
    let slice = RowSelection { range, ..RowSelection::default() };
    let piece =
        block_on(database.read(Read { table: TABLE, key: PartitionKey::new(b"key"), slice, bypass_cache: false }))?;
    Ok(piece.partition.view().row(row).map_or(0, |row| row.live_cells(0).count()))
}

/// The median of 101 writes, since the file system in memory now and then moves the whole log.
fn cost(mut write: impl FnMut(u32) -> Result<()>) -> usize {
    let mut costs: Vec<_> = (0..101).map(|n| allocated_by(|| assert!(write(n).is_ok()))).collect();
    costs.sort_unstable();
    costs[50]
}

#[test]
fn a_small_write_costs_the_same_whatever_the_size_of_its_row() {
    for row in [&[][..], &[1, 100]] {
        let fs = MemoryFs::default();
        let database = open(&fs).unwrap();
        create(&database, 1..2).unwrap();
        for neighbour in (0..200).filter(|_| !row.is_empty()) {
            write(&database, &[1, neighbour, 0], Cell::new(OTHER, &[0; 100], 1, None)).unwrap();
        }
        let mut elements = 0;
        for size in [2_000, 20_000] {
            (elements..size).for_each(|n| write(&database, row, element(&path(n), n)).unwrap());
            write(&database, row, Cell::new(BLOB, &vec![1; 100 * size as usize], size.into(), None)).unwrap();
            let costs = [
                cost(|n| write(&database, row, element(&path(size + n), size))),
                cost(|n| {
                    let path = path(size + n);
                    write(&database, row, Cell { life: Life::Deleted(1), value: &[], ..element(&path, size) })
                }),
                cost(|n| write(&database, row, Cell::new(OTHER, b"value", (size + n).into(), None))),
                // Each lies straight after the blob.
                cost(|n| write(&database, row, element(&[&[0; 8][..], &(!(size + n)).to_be_bytes()].concat(), size))),
            ];
            println!("row {row:?} of {size}: {costs:?}");
            assert!(costs.iter().all(|&cost| cost < 16 << 10), "row {row:?} of {size}: {costs:?}");
            elements = size;
        }

        // The removal of an element loses to the later add of it.
        let expected = 20_000 - 1 + 2 * 101 + 2;
        assert_eq!(live_cells(&database, row).unwrap(), expected);
        let crashed = fs.power_cut(|| true);
        let replay = allocated_by(|| assert_eq!(live_cells(&open(&crashed).unwrap(), row).unwrap(), expected));
        println!("replay: {} for each write", replay / 20_000);
        assert!(replay < 20_000 * (16 << 10), "{replay}");
        database.flush(&[TABLE]).unwrap();
        assert_eq!(live_cells(&database, row).unwrap(), expected);
    }
}

#[test]
fn an_empty_table_takes_under_a_kibibyte() {
    let database = open(&MemoryFs::default()).unwrap();
    let held = || BYTES.get().0 as isize - BYTES.get().1 as isize;
    let before = held();
    create(&database, 1..4_001).unwrap();
    let each = (held() - before) / 4_000;
    println!("{each} bytes");
    assert!(each < 1 << 10, "{each}");
}
