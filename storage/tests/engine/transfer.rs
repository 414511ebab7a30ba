//! Export and ingest: files travel byte for byte, whole or clipped, and are adopted all at once or not at all.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use terrace_storage::*;

use crate::crashes::at_each_call;
use crate::rig::{ALL_TOKENS, Rig, TABLE, noise, options, uncached};

const ROWS: u32 = 60;
const LOWER: RangeInclusive<Token> = Token::MIN..=Token(0);
const UPPER: RangeInclusive<Token> = Token(1)..=Token::MAX;

/// Row `key` has one cell, in the column `key % 5`. Every tenth is deleted, in another run, and some are not flushed.
fn source() -> Rig {
    let rig = Rig::new(Options { block_size: 200, ..uncached() });
    rig.set_compaction(|options| options.sstable_size = Some(1_500));
    for key in 0..ROWS {
        rig.edit(key, |edit| _ = edit.row(&[]).cell(Cell::new(ColumnId(key % 5), &noise(key, 100), 5, None)));
        (key == ROWS - 10).then(|| rig.flush());
    }
    (0..ROWS).step_by(10).for_each(|key| rig.delete(key, 6));
    rig
}

/// A database whose catalogue has given its ids to other sets. Row 0 is old, row 1 is newer than the source's, and row 2
/// is cached as absent.
fn destination(options: Options) -> Rig {
    let rig = Rig::new(options);
    rig.edit(0, |edit| _ = edit.row(&[]).cell(Cell::new(ColumnId(9), b"old", 1, None)));
    rig.edit(1, |edit| _ = edit.row(&[]).cell(Cell::new(ColumnId(1), b"newer", 9, None)));
    rig.flush();
    (0..9).for_each(|key| drop(rig.get(key % 3)));
    rig.clock.advance(1);
    rig.settle();
    rig
}

/// Whether the destination has what it should after an ingest of these tokens.
fn has(rig: &Rig, tokens: &RangeInclusive<Token>) -> bool {
    (0..ROWS).all(|key| {
        let expected = match (key, tokens.contains(&Token::of(&key.to_be_bytes()))) {
            (1, _) => Some((1, b"newer".to_vec())),
            (0, false) => Some((9, b"old".to_vec())),
            (_, is_ingested) => (is_ingested && key % 10 != 0).then(|| (key % 5, noise(key, 100))),
        };
        let piece = rig.read(key, RowSelection::default()).expect("reads succeed");
        let cell = piece.partition.view().head().and_then(|row| row.live_cells(0).next());
        cell.map(|cell| (cell.column.0, cell.value.to_vec())) == expected
    })
}

/// An export as it would come over a network, with a change to the bytes of one file or of the listing.
struct Remote<'a>(&'a Export, Option<(Option<u64>, u64)>);

impl ExportSource for Remote<'_> {
    fn listing(&self) -> Result<Vec<u8>> {
        let mut listing = self.0.listing()?;
        self.1.filter(|(file, _)| file.is_none()).into_iter().for_each(|(_, at)| listing[at as usize] ^= 1);
        Ok(listing)
    }

    fn read_at(&self, file: u64, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.0.read_at(file, buffer, offset)?;
        self.1.filter(|(damaged, _)| *damaged == Some(file)).into_iter().for_each(|(_, at)| buffer[at as usize] ^= 1);
        Ok(())
    }
}

#[test]
fn an_export_is_adopted_whole_or_clipped_by_either_side_and_outlives_its_table() {
    for (exported, ingested, both) in
        [(ALL_TOKENS, ALL_TOKENS, ALL_TOKENS), (LOWER, ALL_TOKENS, LOWER), (ALL_TOKENS, UPPER, UPPER)]
    {
        let (from, to) = (source(), destination(options()));
        let export = from.db.export(TABLE, exported).unwrap();
        from.command(Change::DropTable(TABLE));
        from.settle();
        let bytes = to.db.ingest(TABLE, &Remote(&export, None), ingested).unwrap();
        assert_eq!(bytes, to.count("ingested_bytes"));
        assert!(has(&to, &both) && has(&to.reopen(|_| ()).unwrap(), &both));
        to.compact();
        assert!(has(&to.reopen(|_| ()).unwrap(), &both));
        drop(export);
        assert!(from.files("sst").is_empty());
    }
}

#[test]
fn files_keep_their_bytes_and_identity_through_two_moves_a_snapshot_and_verify() {
    let (first, second, third) = (source(), destination(options()), Rig::new(options()));
    let export = first.db.export(TABLE, ALL_TOKENS).unwrap();
    second.db.ingest(TABLE, &Remote(&export, None), ALL_TOKENS).unwrap();
    let again = second.db.export(TABLE, ALL_TOKENS).unwrap();
    third.db.ingest(TABLE, &Remote(&again, None), ALL_TOKENS).unwrap();
    let identities: Vec<_> =
        third.db.export(TABLE, ALL_TOKENS).unwrap().files().iter().map(|it| (it.identity, it.size)).collect();
    assert!(
        export.files().iter().all(|file| file.identity.is_some() && identities.contains(&(file.identity, file.size)))
    );

    third.db.snapshot("s", &[TABLE], None).unwrap();
    let env = Env { fs: Arc::new(third.fs.power_cut(|| false)), ..Env::in_memory() };
    assert!(verify(&third.options, &env).unwrap().damage.is_empty());
    assert!(
        restore(Path::new("data/snapshots/s"), &Options::new("new"), &env, &mut |_, _| ()).unwrap().damage.is_empty()
    );
    assert!(has(&third.reopen(|_| ()).unwrap(), &ALL_TOKENS));
}

#[test]
fn a_table_is_split_in_two_without_writing_a_row() {
    let rig = source();
    let (export, halves) = (rig.db.export(TABLE, ALL_TOKENS).unwrap(), [(TableId(2), LOWER), (TableId(3), UPPER)]);
    for (table, tokens) in halves.clone() {
        rig.command(Change::PutTable(table, TableOptions::default()));
        rig.db.ingest(table, &export, tokens).unwrap();
    }
    for (table, tokens) in halves {
        let scan = Scan {
            table,
            from: PartitionKey::before(Token::MIN),
            last_token: Token::MAX,
            slice: RowSelection::default(),
        };
        let found = pollster::block_on(rig.db.scan(scan)).unwrap().partitions;
        let wanted = (0..ROWS).filter(|key| tokens.contains(&Token::of(&key.to_be_bytes())));
        assert!(found.len() == wanted.count() && found.iter().all(|(key, _)| tokens.contains(&key.token())));
    }
    // A change to the first file shows in the half that has it, as they are one file.
    let (first, files) = (rig.files("sst").remove(0), rig.files("sst"));
    rig.fs.tamper(&first, Vec::clear);
    assert!(files.iter().filter(|path| rig.size(path) == 0).count() > 1);
}

#[test]
fn a_flipped_bit_anywhere_in_an_export_is_refused_and_changes_nothing() {
    let (from, to) = (source(), destination(uncached()));
    let (export, files) = (from.db.export(TABLE, ALL_TOKENS).unwrap(), to.files("sst"));
    let (last, listing) = (export.files().pop().unwrap(), export.listing().unwrap().len() as u64);
    let places = (0..listing).step_by(7).map(|at| (None, at)).chain((0..last.size).map(|at| (Some(last.number), at)));
    for place in places {
        let result = to.db.ingest(TABLE, &Remote(&export, Some(place)), ALL_TOKENS);
        assert!(matches!(result, Err(Error::Corrupt { .. })), "{place:?}: {result:?}");
    }
    assert!(to.files("sst") == files && has(&to, &(Token::MAX..=Token::MAX)));
}

#[test]
fn a_crash_at_any_call_leaves_all_of_an_ingest_or_none_and_no_stale_row_in_the_cache() {
    let (from, mut outcomes) = (source(), [0, 0]);
    let export = from.db.export(TABLE, LOWER).unwrap();
    let ingest = |to: &Rig| {
        to.db.ingest(TABLE, &Remote(&export, None), ALL_TOKENS).map(|_| (0..3).for_each(|key| drop(to.try_get(key))))
    };
    at_each_call(
        || destination(options()),
        ingest,
        |to| {
            let is_whole = has(to, &LOWER);
            assert!(is_whole || has(to, &(Token::MAX..=Token::MAX)));
            assert_eq!(to.files("sst").len(), to.table().sstables);
            outcomes[usize::from(is_whole)] += 1;
        },
    );
    assert!(outcomes[0] > 0 && outcomes[1] > 0);
}

#[test]
fn a_crash_at_any_call_leaves_a_replaced_range_as_it_was_or_as_the_export_has_it() {
    let (from, mut outcomes) = (source(), [0, 0]);
    let export = from.db.export(TABLE, ALL_TOKENS).unwrap();
    at_each_call(
        || destination(options()),
        |to| to.db.replace_range(TABLE, &Remote(&export, None), ALL_TOKENS).map(drop),
        |to| {
            let is_replaced = (0..ROWS).all(|key| to.get(key) == from.get(key));
            assert!(is_replaced || has(to, &(Token::MAX..=Token::MAX)));
            outcomes[usize::from(is_replaced)] += 1;
        },
    );
    assert!(outcomes[0] > 0 && outcomes[1] > 0);
}

#[test]
fn ranges_that_are_ingested_one_by_one_become_one_run_and_are_not_rewritten() {
    let (from, to) = (source(), Rig::new(uncached()));
    from.compact();
    to.set_compaction(|options| options.min_run_size = 1);
    let export = from.db.export(TABLE, ALL_TOKENS).unwrap();
    for eighth in [3, -4, 0, 2, -1, -3, 1, -2] {
        let first = eighth << 61;
        to.db.ingest(TABLE, &Remote(&export, None), Token(first)..=Token(first + ((1 << 61) - 1))).unwrap();
    }
    to.settle();
    assert_eq!((to.count("compactions"), to.db.status().pending_compactions), (0, 0));
    let to = to.reopen(|_| ()).unwrap();
    assert!((0..ROWS).all(|key| to.get(key) == from.get(key)));
}

#[test]
fn a_folder_holds_an_export_once_it_has_its_listing() {
    let rig = source();
    let (export, env) = (rig.db.export(TABLE, ALL_TOKENS).unwrap(), rig.db.env().clone());
    let folder = ExportFolder::new(&env, Path::new("out"));
    assert!(matches!(rig.db.ingest(TABLE, &folder, ALL_TOKENS), Err(Error::Refused(_))));
    export.save(Path::new("out")).unwrap();
    assert!(matches!(export.save(Path::new("out")), Err(Error::Refused(_))));

    let saved = Env { fs: Arc::new(rig.fs.power_cut(|| false)), ..env };
    let to = destination(options());
    to.db.ingest(TABLE, &ExportFolder::new(&saved, Path::new("out")), ALL_TOKENS).unwrap();
    assert!(has(&to, &ALL_TOKENS));
}

#[test]
fn an_ingest_during_a_compaction_does_not_bring_back_a_row_that_reads_as_deleted() {
    let from = Rig::new(uncached());
    from.put(1, b"old", 1);
    let export = Arc::new(from.db.export(TABLE, ALL_TOKENS).unwrap());
    for calls in 0..4 {
        let rig = Arc::new(Rig::new(uncached()));
        rig.configure(TableOptions { gc_grace_seconds: 0, ..TableOptions::default() });
        rig.delete(1, 2);
        rig.put(2, b"stays", 1);
        rig.flush();
        rig.clock.advance(1);
        let (same, export) = (Arc::downgrade(&rig), export.clone());
        rig.fs.interrupt(calls, move |_| {
            let rig = same.upgrade().expect("the test is running");
            rig.db.ingest(TABLE, &Remote(&export, None), ALL_TOKENS).unwrap();
            assert_eq!(rig.get(1), None);
        });
        rig.compact();
        assert_eq!((rig.count("ingested_bytes") > 0, rig.get(1)), (true, None));
    }
}

#[test]
fn a_range_is_removed_whole_or_not_at_all_and_stays_removed() {
    let keys_in = |tokens: &RangeInclusive<Token>| {
        Vec::from_iter((0..ROWS).filter(|key| key % 10 != 0 && tokens.contains(&Token::of(&key.to_be_bytes()))))
    };
    let live_keys = |rig: &Rig| {
        let is_live = |&key: &u32| {
            let piece = rig.read(key, RowSelection::default()).unwrap();
            piece.partition.view().head().is_some_and(|row| row.live_cells(0).next().is_some())
        };
        Vec::from_iter((0..ROWS).filter(is_live))
    };
    let remove = |rig: &Rig| rig.db.remove_range(&[TABLE], UPPER, CachedRows::Drop);
    at_each_call(source, remove, |rig| assert!([keys_in(&LOWER), keys_in(&ALL_TOKENS)].contains(&live_keys(rig))));

    let rig = source();
    remove(&rig).unwrap();
    assert_eq!(live_keys(&rig), keys_in(&LOWER));
    let rig = rig.reopen(|_| ()).unwrap();
    rig.compact();
    assert_eq!(live_keys(&rig), keys_in(&LOWER));
}

#[test]
fn an_export_of_half_a_file_is_cut_out_of_it_within_a_budget() {
    let from = source();
    from.set_compaction(|options| options.sstable_size = None);
    from.compact();
    let sizes = [0, u64::MAX].map(|budget| {
        let (export, to) = (from.db.export_all(&[TABLE], LOWER, budget).unwrap().remove(0).1, destination(uncached()));
        to.db.ingest(TABLE, &export, ALL_TOKENS).unwrap();
        assert!(has(&to, &LOWER));
        export.files().iter().map(|file| file.size).sum::<u64>()
    });
    assert!(sizes[1] < sizes[0] * 2 / 3, "{sizes:?}");
    from.delete(0, 7);
    from.flush();
    from.compact();
    assert_eq!(from.files("sst").len(), 1);
}
