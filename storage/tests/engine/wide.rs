//! Partitions that are larger than a read, a block and the memtable.

use terrace_storage::*;

use crate::rig::{Rig, noise, options};

const ROWS: u32 = 6_000;

fn clustering(row: u32) -> Vec<u8> {
    [&[1][..], &row.to_be_bytes()].concat()
}

fn wide(memtable_size: usize) -> Rig {
    let rig = Rig::new(Options { memtable_size, block_size: 1 << 10, ..options() });
    // 7 is coprime with the number of rows, so this visits each, out of order.
    for row in (0..ROWS).map(|row| row * 7 % ROWS) {
        rig.edit(1, |partition| {
            _ = partition.row(&clustering(row)).cell(Cell::new(ColumnId(0), &noise(row, 100), 1, None))
        });
        rig.settle();
    }
    rig
}

/// The keys of the live rows, in the order of the read.
fn page_through(rig: &Rig, reversed: bool) -> Vec<Vec<u8>> {
    let (mut keys, mut rest) = (Vec::new(), Some(Span::ALL.into()));
    while let Some(range) = rest {
        let piece = rig.read(1, Slice { range, reversed, ..Slice::default() }).expect("reads succeed");
        assert!(piece.partition.size() < 600 << 10);
        let rows = piece.partition.view().rows(Span::ALL).map(|row| row.clustering().to_vec());
        if reversed {
            keys.extend(rows.rev())
        } else {
            keys.extend(rows)
        }
        rest = piece.rest;
    }
    keys
}

#[test]
fn a_wide_partition_is_read_in_bounded_pieces_in_both_directions_around_a_range_tombstone() {
    for memtable_size in [64 << 10, 64 << 20] {
        let rig = wide(memtable_size);
        let (start, end) = (clustering(1_000), clustering(1_500));
        rig.edit(1, |partition| {
            partition.delete_range(Span { start: &start, end: &end }, Deletion { timestamp: 2, at: 0 })
        });
        let expected: Vec<_> = (0..1_000).chain(1_500..ROWS).map(clustering).collect();
        for _ in 0..2 {
            assert!(page_through(&rig, false) == expected);
            assert!(page_through(&rig, true).iter().eq(expected.iter().rev()));
            rig.flush();
            rig.compact();
        }
    }
}

#[test]
fn one_row_of_a_wide_partition_costs_one_block() {
    let rig = wide(64 << 20);
    rig.flush();
    for (row, reads) in [0, 3_333, ROWS - 1].into_iter().zip(1..) {
        let range = ClusteringRange::prefix(&clustering(row));
        let piece = rig.read(1, Slice { range, rows: 1, ..Slice::default() }).unwrap();
        assert_eq!(piece.partition.view().row_count(), 1);
        assert_eq!(rig.count("sstable_reads"), reads);
    }
}

#[test]
fn deleting_a_wide_partition_gives_its_space_back() {
    let rig = wide(64 << 20);
    let before = rig.table().memtable_bytes;
    rig.flush();
    rig.edit(1, |partition| partition.delete_range(Span::BODY, Deletion { timestamp: 2, at: 0 }));
    rig.flush();
    rig.compact();
    assert!(before > 600_000 && rig.table().sstable_bytes < 1_000, "{:?}", rig.table());
}
