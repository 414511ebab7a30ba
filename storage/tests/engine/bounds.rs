//! Reads skip the files that cannot hold their answer, by clustering bounds and by tombstones.

use pollster::block_on;
use terrace_storage::*;

use crate::rig::{Rig, TABLE, clustering, noise, options, uncached};

const WINDOWS: u32 = 60;

/// Partitions 1 and 2 have the rows from `100 * w` to `100 * w + 9` in each window `w`.
fn time_series(options: Options, also: impl Fn(&Rig, u32)) -> Rig {
    let rig = Rig::new(options);
    rig.configure(TableOptions { time_window: std::num::NonZero::new(100), ..TableOptions::default() });
    for window in 0..WINDOWS {
        for (key, row) in
            [1, 2].into_iter().flat_map(|key| (100 * window..100 * window + 10).map(move |row| (key, row)))
        {
            rig.edit(key, |edit| _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(0), b"v", row.into(), None)));
        }
        also(&rig, window);
        rig.flush();
    }
    rig.settle();
    assert_eq!(rig.runs(), WINDOWS as usize);
    rig
}

/// The first row of a range of partition 1, and the blocks that were read for it.
fn first(rig: &Rig, range: ClusteringRange, reversed: bool) -> (Option<Vec<u8>>, u64) {
    let (before, mut rest) = (rig.count("sstable_reads"), Some(range));
    while let Some(range) = rest {
        let piece = rig.read(1, RowSelection { range, reversed, with_head: true, rows: 1 }).expect("reads succeed");
        let mut rows = piece.partition.view().rows(Span::BODY).filter(|row| row.is_live(0));
        if let Some(row) = if reversed { rows.next_back() } else { rows.next() } {
            return (Some(row.clustering().to_vec()), rig.count("sstable_reads") - before);
        }
        rest = piece.rest;
    }
    (None, rig.count("sstable_reads") - before)
}

fn between(start: u32, end: u32) -> ClusteringRange {
    Span { start: &clustering(start), end: &clustering(end) }.into()
}

#[test]
fn the_first_row_of_sixty_windows_costs_one_block_and_an_empty_range_none() {
    // The deletions of other partitions are in every file.
    let others: [fn(&Rig, u32); 2] = [|_, _| (), |rig, window| rig.delete(100 + window, (100 * window).into())];
    for (options, also) in [uncached(), options()].into_iter().flat_map(|it| others.map(|also| (it.clone(), also))) {
        let rig = time_series(options, also).reopen(|_| ()).unwrap();
        assert_eq!(first(&rig, Span::ALL.into(), false), (Some(clustering(0)), 1));
        assert_eq!(first(&rig, Span::BODY.into(), true), (Some(clustering(100 * WINDOWS - 91)), 1));
        assert_eq!(first(&rig, between(3_050, 9_000), false), (Some(clustering(3_100)), 1));
        assert_eq!(first(&rig, between(0, 2_005), true), (Some(clustering(2_004)), 1));
        for (range, reversed) in
            [(between(4_020, 4_090), false), (between(4_520, 4_590), true), (between(7_000, 8_000), false)]
        {
            assert_eq!(first(&rig, range, reversed), (None, 0));
        }
    }
}

#[test]
fn a_file_is_not_skipped_for_its_bounds_if_it_has_the_partitions_tombstone_or_head_row() {
    let rig = time_series(uncached(), |rig, window| match window {
        20 => rig.delete(1, 2_000),
        40 => rig.put(1, b"static", 4_000),
        50 => rig.edit(1, |edit| edit.delete_range(between(2_001, 3_003).span(), Deletion { timestamp: 5_000, at: 0 })),
        _ => {}
    });
    assert_eq!(first(&rig, Span::BODY.into(), false).0, Some(clustering(3_003)));
    let piece = rig.read(1, RowSelection { range: between(5_900, 6_000), with_head: true, ..RowSelection::default() });
    assert!(piece.unwrap().partition.view().head().is_some());
}

#[test]
fn the_rows_under_a_partition_or_range_tombstone_are_not_read() {
    let deletions: [fn(&mut PartitionBuilder); 2] = [
        |edit| edit.delete(Deletion { timestamp: 2, at: 0 }),
        |edit| edit.delete_range(between(0, 9_000).span(), Deletion { timestamp: 2, at: 0 }),
    ];
    for (options, delete) in
        [uncached(), options()].into_iter().flat_map(|it| deletions.map(|delete| (it.clone(), delete)))
    {
        let rig = Rig::new(Options { block_size: 1_000, ..options });
        rig.edit(1, |edit| {
            (0..5_000)
                .for_each(|row| _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(0), &noise(row, 100), 1, None)))
        });
        rig.flush();
        rig.edit(1, delete);
        rig.edit(1, |edit| _ = edit.row(&clustering(4_000)).cell(Cell::new(ColumnId(0), b"new", 3, None)));
        // From the memtable, and then from a file of its own.
        for _ in 0..2 {
            for reversed in [false, true] {
                let (row, reads) = first(&rig, Span::ALL.into(), reversed);
                assert!(row == Some(clustering(4_000)) && reads <= 4, "{reads} of 500 blocks");
            }
            let (before, from) = (rig.count("sstable_reads"), PartitionKey::before(Token::MIN));
            let page = block_on(rig.db.scan(Scan {
                table: TABLE,
                from,
                last_token: Token::MAX,
                slice: RowSelection::default(),
            }));
            assert!(page.unwrap().done && rig.count("sstable_reads") - before <= 4);
            rig.flush();
        }
    }
}

#[test]
fn a_file_says_what_it_holds() {
    let rig = Rig::new(options());
    for key in 0..10 {
        rig.edit(key, |edit| {
            (5..6 + key).for_each(|row| _ = edit.row(&clustering(row)).cell(Cell::new(ColumnId(0), b"v", 7, None)))
        });
    }
    rig.delete(10, 9);
    rig.flush();
    let [file] = &rig.reopen(|_| ()).unwrap().db.sstables(TABLE).unwrap()[..] else { panic!("one flush is one file") };
    let tokens = || (0..=10u32).map(|key| Token::of(&key.to_be_bytes()));
    assert_eq!(file.tokens, tokens().min().unwrap()..=tokens().max().unwrap());
    assert_eq!(
        (&file.clustering.start[..], &file.clustering.end[..]),
        (&clustering(5)[..], &[&clustering(14)[..], &[0]].concat()[..])
    );
    assert_eq!((file.timestamps, file.partitions, file.rows, file.tombstones), ((7, 9), 11, 55, [1, 0, 0]));
    assert!(file.largest_partitions.iter().map(|(key, _)| key[3]).eq([9, 8, 7, 6]));
}
