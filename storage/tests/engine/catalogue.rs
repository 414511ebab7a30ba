//! The schema catalogue.

use terrace_storage::*;

use crate::rig::{Rig, TABLE, options};

/// Row `key` has the columns whose bits are set in it.
fn columns(key: u32) -> impl Iterator<Item = ColumnId> {
    (0..32).filter(move |bit| key & 1 << bit != 0).map(ColumnId)
}

fn write(rig: &Rig, keys: impl Iterator<Item = u32>) {
    for key in keys {
        rig.edit(key, |partition| {
            let mut row = partition.row(&[]);
            columns(key).for_each(|column| _ = row.cell(Cell::new(column, b"v", 1, None)));
        });
    }
    rig.flush();
}

fn check(rig: &Rig, keys: impl Iterator<Item = u32>) {
    for key in keys {
        let piece = rig.read(key, RowSelection::default()).expect("reads succeed");
        let row = piece.partition.view().head().expect("the row was written");
        assert!(row.cells().map(|cell| cell.column).eq(columns(key)), "row {key}");
    }
}

#[test]
fn rows_with_the_same_columns_share_an_entry_across_sstables_and_restarts() {
    let rig = Rig::new(options());
    write(&rig, 1..8);
    let rig = rig.reopen(|_| ()).unwrap();
    write(&rig, 4..12);
    assert_eq!(rig.db.status().catalogue_entries, 11);
    check(&rig, 1..12);
}

#[test]
fn the_saving_is_the_names_less_the_id() {
    let rig = Rig::new(options());
    let name_lengths = (0..3).map(|column| (ColumnId(column), 6)).collect();
    rig.configure(TableOptions { name_lengths, ..TableOptions::default() });
    write(&rig, [0b111, 0b001].into_iter());
    // A count and, for each column, a length and six letters; against one byte of id.
    assert_eq!(rig.table().catalogue_saved_bytes, (1 + 3 * 7 - 1) + (1 + 7 - 1));
}

#[test]
fn a_table_with_too_many_sets_falls_back_to_bitmaps() {
    let rig = Rig::new(options());
    write(&rig, 1..4_500);
    assert_eq!(rig.db.status().catalogue_entries, 4_096);
    check(&rig.reopen(|_| ()).unwrap(), (1..4_500).step_by(7));
}

#[test]
fn unused_entries_are_reclaimed_in_memory_and_on_disk() {
    let rig = Rig::new(options());
    write(&rig, 1..1_000);
    let before = rig.total_size("cat");
    rig.command(Change::TruncateTable(TABLE));
    write(&rig, 1..4);
    write(&rig, 4..6);
    assert_eq!(rig.db.status().catalogue_entries, 5);
    assert!(rig.total_size("cat") < before / 5);
    check(&rig.reopen(|_| ()).unwrap(), 1..6);
}
