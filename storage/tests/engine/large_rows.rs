//! Rows that are larger than a block lie in fragments, which compaction merges a few at a time.

use terrace_storage::*;

use crate::model::{Edit, expected, observed};
use crate::rig::{Rig, noise, uncached};

fn element(row: &[u8], column: u32, index: u32, timestamp: Timestamp, life: Life) -> Edit {
    let value = if matches!(life, Life::Deleted(_)) { Vec::new() } else { noise(index, 40) };
    Edit::Cell { row: row.into(), column, path: index.to_be_bytes().into(), timestamp, life, value }
}

fn check(rig: &Rig, edits: &[Edit]) {
    for reversed in [false, true] {
        let (mut seen, mut rest) = (crate::model::SeenRows::new(), Some(Span::ALL.into()));
        while let Some(range) = rest {
            let piece = rig.read(1, RowSelection { range, reversed, with_head: true, rows: 1 }).expect("reads succeed");
            seen.extend(observed(piece.partition.view().rows(Span::ALL), rig.clock.seconds()));
            rest = piece.rest;
        }
        assert!(seen == expected(edits, rig.clock.seconds()));
    }
}

#[test]
fn fragments_merge_as_whole_rows_do() {
    for seed in 0..24 {
        println!("seed {seed}");
        let (mut rng, mut edits) = (fastrand::Rng::with_seed(seed), Vec::new());
        let rig = Rig::new(Options { block_size: [8, 32][seed as usize % 2], ..uncached() });
        rig.configure(TableOptions { gc_grace_seconds: [0, 1_000][rng.usize(..2)], ..TableOptions::default() });
        rig.set_compaction(|options| options.sstable_size = [None, Some(2_000)][rng.usize(..2)]);
        for round in 0..8 {
            let before = edits.len();
            for _ in 0..[3, 60, 300][rng.usize(..3)] {
                let (row, column, timestamp) =
                    ([&[][..], &[3], &[4]][rng.usize(..3)], rng.u32(..3), 10 * round + rng.i64(0..10));
                let (index, deletion) = (rng.u32(..100), Deletion { timestamp: timestamp - 15, at: 0 });
                edits.push(match rng.u32(..400) {
                    0 => Edit::DeleteRow(row.into(), deletion),
                    1 => Edit::DeletePartition(deletion),
                    2..6 => Edit::Cell {
                        row: row.into(),
                        column,
                        path: vec![],
                        timestamp: timestamp - 15,
                        life: Life::Deleted(0),
                        value: vec![],
                    },
                    6..10 => Edit::Mark(row.into(), Marker { timestamp, expiry: None }),
                    10..60 => element(row, column, index, timestamp, Life::Deleted(0)),
                    _ => element(row, column, index, timestamp, Life::Forever),
                });
            }
            rig.edit(1, |partition| edits[before..].iter().for_each(|edit| edit.add_to(partition)));
            rig.flush();
            rig.clock.advance(1);
            check(&rig, &edits);
            if rng.u8(..3) == 0 {
                rig.compact()
            } else {
                rig.settle()
            }
            check(&rig, &edits);
        }
    }
}

#[test]
fn salvage_keeps_the_fragments_around_a_damaged_one() {
    let rig = Rig::new(Options { block_size: 32, ..uncached() });
    rig.edit(1, |partition| (0..500).for_each(|index| element(&[3], 0, index, 1, Life::Forever).add_to(partition)));
    rig.db.close().unwrap();
    let fs = rig.fs.power_cut(|| false);
    fs.tamper(&rig.files("sst")[0], |bytes| bytes[10_000] ^= 1);
    let env = Env { fs: std::sync::Arc::new(fs.clone()), ..Env::in_memory() };
    assert_eq!(salvage(&rig.options, &env).unwrap().damage.len(), 1);
    let piece = rig.open_on(fs).unwrap().read(1, RowSelection::default()).unwrap();
    assert!((470..500).contains(&piece.partition.view().row(&[3]).unwrap().cells().count()));
}
