//! Partitions that are larger than a read, a block and the memtable.

use terrace_storage::*;

use crate::rig::{Rig, clustering, noise, options};

const ROWS: u32 = 6_000;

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
        let piece = rig.read(1, RowSelection { range, reversed, ..RowSelection::default() }).expect("reads succeed");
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
        let piece = rig.read(1, RowSelection { range, rows: 1, ..RowSelection::default() }).unwrap();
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

/// The newest ten rows, and what reading them cost the SSTables.
fn newest(rig: &Rig) -> (Vec<Vec<u8>>, u64) {
    let before = rig.count("sstable_reads");
    let (mut keys, mut rest) = (Vec::new(), Some(Span::ALL.into()));
    while let Some(range) = rest.filter(|_| keys.len() < 10) {
        let piece =
            rig.read(1, RowSelection { range, reversed: true, with_head: true, rows: 10 }).expect("reads succeed");
        keys.extend(piece.partition.view().rows(Span::BODY).rev().map(|row| row.clustering().to_vec()));
        rest = piece.rest;
    }
    keys.truncate(10);
    (keys, rig.count("sstable_reads") - before)
}

#[test]
fn the_newest_rows_of_a_growing_partition_stay_a_hit_through_flushes_and_a_crash() {
    let mut rig = wide(64 << 20);
    rig.flush();
    assert!(newest(&rig).1 > 0);
    for end in (1..=8).map(|round| ROWS + 300 * round) {
        for row in end - 300..end {
            rig.edit(1, |partition| {
                _ = partition.row(&clustering(row)).cell(Cell::new(ColumnId(0), &noise(row, 100), 1, None))
            });
        }
        rig.flush();
        assert_eq!(newest(&rig), ((end - 10..end).rev().map(clustering).collect(), 0));
    }
    rig.clock.advance(1);
    rig.settle();
    rig = rig.reopen(|_| ()).unwrap();
    assert_eq!(newest(&rig).1, 0);
}

#[test]
fn several_ranges_of_a_partition_are_cached_and_a_read_of_all_of_it_is_not() {
    let rig = wide(64 << 20);
    rig.flush();
    let read_some = || {
        for row in (0..ROWS).step_by(500) {
            let range = ClusteringRange::prefix(&clustering(row));
            assert_eq!(
                rig.read(1, RowSelection { range, ..RowSelection::default() }).unwrap().partition.view().row_count(),
                1
            );
        }
        rig.count("sstable_reads")
    };
    assert_eq!((read_some(), read_some()), (12, 12));

    let before = rig.db.status().cache.ram_bytes;
    page_through(&rig, false);
    assert!(rig.db.status().cache.ram_bytes < before + 600_000 / 4);
}
