//! A memtable's partitions against the merge function, which keeps a partition whole.

use super::*;
use crate::cursor::WantedRange;
use crate::model::{
    Cell, ClusteringRange, ColumnId, Deletion, Expiry, Life, Marker, Partition, PartitionBuilder, Span,
    shadows_by_purgeable,
};

#[test]
fn a_scan_that_comes_late_to_sort_does_not_wait_for_the_flush() {
    let shard = Arc::new(RwLock::new(Shard::default()));
    let (_held_by_the_flush, scanned, (done, ended)) = (shard.read(), shard.clone(), std::sync::mpsc::channel());
    std::thread::spawn(move || done.send(sort(&scanned).is_sorted()));
    assert_eq!(ended.recv_timeout(std::time::Duration::from_secs(60)), Ok(true));
}

#[test]
fn exactly_one_write_is_the_first_and_a_dropped_memtable_takes_nothing() {
    let (total, mut edits) = (Arc::<AllMemtables>::default(), PartitionBuilder::new());
    edits.delete(Deletion { timestamp: 1, at: 1 });
    let (memtable, update) = (Memtable::new(&total), edits.build());
    assert_eq!(memtable.size(), 0);
    let write = |n: u64| {
        let ((mut writer, is_first), key) = (memtable.writer(LogPosition(100 - n), Default::default), n.to_be_bytes());
        match n % 2 {
            0 => writer.apply(writer.hashed(&key), update.view()),
            _ => writer.apply_to_copy(writer.hashed(&key), update.view(), None),
        }
        is_first
    };
    let firsts = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|n| scope.spawn(move || write(n))).collect();
        threads.into_iter().map(|thread| usize::from(thread.join().unwrap())).sum::<usize>()
    });
    assert_eq!((firsts, memtable.first_position()), (1, Some(LogPosition(93))));
    assert_eq!(memtable.size(), total.size.get());
    drop(memtable);
    assert_eq!(total.size.get(), 0);
}

#[test]
fn a_narrow_partition_takes_no_more_than_a_pointer_to_its_bytes() {
    assert_eq!(size_of::<MemtablePartition>(), size_of::<Box<[u8]>>());
}

fn clustering(rng: &mut fastrand::Rng, rows: u8) -> Vec<u8> {
    Some(rng.u8(..rows)).filter(|&row| row > 0).map(|row| vec![1, row]).unwrap_or_default()
}

fn range(rng: &mut fastrand::Rng, rows: u8) -> ClusteringRange {
    let start = clustering(rng, rows);
    let end = if rng.bool() { Span::ALL.end.to_vec() } else { vec![1, start.last().unwrap_or(&0) + rng.u8(1..4)] };
    Span { start: &start, end: &end }.into()
}

/// Even columns are collections. Timestamps rise with `step`, but many come late, tombstones most of all.
fn random_update(rng: &mut fastrand::Rng, rows: u8, step: i64) -> PartitionBuf {
    let mut edits = PartitionBuilder::new();
    for _ in 0..rng.usize(1..4) {
        let (timestamp, expiry) =
            (step - rng.i64(..).rem_euclid(150), Expiry::after(5, 5).filter(|_| rng.u8(..5) == 0));
        let deletion = Deletion { timestamp: step - rng.i64(0..300), at: rng.i64(1..3) };
        let (row, column) = (clustering(rng, rows), ColumnId(rng.u32(..5)));
        match rng.u8(..100) {
            0 => edits.delete(deletion),
            1 => edits.delete_range(range(rng, rows).span(), deletion),
            2 => _ = edits.row(&row).delete(deletion),
            3..8 => _ = edits.row(&row).cell(Cell::tombstone(column, deletion)),
            8..14 => _ = edits.row(&row).mark(Marker { timestamp, expiry }),
            kind => {
                for _ in 0..if kind < 20 { 60 } else { 1 } {
                    let path = if column.0 % 2 == 0 { vec![rng.u8(..200); rng.usize(1..3)] } else { Vec::new() };
                    let len = if rng.u8(..40) == 0 { rng.usize(400..12_000) } else { rng.usize(..60) };
                    let value = vec![rng.u8(..); len];
                    let cell = Cell { path: &path, ..Cell::new(column, &value, timestamp, expiry) };
                    let is_removal = !path.is_empty() && rng.u8(..6) == 0;
                    edits.row(&row).cell(if is_removal {
                        Cell { life: Life::Deleted(1), value: &[], ..cell }
                    } else {
                        cell
                    });
                }
            }
        }
    }
    edits.build()
}

fn check_read(stored: &MemtablePartition, model: Partition<'_>, want: WantedRange<'_>) {
    let Ok(copy) = stored.try_copy(want, |_| Ok::<_, std::convert::Infallible>(()));
    assert!(want.begins_in(copy.range.span()));
    let expected = PartitionBuf::merged(&[model, Partition::default()], copy.range.span());
    let (found, expected) = (copy.partition.view(), expected.view());
    assert_eq!(found.deletion(), expected.deletion());
    assert!(found.range_tombstones().eq(expected.range_tombstones()));
    assert_eq!(found.row_count(), expected.row_count());
    for (found, expected) in found.rows(Span::ALL).zip(expected.rows(Span::ALL)) {
        assert!(found.head == expected.head && found.cells().eq(expected.cells()));
    }
    let mut lent = Vec::new();
    if let Some(window) = stored.lend(want, |piece| lent.push(piece)).map(|cover| cover.intersect(want.span)) {
        let rows = |inputs: &[Partition<'_>]| {
            let merged = PartitionBuf::merged(inputs, window);
            Vec::from_iter(merged.view().rows(Span::ALL).map(|row| (row.clustering().to_vec(), row.cells().count())))
        };
        assert!(rows(&lent) == rows(&[model]) && (window == want.span || rows(&lent).len() > want.rows));
    }
    assert_eq!(stored.touches(want.span), !PartitionBuf::merged(&[model], want.span).view().is_empty());
}

#[test]
fn a_partition_reads_as_the_merge_of_its_writes_however_large_its_rows() {
    for (seed, rows) in (0..12).zip([1, 3, 8, 60].into_iter().cycle()) {
        let (rng, mut model) = (&mut fastrand::Rng::with_seed(seed), PartitionBuf::default());
        let (mut stored, mut size) = (MemtablePartition::default(), 0);
        for step in 0..500 {
            let update = random_update(rng, rows, step);
            let is_shadowed = shadows_by_purgeable(model.view(), update.view(), Span::ALL);
            assert_eq!(stored.shadows_by_purgeable(update.view()), is_shadowed, "seed {seed}, step {step}");
            size += stored.apply(update.view(), &mut Vec::new());
            model = PartitionBuf::merged(&[model.view(), update.view()], Span::ALL);

            let (range, reversed) = (range(rng, rows), rng.bool());
            let want = WantedRange { span: range.span(), reversed, rows: [0, 1, 2, usize::MAX][rng.usize(..4)] };
            check_read(&stored, model.view(), want);
            let (model, timestamp) = (model.view(), step - rng.i64(0..400));
            assert_eq!(stored.has_live_up_to(timestamp, 20), pieces::has_live_up_to(model, timestamp, 20));
            let oldest = model.rows(Span::ALL).filter_map(|row| row.oldest_timestamp()).min();
            assert!(oldest.is_none_or(|oldest| stored.oldest_timestamp().is_some_and(|bound| bound <= oldest)));
        }
        assert!(stored.whole().is_none() && size as usize >= model.size() * 3 / 4);

        let mut edits = PartitionBuilder::new();
        edits.delete(Deletion { timestamp: 1_000, at: 1 });
        assert!((0..1_000).contains(&(size + stored.apply(edits.build().view(), &mut Vec::new()))), "seed {seed}");
    }
}

#[test]
fn a_tombstone_reaches_every_piece_of_a_very_wide_partition() {
    let (mut stored, value) = (MemtablePartition::default(), [0; 3_000]);
    for row in 0..1_000_u16 {
        let mut edits = PartitionBuilder::new();
        edits.row(&row.to_be_bytes()).cell(Cell::new(ColumnId(0), &value, (row / 999).into(), None));
        stored.apply(edits.build().view(), &mut Vec::new());
    }
    let mut edits = PartitionBuilder::new();
    edits.delete(Deletion { timestamp: 0, at: 1 });
    stored.apply(edits.build().view(), &mut Vec::new());
    edits.row(&999_u16.to_be_bytes()).cell(Cell::new(ColumnId(0), &value, 1, None));
    check_read(&stored, edits.build().view(), WantedRange { span: Span::ALL, reversed: false, rows: usize::MAX });
    assert!(stored.size() < 5_000 && !stored.has_live_up_to(0, 0));
}

#[test]
fn a_series_that_grows_at_either_end_reads_as_the_merge_of_its_writes() {
    for seed in 0..6 {
        let (rng, mut model) = (&mut fastrand::Rng::with_seed(seed), PartitionBuf::default());
        let (mut stored, mut size, mut ends) = (MemtablePartition::default(), 0, (0x4000_u16, 0x4000_u16));
        for step in 0..1_200 {
            let row = match (seed % 3, rng.u8(..20)) {
                (_, 0) => rng.u16(ends.0..=ends.1),
                (0, _) | (2, ..10) => ends.1 + 2,
                _ => ends.0 - 2,
            };
            ends = (ends.0.min(row), ends.1.max(row));
            let (mut edits, key) = (PartitionBuilder::new(), row.to_be_bytes());
            edits.row(&key).cell(Cell::new(ColumnId(0), &[7; 90][..rng.usize(..90)], step, None));
            if seed >= 3 && step % 300 == 299 {
                let (start, end) = ((row - 9).to_be_bytes(), (row + 9).to_be_bytes());
                edits.delete_range(Span { start: &start, end: &end }, Deletion { timestamp: step + 2, at: 1 });
            }
            size += stored.apply(edits.build().view(), &mut Vec::new());
            model = PartitionBuf::merged(&[model.view(), edits.build().view()], Span::ALL);
            let rows = if step % 100 == 99 { usize::MAX } else { 3 };
            check_read(&stored, model.view(), WantedRange { span: Span::ALL, reversed: rng.bool(), rows });
        }
        assert!((model.size()..model.size() * 5 / 4).contains(&(size as usize)), "seed {seed}: {size}");
    }
}
