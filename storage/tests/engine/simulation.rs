//! Random writes, reads, maintenance, ingests, I/O errors, full disks and power cuts, compared with the model. A seed
//! fixes the whole run. Every fourth starts from data of format version 1.
//!
//! Each seed also runs with *late* writes, whose timestamps lag by more than a grace period. Whether one is deleted
//! depends on what compaction has purged. So before each write the model is told which tombstones the SSTables still
//! have, and must show the same rows with those as it did before.
//!
//! `TERRACE_SEEDS=100..2000` chooses other seeds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use fastrand::Rng;
use pollster::block_on;
use terrace_storage::*;

use crate::model::{Edit, SeenRows, edits_of, expected, observed};
use crate::rig::{Rig, noise, token};
use crate::version_1;

const TABLES: [TableId; 2] = [TableId(1), TableId(2)];
const GRACE: u32 = 20;

type Model = BTreeMap<(TableId, PartitionKey), Vec<Edit>>;

#[test]
fn the_engine_agrees_with_the_model() {
    run_seeds(false);
}

#[test]
fn late_writes_agree_with_the_model() {
    run_seeds(true);
}

fn run_seeds(has_late_writes: bool) {
    let seeds = std::env::var("TERRACE_SEEDS").unwrap_or("0..48".into());
    let range = seeds.split_once("..").and_then(|(first, last)| Some(first.parse().ok()?..last.parse().ok()?));
    for seed in range.expect("TERRACE_SEEDS is a range") {
        println!("seed {seed}");
        let mut simulation = Simulation::new(seed, has_late_writes);
        (0..400).for_each(|_| simulation.step());
        simulation.restart(None);
    }
}

fn other_than(table: TableId) -> TableId {
    TABLES[usize::from(table == TABLES[0])]
}

struct Simulation {
    rng: Rng,
    rig: Rig,
    model: Model,
    keys: u32,
    has_late_writes: bool,
    /// Whether maintenance has failed since the last start, so that a purge may not be durable.
    may_undo_purge: bool,
    /// The partitions written since then. A power cut may bring back a tombstone that shadows those writes.
    unsettled: BTreeSet<(TableId, PartitionKey)>,
}

impl Simulation {
    fn new(seed: u64, has_late_writes: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut one_of = |sizes: &[usize]| sizes[rng.usize(..sizes.len())];
        let options = Options {
            memtable_size: one_of(&[4 << 10, 32 << 10, 1 << 20]),
            block_size: one_of(&[8, 32, 300, 8 << 10, 8 << 10]),
            log_segment_size: one_of(&[1 << 10, 1 << 20]),
            index_cache_size: one_of(&[0, 2 << 10, 1 << 20]),
            ram_cache_size: one_of(&[0, 64 << 10, 8 << 20]),
            ssd_cache_size: one_of(&[0, 32 << 10, 1 << 20]) as u64,
            admission: Admission::PRESETS[one_of(&[0, 1, 2, 3])],
            collection: [Collection::Silent, Collection::CopyAll, Collection::Watermarks(Default::default())]
                [one_of(&[0, 1, 2])],
            write_back_size: one_of(&[0, 0, 16 << 10]) as u64,
            ..crate::rig::options()
        };
        let keys = one_of(&[2, 8, 40]) as u32;
        let (fs, model) =
            if seed % 4 == 3 { (version_1::files(), version_1::full_model()) } else { Default::default() };
        let rig = Rig::open(options, fs, Arc::default()).expect("the directory opens");
        for table in TABLES {
            let time_window = std::num::NonZero::new([0, 0, 8][rng.usize(..3)]);
            let gc_grace_seconds = if has_late_writes { 0 } else { GRACE };
            let options = TableOptions { gc_grace_seconds, time_window, ..TableOptions::default() };
            rig.command(Change::PutTable(table, options));
            let mut compaction = CompactionOptions::default();
            compaction.sstable_size = [None, Some(200), Some(2_000)][rng.usize(..3)];
            compaction.levels =
                vec![[LevelRule::tiered(4, 3.0), LevelRule::tiered(8, 3.0), LevelRule::leveled(3.0)][rng.usize(..3)]];
            (compaction.min_run_size, compaction.tombstone_interval) = [(1 << 20, None), (1, Some(1))][rng.usize(..2)];
            rig.command(compaction.change(table));
        }
        Self { rng, rig, model, keys, has_late_writes, may_undo_purge: false, unsettled: BTreeSet::new() }
    }

    fn step(&mut self) {
        let table = TABLES[self.rng.usize(..2)];
        let db = self.rig.db.clone();
        self.rig.fs.set_page_cache([0, 70, 100][self.rng.usize(..3)]);
        let mut attempted = None;
        let step = self.rng.u32(..if self.has_late_writes { 232 } else { 200 });
        let result = match step {
            0..3 => self.export(table).and_then(|(export, tokens, model)| {
                attempted = Some(model);
                db.ingest(other_than(table), &export, tokens).map(drop)
            }),
            3..90 => self.mutation().and_then(|(mutation, model)| {
                attempted = Some(model);
                block_on(db.write(mutation))
            }),
            90..140 => self.check_read(table),
            140..146 => self.check_scan(table),
            146..166 => db.step().map(drop),
            166..178 => db.flush(&[table]),
            178..181 => db.compact(&[table]),
            181 => return self.rig.fs.fill(self.rng.u64(..40)),
            182..186 => return self.rig.fs.limit("", usize::MAX),
            186..194 => return self.rig.clock.advance(self.rng.i64(1..9)),
            194 => {
                attempted = Some(self.model.clone().into_iter().filter(|((of, _), _)| *of != table).collect());
                block_on(db.command(Command(vec![Change::TruncateTable(table)])))
            }
            195..198 => {
                let under = ["", "data/cache"][self.rng.usize(..2)];
                return self.rig.fs.fail(under, self.rng.u64(..40), if self.rng.bool() { 1 } else { u64::MAX });
            }
            198..200 => return self.restart(None),
            200..216 => db.flush(&[table]).and_then(|()| db.compact(&[table])),
            216..230 => return self.rig.clock.advance(1),
            _ => {
                attempted = Some(self.model.clone());
                let gc_grace_seconds = [0, 0, 3, GRACE][self.rng.usize(..4)];
                let options = TableOptions { gc_grace_seconds, ..TableOptions::default() };
                block_on(db.command(Command(vec![Change::PutTable(table, options)])))
            }
        };
        self.may_undo_purge |= self.has_late_writes && result.is_err() && !(90..146).contains(&step);
        match result {
            Ok(()) => self.model = attempted.unwrap_or_else(|| std::mem::take(&mut self.model)),
            // Nothing was changed, and no restart is needed.
            Err(Error::Full(_)) => {}
            Err(error) => {
                let is_ingest_in_doubt = step < 3 && error.to_string().contains("no storage space");
                assert!(error.to_string().contains("injected failure") || is_ingest_in_doubt, "{error}");
                // After a failed write only a restart settles whether it was made.
                if attempted.is_some() || self.rng.bool() {
                    self.restart(attempted);
                }
            }
        }
    }

    /// Cuts the power, perhaps again during recovery. A write in doubt must then be there whole, or not at all.
    fn restart(&mut self, mut in_doubt: Option<Model>) {
        let mut fs = self.rig.fs.power_cut(|| self.rng.bool());
        let open = |fs: &MemoryFs| self.rig.open_on(fs.clone());
        while self.rng.bool() {
            fs.fail("", self.rng.u64(..90), u64::MAX);
            drop(open(&fs));
            fs.fail("", 0, 0);
            if self.rng.bool() {
                fs = fs.power_cut(|| self.rng.bool());
            }
        }
        if self.rng.u8(..4) == 0 {
            fs.fill(self.rng.u64(..90));
        }
        self.rig = open(&fs).expect("recovery succeeds");
        fs.limit("", usize::MAX);

        self.may_undo_purge = false;
        for (table, key) in std::mem::take(&mut self.unsettled) {
            let stored = self.stored(table, &key).expect("no failure is set");
            for model in in_doubt.iter_mut().chain([&mut self.model]) {
                model.insert((table, key.clone()), stored.clone());
            }
        }

        let now = self.now();
        let everything = |model: &Model| TABLES.map(|table| Self::expected_table(model, table, Span::ALL, now));
        let found = TABLES.map(|table| self.scan(table, &RowSelection::default()).expect("no failure is set"));
        match in_doubt {
            Some(made) if found != everything(&self.model) => {
                assert_eq!(found, everything(&made));
                self.model = made;
            }
            // If both look alike, the difference is in what they shadow. A truncation makes the models agree again.
            Some(made) if found == everything(&made) => {
                TABLES.into_iter().for_each(|table| self.rig.command(Change::TruncateTable(table)));
                self.model.clear();
            }
            _ => assert_eq!(found, everything(&self.model)),
        }
        // Scans go around the cache, which may be warm.
        (0..self.keys).for_each(|n| self.check_read(TABLES[n as usize % 2]).expect("no failure is set"));
    }

    fn now(&self) -> Seconds {
        self.rig.clock.seconds()
    }

    fn key(&mut self) -> PartitionKey {
        PartitionKey::new(&self.rng.u32(..self.keys).to_be_bytes())
    }

    fn clustering(&mut self) -> Vec<u8> {
        if self.rng.u8(..8) == 0 { Vec::new() } else { vec![self.rng.u8(1..12), self.rng.u8(1..8)] }
    }

    fn bound(&mut self) -> Vec<u8> {
        let mut bound = self.clustering();
        bound.truncate(self.rng.usize(1..3));
        bound.extend([&[][..], &[0], &[0xFF]][self.rng.usize(..3)]);
        bound
    }

    /// Timestamps collide and run out of order. Only late ones lag by a grace period.
    fn edit(&mut self) -> Edit {
        let (now, row) = (self.now(), self.clustering());
        let is_late = self.has_late_writes && self.rng.bool();
        let timestamp = if is_late { self.rng.i64(-4..now + 5) } else { now + self.rng.i64(-4..5) };
        let deletion = Deletion { timestamp, at: now };
        let expiry = Expiry::after(if self.rng.u8(..4) == 0 { self.rng.u32(1..9) } else { 0 }, now);
        // Columns from 3 up hold elements.
        let column = self.rng.u32(..5);
        let path = if column < 3 { Vec::new() } else { vec![self.rng.u8(1..4)] };
        let tombstone =
            |path| Edit::Cell { row: row.clone(), column, path, timestamp, life: Life::Deleted(now), value: vec![] };
        match self.rng.u8(..200) {
            0 => Edit::DeletePartition(deletion),
            1..6 => Edit::DeleteRange(self.bound(), self.bound(), deletion),
            6..16 => Edit::DeleteRow(row, deletion),
            16..26 => tombstone(Vec::new()),
            26..36 => tombstone(path),
            36..66 => Edit::Mark(row, Marker { timestamp, expiry }),
            _ => {
                let value =
                    [noise, token][self.keys as usize / 8 % 2](self.rng.u32(..), [0, 2, 200][self.rng.usize(..3)]);
                Edit::Cell { row, column, path, timestamp, life: expiry.into(), value }
            }
        }
    }

    /// All that the memtables and SSTables hold of a partition, dead or alive.
    fn stored(&self, table: TableId, key: &PartitionKey) -> Result<Vec<Edit>> {
        let (mut edits, mut rest) = (Vec::new(), Some(ClusteringRange::from(Span::ALL)));
        while let Some(range) = rest {
            let read = Read {
                table,
                key: key.clone(),
                slice: RowSelection { range, ..RowSelection::default() },
                bypass_cache: true,
            };
            let piece = block_on(self.rig.db.read(read))?;
            edits.extend(edits_of(piece.partition.view()));
            rest = piece.rest;
        }
        Ok(edits)
    }

    /// A mutation, and the model after it.
    fn mutation(&mut self) -> Result<(Mutation, Model)> {
        let (mut mutation, mut model, mut written) = (Mutation::new(), self.model.clone(), BTreeSet::new());
        for _ in 0..self.rng.u8(1..3) {
            let (table, key, mut partition) = (TABLES[self.rng.usize(..2)], self.key(), PartitionBuilder::new());
            if self.has_late_writes && written.insert((table, key.clone())) {
                let (stored, known) = (self.stored(table, &key)?, model.entry((table, key.clone())).or_default());
                assert_eq!(expected(&stored, self.now()), expected(known, self.now()), "{key:?}");
                *known = stored;
            }
            let edits: Vec<_> = (0..[1, 3, 12][self.rng.usize(..3)]).map(|_| self.edit()).collect();
            edits.iter().for_each(|edit| edit.add_to(&mut partition));
            mutation.add(table, key.bytes(), &partition);
            model.entry((table, key)).or_default().extend(edits);
        }
        self.unsettled.extend(written.into_iter().filter(|_| self.may_undo_purge));
        Ok((mutation, model))
    }

    /// An export of a table, some of its tokens, and the model after the other table has ingested those.
    ///
    /// Its rows are old. So, as for a late write, the model is told which tombstones both tables still have.
    fn export(&mut self, table: TableId) -> Result<(Export, RangeInclusive<Token>, Model)> {
        let mut token = || if self.rng.bool() { self.key().token() } else { Token(self.rng.i64(..)) };
        let (first, last, limit) = (token(), token(), token());
        let (exported, ingested) = (first.min(last)..=first.max(last), Token::MIN..=limit.max(first));
        self.rig.db.flush(&TABLES)?;
        let (export, mut model) = (self.rig.db.export(table, exported.clone())?, self.model.clone());
        let keys = self.model.keys().filter(|(of, _)| *of == table).map(|(_, key)| key);
        for key in keys.filter(|key| exported.contains(&key.token()) && ingested.contains(&key.token())) {
            let mut both = Vec::new();
            for place in [(table, key.clone()), (other_than(table), key.clone())] {
                let (stored, known) = (self.stored(place.0, key)?, self.model.get(&place).map_or(&[][..], |it| it));
                assert_eq!(expected(&stored, self.now()), expected(known, self.now()), "{key:?}");
                both.extend(stored);
            }
            model.insert((other_than(table), key.clone()), both);
        }
        Ok((export, ingested, model))
    }

    fn slice(&mut self) -> RowSelection {
        let (start, end) = (self.bound(), self.bound());
        let range = if self.rng.bool() { Span::ALL.into() } else { Span { start: &start, end: &end }.into() };
        RowSelection {
            range,
            reversed: self.rng.bool(),
            with_head: false,
            rows: [1, 5, usize::MAX][self.rng.usize(..3)],
        }
    }

    fn check_read(&mut self, table: TableId) -> Result<()> {
        let (key, now) = (self.key(), self.now());
        let slice = RowSelection { with_head: self.rng.bool(), ..self.slice() };
        let all = expected(self.model.get(&(table, key.clone())).map_or(&[], |edits| edits), now);
        let within = |head: bool| -> SeenRows {
            all.clone()
                .into_iter()
                .filter(|(row, _)| slice.range.span().contains(row) || head && row.is_empty())
                .collect()
        };

        let read = Read { table, key: key.clone(), slice: slice.clone(), bypass_cache: self.rng.u8(..8) == 0 };
        let first = block_on(self.rig.db.read(read))?;
        assert_eq!(self.read_on(table, &key, &slice, first)?, within(slice.with_head), "{key:?} {slice:?}");

        self.rig.db.peek(table, key.as_ref(), slice.range.span(), |partition| {
            let mut seen = observed(partition.rows(slice.range.span()), now);
            seen.extend(observed(partition.rows(Span::HEAD), now));
            assert_eq!(seen, within(true), "{key:?} {slice:?}");
        });
        let want = WantedRange { span: slice.range.span(), reversed: slice.reversed, rows: slice.rows };
        let check_leading = |partition: Partition<'_>, window: Span<'_>| {
            let is_leading = if want.reversed { window.end == want.span.end } else { window.start == want.span.start };
            assert!(is_leading && !window.is_empty(), "{key:?} {slice:?}");
            let right: SeenRows = all.clone().into_iter().filter(|(row, _)| window.contains(row)).collect();
            assert_eq!(observed(partition.rows(window), now), right, "{key:?} {slice:?}");
        };
        (!want.span.is_empty()).then(|| self.rig.db.peek_rows(table, key.as_ref(), want, check_leading));
        Ok(())
    }

    /// The rows of a piece and of all that follow it. None but the head row may come twice.
    fn read_on(&self, table: TableId, key: &PartitionKey, slice: &RowSelection, mut piece: Piece) -> Result<SeenRows> {
        let mut rows = SeenRows::new();
        loop {
            for (row, seen) in observed(piece.partition.view().rows(Span::ALL), self.now()) {
                assert!(rows.insert(row.clone(), seen).is_none() || slice.with_head && row.is_empty());
            }
            let Some(range) = piece.rest else { return Ok(rows) };
            let read =
                Read { table, key: key.clone(), slice: RowSelection { range, ..slice.clone() }, bypass_cache: false };
            piece = block_on(self.rig.db.read(read))?;
        }
    }

    fn check_scan(&mut self, table: TableId) -> Result<()> {
        let slice = self.slice();
        assert_eq!(self.scan(table, &slice)?, Self::expected_table(&self.model, table, slice.range.span(), self.now()));

        let (from, now, mut found) = (self.key(), self.now(), Vec::new());
        let scan = Scan { table, from: from.clone(), last_token: Token::MAX, slice };
        let is_whole = self.rig.db.peek_scan(&scan, &mut |key, partition| {
            let rows = observed(partition.rows(Span::ALL), now);
            found.extend((!rows.is_empty()).then(|| (PartitionKey::new(key), rows)));
            found.len() < scan.slice.rows
        });
        let right =
            Self::expected_table(&self.model, table, Span::ALL, now).into_iter().filter(|(key, _)| *key >= from);
        is_whole.inspect(|()| assert_eq!(found, right.take(scan.slice.rows).collect::<Vec<_>>()));
        Ok(())
    }

    fn scan(&self, table: TableId, slice: &RowSelection) -> Result<Vec<(PartitionKey, SeenRows)>> {
        let (mut found, mut from) = (Vec::new(), PartitionKey::before(Token::MIN));
        loop {
            let scan = Scan { table, from: from.clone(), last_token: Token::MAX, slice: slice.clone() };
            let page = block_on(self.rig.db.scan(scan))?;
            for (key, piece) in page.partitions {
                from = key.after();
                let rows = self.read_on(table, &key, slice, piece)?;
                found.extend((!rows.is_empty()).then_some((key, rows)));
            }
            if page.done {
                return Ok(found);
            }
        }
    }

    fn expected_table(model: &Model, table: TableId, span: Span<'_>, now: Seconds) -> Vec<(PartitionKey, SeenRows)> {
        let rows = |edits| expected(edits, now).into_iter().filter(|(row, _)| span.contains(row)).collect::<SeenRows>();
        let partitions =
            model.iter().filter(|((of, _), _)| *of == table).map(|((_, key), edits)| (key.clone(), rows(edits)));
        partitions.filter(|(_, rows)| !rows.is_empty()).collect()
    }
}
