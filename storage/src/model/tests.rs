//! The laws of the merge function, and Cassandra's tie-breaks.

use proptest::prelude::*;

use super::*;

fn merged(inputs: &[&PartitionBuf]) -> PartitionBuf {
    let mut out = Vec::new();
    merge(&inputs.iter().map(|input| input.view()).collect::<Vec<_>>(), Span::ALL, None, &mut out);
    PartitionBuf(out)
}

/// Few rows, columns and timestamps, so that edits collide.
fn partition() -> impl Strategy<Value = PartitionBuf> {
    prop::collection::vec((0..12u8, 0..5u8, 1..6u8, 0..4i64, 0..3u32), 0..12).prop_map(|edits| {
        let mut partition = PartitionBuilder::new();
        for (kind, row, other, timestamp, ttl) in edits {
            let (deletion, expiry) = (Deletion { timestamp, at: ttl.into() }, Expiry::after(ttl, (other % 2).into()));
            let (row, other) = (&[row][..usize::from(row > 0)], &[other][..]);
            match kind {
                0 => partition.delete(deletion),
                1 | 2 => partition.delete_range(Span { start: row, end: other }, deletion),
                3 => _ = partition.row(row).delete(deletion),
                4 => _ = partition.row(row).mark(Marker { timestamp, expiry }),
                5 => _ = partition.row(row).cell(Cell::tombstone(ColumnId(ttl % 2), deletion)),
                6 => _ = partition.row(row).cell(Cell::tombstone(ColumnId(1), deletion).at(other)),
                7 | 8 => _ = partition.row(row).cell(Cell::new(ColumnId(1), b"", timestamp, expiry).at(other)),
                _ => _ = partition.row(row).cell(Cell::new(ColumnId(0), other, timestamp, expiry)),
            }
        }
        partition.build()
    })
}

/// One row, in which now and then something is not plain.
fn lone_row() -> impl Strategy<Value = PartitionBuf> {
    let timestamp = prop::sample::select(vec![i64::MIN, -1, 0, 1, 1 << 40, i64::MAX]);
    let edits = prop::collection::vec((0..60u8, 0..4u32, timestamp, prop::collection::vec(0..2u8, 0..3)), 1..6);
    (prop::bool::weighted(0.05), edits).prop_map(|(is_clustered, edits)| {
        let mut partition = PartitionBuilder::new();
        let mut row = partition.row(&[1][..usize::from(is_clustered)]);
        for (kind, column, timestamp, value) in edits {
            let (cell, deletion) =
                (Cell::new(ColumnId(column * 50), &value, timestamp, None), Deletion { timestamp, at: 0 });
            match kind {
                0 => row.delete(deletion),
                1 => row.cell(Cell::tombstone(cell.column, deletion)),
                2 => row.cell(Cell { life: Expiry::after(1, 0).into(), ..cell }),
                3 => row.cell(cell.at(b"path")),
                4 => row.mark(Marker { timestamp, expiry: Expiry::after(1, 0) }),
                5..15 => row.mark(Marker { timestamp, expiry: None }),
                15 => row.spell(&value),
                _ => row.cell(cell),
            };
        }
        partition.build()
    })
}

#[test]
fn an_insert_and_an_update_take_the_shortcut() {
    let (mut insert, mut update) = (PartitionBuilder::new(), PartitionBuilder::new());
    insert.row(&[]).mark(Marker { timestamp: 1, expiry: None }).cell(Cell::new(ColumnId(0), b"old", 1, None));
    update.row(&[]).cell(Cell::new(ColumnId(0), b"new", 2, None));
    assert!(merge_shortcut::merge(&[insert.build().view(), update.build().view()], Span::ALL, &mut Vec::new()));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4_000))]

    #[test]
    fn the_shortcut_gives_what_the_full_merge_does(rows in prop::collection::vec(lone_row(), 2..4), span in 0..3usize) {
        let (rows, span) = (Vec::from_iter(rows.iter().map(PartitionBuf::view)), [Span::ALL, Span::HEAD, Span::BODY][span]);
        let (mut quick, mut full) = (vec![7], vec![7]);
        merge(&rows, span, None, &mut quick);
        merge::merge_in_full(&rows, span, None, &mut full);
        prop_assert_eq!(quick, full);
    }

    #[test]
    fn adding_a_row_gives_what_merging_it_does(old in partition(), key in prop::collection::vec(0..6u8, 0..3)) {
        let mut new = PartitionBuilder::new();
        new.row(&key).cell(Cell::new(ColumnId(0), b"new", 2, None));
        let (new, view) = (new.build(), old.view());
        let is_easy = view.row_count() > 0 && view.row(&key).is_none();
        let is_easy = is_easy && view.deletion().is_none() && view.range_tombstones().next().is_none();
        let mut bytes = old.0.clone().into();
        prop_assert_eq!(Partition::insert_row(&mut bytes, &new.view().lone_row().unwrap()).is_some(), is_easy);
        prop_assert_eq!(PartitionBuf(bytes.into()), if is_easy { merged(&[&old, &new]) } else { old });
    }
}

proptest! {
    #[test]
    fn merging_is_commutative_associative_and_idempotent(a in partition(), b in partition(), c in partition()) {
        prop_assert_eq!(merged(&[&a, &b]), merged(&[&b, &a]));
        prop_assert_eq!(merged(&[&merged(&[&a, &b]), &c]), merged(&[&a, &b, &c]));
        prop_assert_eq!(merged(&[&a, &a]), a);
    }

    #[test]
    fn pieces_join_into_what_they_were_cut_from(whole in partition(), size in 1..100usize) {
        let pieces: Vec<_> = cut(whole.view(), Span::ALL, size).map(|(_, piece)| piece).collect();
        prop_assert_eq!(join(pieces.iter().map(PartitionBuf::view)), whole);
    }

    #[test]
    fn what_passes_the_check_can_be_merged(whole in partition(), at: prop::sample::Index, byte: u8) {
        prop_assert!(Partition::check(&whole.0).is_some());
        let mut damaged = whole.clone();
        *at.get_mut(&mut damaged.0) = byte;
        if Partition::check(&damaged.0).is_some() {
            prop_assert!(Partition::check(&merged(&[&damaged, &whole]).0).is_some());
        }
    }
}

#[test]
fn at_equal_timestamps_cells_rank_as_in_cassandra() {
    let cell = |value, expiry| Cell::new(ColumnId(0), value, 1, expiry);
    let weakest_first = [
        cell(&[0x7F], None),
        cell(&[0x80], None),
        cell(&[2], Expiry::after(10, 0)),
        cell(&[1], Expiry::after(20, 0)),
        cell(&[0], Expiry::after(5, 15)),
        Cell::tombstone(ColumnId(0), Deletion { timestamp: 1, at: 0 }),
    ];
    for pair in weakest_first.windows(2) {
        let mut partition = PartitionBuilder::new();
        partition.row(&[]).cell(pair[1]).cell(pair[0]);
        assert!(partition.build().view().head().unwrap().cells().eq([pair[1]]));
    }
}

/// An SSTable could not hold it, so it would be lost at the next flush.
#[test]
fn a_range_tombstone_that_ends_beyond_every_key_is_refused() {
    let ending_at = |end: &[u8]| [&[2, 5 + end.len() as u8, 1, 9, end.len() as u8], end, &[2, 2]].concat();
    assert!(Partition::check(&ending_at(&[0xFF])).is_some());
    assert!(Partition::check(&ending_at(&[0xFF, 0xEB])).is_none());
}
