//! Runs operations on a table, checks their answers, and times them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{Parameters, Prepared, Response};

use super::shape::Key;
use super::{Operation, Shape};
use crate::client::{self, Answer, Load, Request};

/// Cassandra refuses a batch of over 50 KiB that spans partitions.
const BATCH_ROWS: u32 = 50;
const BATCHES_IN_FLIGHT: u16 = 32;
const PAGE_ROWS: i32 = 2_000;
/// A server that times out this often in a row is not coming back.
const MAX_TIMEOUTS_IN_A_ROW: u32 = 2_000;

/// A table on a server. Each run has a connection of its own, so the server may restart between runs.
#[derive(Clone, Copy)]
pub struct Table {
    /// The server.
    pub address: SocketAddr,
    /// What its rows hold.
    pub shape: Shape,
    /// Requests that a run keeps in flight.
    pub in_flight: u16,
    /// Whether a timeout is counted, and an insert tried again. Otherwise it ends the run.
    pub tolerates_timeouts: bool,
}

/// The outcome of a run.
#[derive(Default)]
pub struct Tally {
    /// Requests that succeeded.
    pub done: u64,
    /// Requests that timed out.
    pub timeouts: u64,
    /// From the first request to the last answer.
    pub elapsed: Duration,
    /// Of every read, whether it succeeded or timed out.
    read_micros: Vec<u32>,
}

impl Tally {
    /// Successful requests a second.
    pub fn throughput(&self) -> f64 {
        self.done as f64 / self.elapsed.as_secs_f64()
    }

    /// The mean and the 99th percentile of read latency in milliseconds, if there were reads.
    pub fn read_latency(&mut self) -> Option<(f64, f64)> {
        let micros = &mut self.read_micros;
        let rank = (micros.len() * 99).div_ceil(100).checked_sub(1)?;
        let mean = micros.iter().copied().map(f64::from).sum::<f64>() / micros.len() as f64;
        Some((mean / 1e3, f64::from(*micros.select_nth_unstable(rank).1) / 1e3))
    }
}

impl Table {
    /// Creates the table, if it is not there.
    pub fn create(self) -> Result<()> {
        let columns = format!("key text PRIMARY KEY, {}", self.shape.fields(" text"));
        client::create_table(self.address, self.shape.name, &columns)
    }

    /// Inserts the first `rows` rows, in order.
    pub fn load(self, rows: u32) -> Result<()> {
        let batches = (0..rows).step_by(BATCH_ROWS as usize).map(|at| Operation::Insert(at, BATCH_ROWS.min(rows - at)));
        let label = format!("loading {} batches", rows.div_ceil(BATCH_ROWS));
        let Tally { elapsed, timeouts, .. } = Self { in_flight: BATCHES_IN_FLIGHT, ..self }.run(&label, batches)?;
        eprintln!("loaded {rows} rows in {elapsed:.1?}, with {timeouts} timeouts");
        Ok(())
    }

    /// Reads of the first `rows` rows in token order, in which neighbours share a block on disk.
    pub fn reads_in_token_order(rows: u32) -> impl Iterator<Item = Operation> {
        in_token_order(rows).into_iter().map(Operation::Read)
    }

    /// Runs all of `operations`.
    pub fn run(self, label: &str, operations: impl Iterator<Item = Operation>) -> Result<Tally> {
        self.run_for(label, Duration::MAX, operations)
    }

    /// Runs `operations` until they end or the time is up.
    pub fn run_for(self, label: &str, time: Duration, operations: impl Iterator<Item = Operation>) -> Result<Tally> {
        let (name, shape) = (self.shape.name, self.shape);
        let (fields, markers) = (shape.fields(""), "?, ".repeat(shape.columns));
        let mut connection = client::connect(self.address)?;
        let mut prepare = |statement: String| client::prepare(&mut connection, &statement);
        let mut run = Run {
            select: prepare(format!("SELECT {fields} FROM bench.{name} WHERE key = ?"))?,
            insert: prepare(format!("INSERT INTO bench.{name} ({fields}, key) VALUES ({markers}?)"))?,
            update: prepare(format!("UPDATE bench.{name} SET {} WHERE key = ?", shape.fields(" = ?")))?,
            table: self,
            operations,
            retries: Vec::new(),
            timeouts_in_a_row: 0,
            start: Instant::now(),
            time,
            tally: Tally::default(),
        };
        client::drive(connection, label, self.in_flight, &mut run)?;
        Ok(Tally { elapsed: run.start.elapsed(), ..run.tally })
    }

    /// Reads the whole table with one paged statement, and fails unless it gives the first `rows` rows.
    pub fn scan(self, rows: u32) -> Result<()> {
        let statement = format!("SELECT key, {} FROM bench.{}", self.shape.fields(""), self.shape.name);
        let mut connection = client::connect(self.address)?;
        let mut parameters = Parameters { page_size: Some(PAGE_ROWS), ..Parameters::default() };
        let mut expected = in_token_order(rows).into_iter();
        loop {
            let page = match connection.query(&statement, &parameters)? {
                Response::Rows(page) => page,
                other => bail!("a scan failed: {other:?}"),
            };
            for found in &page.rows {
                let Some(row) = expected.next() else { bail!("a scan gave more than {rows} rows") };
                let values = (0..self.shape.columns).map(|column| self.shape.value(row, column, <[u8]>::to_vec));
                let right = std::iter::once(Key::of(row).bytes().to_vec()).chain(values).map(Some);
                ensure!(right.eq(found.iter().cloned()), "a scan gave something else in place of row {row}");
            }
            parameters.paging_state = page.paging_state;
            if parameters.paging_state.is_none() {
                ensure!(expected.len() == 0, "a scan left out {} rows", expected.len());
                return Ok(());
            }
        }
    }
}

fn in_token_order(rows: u32) -> Vec<u32> {
    let mut order: Vec<_> = (0..rows).collect();
    order.sort_by_cached_key(|&row| Key::of(row).token());
    order
}

struct Run<I> {
    table: Table,
    select: Prepared,
    insert: Prepared,
    update: Prepared,
    operations: I,
    retries: Vec<Operation>,
    timeouts_in_a_row: u32,
    start: Instant,
    time: Duration,
    tally: Tally,
}

impl<I: Iterator<Item = Operation>> Load for Run<I> {
    type Sent = Operation;

    fn next(&mut self, request: &mut Request, now: Instant) -> Option<Operation> {
        if now - self.start >= self.time {
            return None;
        }
        let (shape, operation) = (self.table.shape, self.retries.pop().or_else(|| self.operations.next())?);
        // Binds `count` columns from `first` on, wrapping around, and then the key.
        let bind = |request: &mut Request, row: u32, first: usize, count: usize| {
            for column in 0..shape.columns {
                if (column + shape.columns - first) % shape.columns < count {
                    shape.value(row, column, |value| request.value(value));
                } else {
                    request.unset();
                }
            }
            bind_key(request, row);
        };
        match operation {
            Operation::Read(row) => bind_key(request.execute(&self.select), row),
            Operation::Update(row) => {
                let (first, count) = (fastrand::usize(..shape.columns), fastrand::usize(1..=shape.columns));
                bind(request.execute(&self.update), row, first, count);
            }
            Operation::Insert(first, count) => {
                request.batch(&self.insert, first..first + count, |request, row| bind(request, row, 0, shape.columns));
            }
        }
        Some(operation)
    }

    fn answer(&mut self, operation: Operation, answer: Answer<'_>, waited: Duration) -> Result<()> {
        if let Operation::Read(_) = operation {
            self.tally.read_micros.push(waited.as_micros() as u32);
        }
        match (operation, answer) {
            (Operation::Read(row), Answer::Rows(mut rows)) => {
                ensure!(rows.count == 1, "reading row {row} gave {} rows; has it been loaded?", rows.count);
                self.table.shape.check(row, &mut rows.values)?;
            }
            (Operation::Update(_) | Operation::Insert(..), Answer::Done) => {}
            (_, Answer::TimedOut) => {
                self.tally.timeouts += 1;
                self.timeouts_in_a_row += 1;
                ensure!(self.table.tolerates_timeouts, "a request timed out");
                ensure!(self.timeouts_in_a_row < MAX_TIMEOUTS_IN_A_ROW, "every request times out");
                self.retries.extend(matches!(operation, Operation::Insert(..)).then_some(operation));
                return Ok(());
            }
            _ => bail!("a request got the wrong kind of answer"),
        }
        self.tally.done += 1;
        self.timeouts_in_a_row = 0;
        Ok(())
    }
}

fn bind_key(request: &mut Request, row: u32) {
    request.value(Key::of(row).bytes());
}
