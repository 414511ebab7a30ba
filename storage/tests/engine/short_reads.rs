//! Reads and scans that are answered without waiting, and the blocks that they decode.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, clustering, options, token, uncached};

const ROWS: u32 = 2_000;
const ONE_ROW: WantedRange<'static> = WantedRange { span: Span::ALL, reversed: false, rows: 1 };

/// A compacted table whose rows have so many columns of this length. Every third row has had a column rewritten.
fn table(options: Options, columns: u32, len: usize) -> Rig {
    let rig = Rig::new(options);
    for key in 0..ROWS {
        rig.edit(key, |partition| {
            let mut row = partition.row(&[]);
            for column in 0..columns {
                let timestamp = if key % 3 == 0 && column == 1 { 1_000 + i64::from(key) } else { 1 };
                row.cell(Cell::new(ColumnId(column), &token(100 * key + column, len), timestamp, None));
            }
        });
    }
    rig.flush();
    rig.compact();
    rig.fs.set_page_cache(100);
    rig
}

fn values(partition: Partition<'_>) -> Vec<Vec<u8>> {
    partition.rows(Span::ALL).flat_map(|row| row.cells()).map(|cell| cell.value.to_vec()).collect()
}

/// Scans the whole table, fifty rows at a time, and checks them.
fn scan_in_short_steps(rig: &Rig) {
    let (mut from, mut count, mut before) = (PartitionKey::before(Token::MIN), 0, None);
    while before.replace(count) != Some(count) {
        let slice = RowSelection { rows: 50, ..RowSelection::default() };
        let scan = Scan { table: TABLE, from: from.clone(), last_token: Token::MAX, slice };
        let is_done = rig.db.peek_scan(&scan, &mut |key, partition| {
            assert_eq!(
                values(partition),
                [token(100 * u32::from_be_bytes(key.try_into().expect("a key is a u32")), 1_000)]
            );
            (from, count) = (PartitionKey::new(key).after(), count + 1);
            count % 50 != 0
        });
        assert_eq!(is_done, Some(()));
    }
    assert_eq!(count, ROWS);
}

#[test]
fn a_row_is_decoded_alone_from_blocks_that_take_little_more_than_their_entropy() {
    // With the last shape, each column has a lane of its own.
    for (columns, len) in [(10, 100), (1, 3_000), (5, 75), (4, 40)] {
        let rig = table(uncached(), columns, len);
        let entropy = u64::from(ROWS * columns) * len as u64 * 6 / 8;
        assert!(rig.table().sstable_bytes < entropy + entropy / 50 + u64::from(14 * ROWS), "{columns} of {len}");
        for key in 0..ROWS + 50 {
            let right: Vec<_> = (0..columns).filter(|_| key < ROWS).map(|it| token(100 * key + it, len)).collect();
            let found = rig.db.peek_rows(TABLE, KeyRef::new(&key.to_be_bytes()), ONE_ROW, |found, _| values(found));
            assert_eq!(found, Some(right));
        }
    }
}

#[test]
fn short_scans_keep_blocks_only_in_the_room_that_rows_leave() {
    let rig = table(Options { ram_cache_size: 16 << 20, ..options() }, 1, 1_000);
    scan_in_short_steps(&rig);
    let reads = rig.count("sstable_reads");
    scan_in_short_steps(&rig);
    assert!(rig.count("sstable_reads") == reads && rig.count("block_cache_hits") >= 250);

    // A table of ten times the size now takes all of the tier.
    let other = TableId(2);
    rig.command(Change::PutTable(other, TableOptions::default()));
    for key in (0..10 * ROWS).map(u32::to_be_bytes) {
        let mutation = crate::rig::mutation(&[other], &key, Cell::new(ColumnId(0), &[0; 1_000], 1, None));
        pollster::block_on(rig.db.write(mutation)).unwrap();
    }
    rig.db.flush(&[other]).unwrap();
    for key in (0..10 * ROWS).map(u32::to_be_bytes) {
        pollster::block_on(rig.db.read(crate::rig::whole(other, &key))).unwrap();
    }
    let (rows, misses) = (rig.db.status().cache.ram_entries, rig.count("block_cache_misses"));
    scan_in_short_steps(&rig);
    scan_in_short_steps(&rig);
    assert!(rig.count("block_cache_misses") >= misses + 2 * 250 && rig.db.status().cache.ram_entries == rows);
}

#[test]
fn the_newest_rows_of_a_cached_series_are_merged_alone() {
    let (rig, key) = (Rig::new(options()), 1_u32.to_be_bytes());
    let append =
        |row: u32| rig.edit(1, |it| _ = it.row(&clustering(row)).cell(Cell::new(ColumnId(0), &[1; 40], 1, None)));
    (0..500).for_each(append);
    rig.flush();
    rig.read(1, RowSelection::default()).unwrap();
    for newest in 500..900 {
        append(newest);
        let want = WantedRange { span: Span::ALL, reversed: true, rows: 10 };
        let rows = rig.db.peek_rows(TABLE, KeyRef::new(&key), want, |partition, window| {
            partition.rows(window).rev().map(|row| row.clustering().to_vec()).collect::<Vec<_>>()
        });
        let rows = rows.unwrap();
        assert!(rows.len() < 30 && rows[..10].iter().cloned().eq((0..10).map(|back| clustering(newest - back))));
    }
}
