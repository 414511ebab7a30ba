//! A small database that has every kind of file, and every kind of thing in them. It is the same every time.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use pollster::block_on;
use terrace_storage::*;

pub const TABLES: [TableId; 2] = [TableId(1), TableId(2)];
pub const KEYS: Range<u8> = 0..8;
const NOW: Seconds = 1_000_000;

struct StoppedClock(Seconds);

impl Clock for StoppedClock {
    fn now(&self) -> Timestamp {
        self.0 * 1_000_000
    }
}

/// Which database an image is of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// One with no SSD tier, so that reads reach the SSTables.
    Plain,
    WithSsd,
    /// `fixtures/1`, which the first release made as [`Image::fill`] does, with its checksums off.
    Version1,
}

pub struct Image {
    pub fs: MemoryFs,
    has_ssd: bool,
}

impl Image {
    /// A copy of the files as a power cut left them, with writes in the log that are in no SSTable.
    pub fn copy(origin: Origin) -> Self {
        static ORIGINALS: [OnceLock<MemoryFs>; 3] = [const { OnceLock::new() }; 3];
        ignore_checksums_on_this_thread();
        let has_ssd = origin == Origin::WithSsd;
        let original = ORIGINALS[origin as usize].get_or_init(|| {
            let image = Self { fs: MemoryFs::default(), has_ssd };
            match origin {
                Origin::Version1 => image
                    .load(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/1"), "data".as_ref())
                    .expect("the fixture is there"),
                Origin::Plain | Origin::WithSsd => image.fill().expect("nothing is damaged yet"),
            }
            image.fs
        });
        Self { fs: original.power_cut(|| true), has_ssd }
    }

    pub fn open(&self) -> Result<Database> {
        let options = Options {
            background: false,
            block_size: 64,
            log_segment_size: 16 << 10,
            ram_cache_size: if self.has_ssd { 0 } else { 256 << 10 },
            ssd_cache_size: if self.has_ssd { 64 << 10 } else { 0 },
            admission: Admission { read_threshold: 1, write_threshold: 1 },
            ..Options::new("data")
        };
        Database::open(options, Env { fs: Arc::new(self.fs.clone()), clock: Arc::new(StoppedClock(NOW)), seed: 7 })
    }

    fn load(&self, from: &Path, to: &Path) -> std::io::Result<()> {
        if !from.is_dir() {
            return self.fs.create(to, Access::Buffered)?.write_at(&std::fs::read(from)?, 0);
        }
        from.read_dir()?
            .try_for_each(|entry| entry.and_then(|entry| self.load(&entry.path(), &to.join(entry.file_name()))))
    }

    /// The first table ends with a compacted run and a flushed one, and the second with a flushed one and a clipped one
    /// that it has ingested. The runs of the first have several files, one of which ends inside a partition.
    fn fill(&self) -> Result<()> {
        let database = self.open()?;
        let options = TableOptions {
            name: "k.t".into(),
            gc_grace_seconds: 100,
            name_lengths: (0..4).map(|column| (ColumnId(column), 5)).collect(),
            dropped_columns: [(ColumnId(3), 1)].into(),
            ..TableOptions::default()
        };
        let create = TABLES.map(|table| Change::PutTable(table, options.clone()));
        let mut compaction = CompactionOptions::default();
        compaction.sstable_size = Some(700);
        block_on(database.command(Command(create.into_iter().chain([compaction.change(TABLES[0])]).collect())))?;
        for (round, table) in [0, 0, 0, 1].into_iter().enumerate() {
            KEYS.into_iter().try_for_each(|key| block_on(database.write(mutation(TABLES[table], key, round as u8))))?;
            database.flush(&TABLES)?;
            if round == 1 {
                database.compact(&TABLES)?;
            }
        }
        database.ingest(TABLES[1], &database.export(TABLES[0], Token::MIN..=Token::MAX)?, Token::MIN..=Token(0))?;
        for (table, key) in TABLES.into_iter().flat_map(|table| KEYS.chain(KEYS).map(move |key| (table, key))) {
            let key = PartitionKey::new(&[key]);
            block_on(database.read(Read { table, key, slice: RowSelection::default(), bypass_cache: false }))?;
            while database.step()? {}
        }
        database.close()?;
        drop(database);

        let database = self.open()?;
        block_on(database.command(Command(vec![
            Change::PutMetadata("name".into(), b"value".into()),
            Change::DeleteMetadata("other".into()),
            Change::PutTable(TableId(3), options),
            Change::TruncateTable(TableId(3)),
            Change::DropTable(TableId(3)),
        ])))?;
        (0..4).try_for_each(|key| block_on(database.write(mutation(TABLES[0], key, 5))))
    }
}

/// Key 7 is a partition of several blocks. Values are random, so that some blocks are stored uncompressed.
pub fn mutation(table: TableId, key: u8, round: u8) -> Mutation {
    let mut random = fastrand::Rng::with_seed(u64::from(key) << 8 | u64::from(round));
    let (timestamp, mut edits) = (10 * Timestamp::from(round) + 5, PartitionBuilder::new());
    let deletion = Deletion { timestamp: timestamp - 1, at: NOW - random.i64(0..200) };
    match key % 4 {
        1 => edits.delete(deletion),
        2 | 3 => edits.delete_range(Span { start: &[1, round], end: &[1, round + 3] }, deletion),
        _ => {}
    }
    for index in 0..if key == 7 { 24 } else { key % 4 + 1 } {
        let clustering = if index == 0 { Vec::new() } else { vec![1, index] };
        let expiry = Expiry::after(50 * random.u32(0..3), NOW - 60);
        let value: Vec<u8> = (0..random.usize(0..24)).map(|_| random.u8(..)).collect();
        let mut row = edits.row(&clustering);
        row.mark(Marker { timestamp, expiry }).cell(Cell::new(ColumnId(0), &value, timestamp, expiry));
        match random.u8(0..6) {
            0 => row.delete(deletion),
            1 => row.spell(b"1.00"),
            2 => row.cell(Cell::tombstone(ColumnId(1), deletion)),
            3 => row.cell(Cell::new(ColumnId(2), &value, timestamp + 1, None).at(&[index])),
            _ => row.cell(Cell::new(ColumnId(3), &value, timestamp, expiry)),
        };
    }
    // A row of two fragments.
    for index in (0..4).filter(|_| key == 6) {
        edits.row(&[2]).cell(Cell::new(ColumnId(2), &[index; 1_100], timestamp, None).at(&[round, index]));
    }
    let mut mutation = Mutation::new();
    mutation.add(table, &[key], &edits);
    mutation
}
