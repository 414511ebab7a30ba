//! A table of text rows on a server: creating it, loading it, and running operations on it.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{Parameters, Response};

use super::rows::RowScript;
use super::token_order::in_token_order;
use super::{Key, Operation, Pace, RunStats, Shape};
use crate::client;

/// A server refuses a batch of over 50 KiB that spans partitions, and counts more than the values.
const BATCH_BYTES: usize = 25_000;
const BATCH_ROWS: usize = 50;
const BATCHES_IN_FLIGHT: u16 = 32;
const PAGE_ROWS: i32 = 2_000;
const DEFAULT_GC_GRACE: u32 = 864_000;

/// A table on a server. Each run has a connection of its own, so the server may restart between runs.
#[derive(Clone, Copy)]
pub struct Table {
    /// The server.
    pub address: SocketAddr,
    /// The shape of the rows.
    pub shape: Shape,
    /// Requests that a run keeps in flight.
    pub in_flight: u16,
    /// Whether a timeout is counted, and an insert tried again. Otherwise it ends the run.
    pub tolerates_timeouts: bool,
}

impl Table {
    /// Creates the table, if it is not there.
    pub fn create(self) -> Result<()> {
        let columns = format!("key text PRIMARY KEY, {}", self.shape.fields(" text"));
        client::create_table(self.address, self.shape.name, &columns)
    }

    /// Sets the table's `caching` option to a CQL map.
    ///
    /// A read that Cassandra prepared earlier keeps the old option, and then never fills the row cache. A change of
    /// `gc_grace_seconds` makes it forget such statements.
    pub fn set_caching(self, caching: &str) -> Result<()> {
        let alter = format!("ALTER TABLE bench.{} WITH", self.shape.name);
        let mut connection = client::connect(self.address)?;
        connection.run(&format!("{alter} caching = {caching} AND gc_grace_seconds = {}", DEFAULT_GC_GRACE + 1))?;
        connection.run(&format!("{alter} gc_grace_seconds = {DEFAULT_GC_GRACE}")).map(drop)
    }

    /// Inserts the first `rows` rows, in order.
    pub fn load(self, rows: u32) -> Result<()> {
        self.load_at(self.pace(), rows)
    }

    /// Like [`load`](Self::load), at a given pace.
    pub fn load_at(self, pace: Pace, rows: u32) -> Result<()> {
        let size = BATCH_ROWS.min(BATCH_BYTES / self.shape.row_len()) as u32;
        let batches = (0..rows).step_by(size as usize).map(|at| Operation::Insert(at, size.min(rows - at)));
        let label = format!("loading {} batches", rows.div_ceil(size));
        let RunStats { elapsed, timeouts, .. } =
            self.run_at(Pace { in_flight: BATCHES_IN_FLIGHT, ..pace }, &label, batches)?;
        eprintln!("loaded {rows} rows in {elapsed:.1?}, with {timeouts} timeouts");
        Ok(())
    }

    /// Reads of the first `rows` rows in token order, in which neighbours share a block on disk.
    pub fn reads_in_token_order(rows: u32) -> impl Iterator<Item = Operation> {
        in_token_order(rows).into_iter().map(Operation::Read)
    }

    /// Runs all of `operations`.
    pub fn run(self, label: &str, operations: impl Iterator<Item = Operation>) -> Result<RunStats> {
        self.run_for(label, Duration::MAX, operations)
    }

    /// Runs `operations` until they end or the time is up.
    pub fn run_for(self, label: &str, time: Duration, operations: impl Iterator<Item = Operation>) -> Result<RunStats> {
        self.run_at(Pace { time, ..self.pace() }, label, operations)
    }

    /// The default pace: as fast as the server answers, with no time limit.
    pub fn pace(self) -> Pace {
        Pace::unlimited(self.in_flight, self.tolerates_timeouts)
    }

    /// Runs `operations` at a given pace.
    pub fn run_at(self, pace: Pace, label: &str, operations: impl Iterator<Item = Operation>) -> Result<RunStats> {
        let mut connection = client::connect(self.address)?;
        let script = RowScript::prepare(&mut connection, self.shape, operations)?;
        pace.run(connection, label, script)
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
                let key = Key::of(row);
                let is_value = |(column, text): (usize, &Option<Vec<u8>>)| {
                    text.as_ref().is_some_and(|text| self.shape.version_of(key.id, column, text).is_some())
                };
                let is_right = found.len() == 1 + self.shape.columns
                    && found[0].as_deref() == Some(key.bytes())
                    && found[1..].iter().enumerate().all(is_value);
                ensure!(is_right, "a scan gave something else in place of row {row}");
            }
            parameters.paging_state = page.paging_state;
            if parameters.paging_state.is_none() {
                ensure!(expected.len() == 0, "a scan left out {} rows", expected.len());
                return Ok(());
            }
        }
    }
}
