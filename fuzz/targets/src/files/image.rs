//! A small database that has every kind of file, and every kind of thing in them. It is the same every time.

use std::ops::Range;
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

pub struct Image {
    pub fs: MemoryFs,
    has_ssd: bool,
}

impl Image {
    /// A copy of the files as a power cut left them, with writes in the log that are in no SSTable.
    pub fn copy(has_ssd: bool) -> Self {
        static ORIGINALS: [OnceLock<MemoryFs>; 2] = [const { OnceLock::new() }; 2];
        ignore_checksums_on_this_thread();
        let original = ORIGINALS[usize::from(has_ssd)].get_or_init(|| {
            let image = Self { fs: MemoryFs::default(), has_ssd };
            image.fill().expect("nothing is damaged yet");
            image.fs
        });
        Self { fs: original.power_cut(|| true), has_ssd }
    }

    pub fn open(&self) -> Result<Database> {
        let options = Options {
            background: false,
            block_size: 512,
            log_segment_size: 16 << 10,
            ram_cache_size: if self.has_ssd { 0 } else { 256 << 10 },
            ssd_cache_size: if self.has_ssd { 64 << 10 } else { 0 },
            admission: Admission { read_threshold: 1, write_threshold: 1 },
            ..Options::new("data")
        };
        Database::open(options, Env { fs: Arc::new(self.fs.clone()), clock: Arc::new(StoppedClock(NOW)), seed: 7 })
    }

    /// The first table ends with a compacted SSTable and a flushed one, and the second with a flushed one.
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
        block_on(database.command(Command(create.into())))?;
        for (round, table) in [0, 0, 0, 1].into_iter().enumerate() {
            KEYS.into_iter().try_for_each(|key| block_on(database.write(mutation(TABLES[table], key, round as u8))))?;
            database.flush(&TABLES)?;
            if round == 1 {
                database.compact(&TABLES)?;
            }
        }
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
    let mut mutation = Mutation::new();
    mutation.add(table, &[key], &edits);
    mutation
}
