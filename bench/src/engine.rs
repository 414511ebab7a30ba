//! The storage engine's throughput on one core and on more, in this process and through its public API.
//!
//! Each count of cores gets a new database, whose own threads are confined to those cores too.

use std::iter::once;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use pollster::block_on;
use terrace_storage::{
    Cell, Change, ColumnId, Command, Database, Env, KeyRef, Mutation, Options, Partition, PartitionKey, Read,
    RowSelection, Span, SyncMode, TableId, TableOptions,
};

use crate::load::{Distribution, Key, Mix, Operation, Shape};
use crate::measurement::median;
use crate::report::{self, number};
use crate::{files, options, process};

const TABLE: TableId = TableId(1);
const SHAPE: Shape = Shape::YCSB;
/// The operations that a thread takes at a time. As on a connection, their writes make one mutation.
const GROUP: usize = 64;

/// What to run.
#[derive(Args)]
pub struct Arguments {
    /// A folder on the device to use. The files go in a new folder there, which is removed afterwards
    scratch: PathBuf,
    /// The cores. The first is measured alone, and then all together
    #[arg(long, value_delimiter = ',', default_value = "0,1")]
    cores: Vec<usize>,
    /// The percentages of reads to measure. The rest are updates of one column
    #[arg(long, value_delimiter = ',', default_value = "100,95,50,0", value_parser = options::percent())]
    reads: Vec<u8>,
    /// Rows of 1 KB
    #[arg(long, default_value_t = 300_000, value_parser = options::count())]
    rows: u32,
    /// The length of a run
    #[arg(long, default_value_t = 3, value_parser = options::seconds())]
    seconds: u32,
    /// Runs of each mix, of which the median is shown
    #[arg(long, default_value_t = 3, value_parser = options::count())]
    runs: u32,
}

/// Prints a row for each mix.
pub fn run(arguments: &Arguments) -> Result<()> {
    let on = |cores: &[usize]| process::on_cores(cores, || throughputs(arguments, cores));
    let (one, all) = (on(&arguments.cores[..1])?, on(&arguments.cores)?);
    report::heading(&["Reads", "Operations/s on one core", &format!("On {}", arguments.cores.len()), "Ratio"]);
    for ((reads, one), all) in arguments.reads.iter().zip(one).zip(all) {
        report::row(&[&format!("{reads}%"), &number(one), &number(all), &format!("{:.2}x", all / one)]);
    }
    Ok(())
}

fn throughputs(arguments: &Arguments, cores: &[usize]) -> Result<Vec<f64>> {
    let folder = files::scratch(&arguments.scratch, "engine-")?;
    let options = Options {
        sync: SyncMode::Periodic(Duration::from_secs(10)),
        memtable_size: 128 << 20,
        ram_cache_size: 512 << 20,
        ..Options::new(&folder)
    };
    let database = Database::open(options, Env::system())?;
    load(&database, arguments.rows)?;
    let throughput = |&reads: &u8| {
        eprintln!("{reads}% reads on cores {cores:?}");
        let runs = (0..arguments.runs).map(|_| measure(arguments, &database, cores, reads));
        Ok(median(runs.collect::<Result<Vec<_>>>()?).unwrap_or_default())
    };
    arguments.reads.iter().map(throughput).collect()
}

/// Leaves every row in one sorted run, and in the cache.
fn load(database: &Database, rows: u32) -> Result<()> {
    block_on(database.command(Command(vec![Change::PutTable(TABLE, TableOptions::default())])))?;
    for first in (0..rows).step_by(GROUP) {
        let mut mutation = Mutation::new();
        (first..rows).take(GROUP).try_for_each(|row| add_write(&mut mutation, row, 0..SHAPE.columns))?;
        block_on(database.write(mutation))?;
    }
    database.flush(&[TABLE])?;
    database.compact(&[TABLE])?;
    (0..rows).try_for_each(|row| block_on(read(database, row)))
}

/// Operations a second, with a thread on each core.
fn measure(arguments: &Arguments, database: &Database, cores: &[usize], reads: u8) -> Result<f64> {
    let mix = Mix::new(arguments.rows, Distribution::Zipfian, reads);
    let (start, time) = (Instant::now(), Duration::from_secs(arguments.seconds.into()));
    let task = async || {
        let (mut mix, mut done) = (mix.reseeded(), 0);
        while start.elapsed() < time {
            let mut mutation = Mutation::new();
            for operation in mix.by_ref().take(GROUP) {
                match operation {
                    Operation::Update(row) => add_write(&mut mutation, row, once(fastrand::usize(..SHAPE.columns)))?,
                    Operation::Read(row) => read(database, row).await?,
                    _ => unreachable!("a mix has only reads and updates"),
                }
            }
            database.write(mutation).await?;
            done += GROUP as u64;
        }
        anyhow::Ok(done)
    };
    let done = thread::scope(|scope| {
        let spawn = |&core: &usize| scope.spawn(move || process::on_cores(&[core], || block_on(task())));
        let threads: Vec<_> = cores.iter().map(spawn).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a thread panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    Ok(done.iter().sum::<u64>() as f64 / start.elapsed().as_secs_f64())
}

fn add_write(mutation: &mut Mutation, row: u32, columns: impl Iterator<Item = usize>) -> Result<()> {
    let (key, now) = (Key::of(row), SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as i64);
    let values: Vec<_> =
        columns.map(|column| (ColumnId(column as u32), SHAPE.value(key.id, column, <[u8]>::to_vec))).collect();
    let cells = values.iter().map(|(column, value)| Cell::new(*column, value, now, None));
    mutation.add_row((TABLE, key.bytes()), (Span::HEAD.start, &[]), None, cells);
    Ok(())
}

/// Checks one column. Checking all would cost as much as the read, and would scale better.
async fn read(database: &Database, row: u32) -> Result<()> {
    let (key, column) = (Key::of(row), fastrand::usize(..SHAPE.columns));
    let check = |partition: Partition<'_>| {
        let cell = partition.head().and_then(|head| head.cells().nth(column));
        cell.is_some_and(|cell| SHAPE.value(key.id, column, |value| cell.value == value))
    };
    let is_right = match database.peek(TABLE, KeyRef::new(key.bytes()), Span::ALL, check) {
        Some(is_right) => is_right,
        None => {
            let key = PartitionKey::new(key.bytes());
            let piece =
                database.read(Read { table: TABLE, key, slice: RowSelection::default(), bypass_cache: false }).await?;
            check(piece.partition.view())
        }
    };
    ensure!(is_right, "field{column} of row {row} is wrong");
    Ok(())
}
