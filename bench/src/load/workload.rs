//! The named workloads, and the tables that they need.

use std::fmt;
use std::iter::repeat_with;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use fastrand::Rng;
use terrace_conformance::client::Connection;

use super::conditional::{self, Conditional};
use super::contended::{self, Contended};
use super::rows::RowScript;
use super::series::{self, Series};
use super::token_order::TokenOrder;
use super::{Distribution, Mix, Operation, Pace, RunStats, Script, Shape, Table, responder};
use crate::{client, process};

/// YCSB's longest scan.
const SHORT_SCAN_ROWS: u32 = 100;
const LONG_SCAN_ROWS: u32 = 200;
const BATCH_ROWS: u32 = 10;

/// A mix of operations. They are listed so that those which change a table most come last.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// YCSB C: reads, zipfian
    C,
    /// Workload C against a responder that returns one canned row
    Limit,
    /// Workload C with the row cache off
    Uncached,
    /// YCSB B: 95% reads, 5% updates of one column
    B,
    /// YCSB A: half reads, half updates of one column
    A,
    /// Updates of one column, zipfian
    Updates,
    /// YCSB F: half reads, half reads followed by an update
    F,
    /// Scans of 200 rows in token order
    Scans,
    /// YCSB E: 95% scans of 1 to 100 rows, 5% inserts
    E,
    /// YCSB D: 95% reads of the latest rows, 5% inserts
    D,
    /// Time series: 95% reads of a partition's newest ten rows, 5% appends
    Newest,
    /// Time series: appends to each partition in turn
    Append,
    /// Conditional writes, of which a tenth are refused
    Conditional,
    /// Conditional writes, all to one row
    OneKey,
    /// Increments of 1,000 counters of one partition
    Counters,
    /// Unlogged batches that rewrite ten whole rows
    Batches,
}

impl fmt::Display for Workload {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Workload {
    /// The workload's name in reports and charts.
    pub fn label(self) -> &'static str {
        match self {
            Self::C => "C: reads",
            Self::Limit => "C on the responder",
            Self::Uncached => "C, with the row cache off",
            Self::B => "B: 95% reads",
            Self::A => "A: half updates",
            Self::Updates => "Updates only",
            Self::F => "F: read, then update",
            Self::Scans => "Scans of 200 rows",
            Self::E => "E: short scans",
            Self::D => "D: latest rows",
            Self::Newest => "Time series: newest rows",
            Self::Append => "Time series: appends",
            Self::Conditional => "Conditional writes",
            Self::OneKey => "Conditions on one key",
            Self::Counters => "Counters of one partition",
            Self::Batches => "Batches of 10 rows",
        }
    }

    /// Whether the workload runs on the table of YCSB's rows.
    pub fn uses_rows(self) -> bool {
        !matches!(self, Self::Limit | Self::Newest | Self::Append | Self::Conditional | Self::OneKey | Self::Counters)
    }

    fn operations(self, rows: u32) -> impl Iterator<Item = Operation> {
        let distribution = if self == Self::D { Distribution::Latest } else { Distribution::Zipfian };
        let (mut mix, mut random, mut added) = (Mix::new(rows, distribution, 100), Rng::new(), 0);
        repeat_with(move || match (self, random.u8(..100)) {
            (Self::A, ..50) | (Self::B, ..5) | (Self::Updates, _) => Operation::UpdateOne(mix.row()),
            (Self::F, ..50) => Operation::ReadThenUpdate(mix.row()),
            (Self::D | Self::E, ..5) => {
                added += 1;
                Operation::Add(added - 1)
            }
            (Self::D, _) => Operation::ReadLatest(mix.row()),
            (Self::E, _) => Operation::Scan(mix.row(), random.u32(1..=SHORT_SCAN_ROWS)),
            (Self::Scans, _) => Operation::Scan(random.u32(..rows), LONG_SCAN_ROWS),
            (Self::Batches, _) => Operation::Rewrite(random.u32(..=rows.saturating_sub(BATCH_ROWS)), BATCH_ROWS),
            _ => Operation::Read(mix.row()),
        })
    }
}

/// A server to run workloads on.
#[derive(Clone, Copy)]
pub struct Target {
    /// The server's CQL address.
    pub address: SocketAddr,
    /// The rows to load in each table.
    pub rows: u32,
    /// The core for the responder.
    pub core: usize,
}

impl Target {
    /// The table of YCSB's rows.
    pub fn table(self) -> Table {
        Table { address: self.address, shape: Shape::YCSB, in_flight: 128, tolerates_timeouts: true }
    }

    /// Creates and loads the tables that these workloads use.
    pub fn load(self, workloads: &[Workload]) -> Result<()> {
        let table = self.table();
        if workloads.iter().any(|workload| workload.uses_rows()) {
            table.create()?;
            table.load(self.rows)?;
        }
        if workloads.contains(&Workload::Newest) || workloads.contains(&Workload::Append) {
            series::load(self.address, self.rows, table.pace())?;
        }
        if workloads.contains(&Workload::Conditional) {
            conditional::create(self.address)?;
        }
        if workloads.contains(&Workload::OneKey) || workloads.contains(&Workload::Counters) {
            contended::create(self.address)?;
        }
        Ok(())
    }

    /// Has the table of YCSB's rows use the row cache, or not. Cassandra needs its `row_cache_size` for that too.
    pub fn use_row_cache(self, is_used: bool) -> Result<()> {
        let rows = if is_used { "ALL" } else { "NONE" };
        // Cassandra refuses the key that Terrace goes by.
        let cassandras = |_| self.table().set_caching(&format!("{{'keys': 'ALL', 'rows_per_partition': '{rows}'}}"));
        self.table().set_caching(&format!("{{'enabled': '{is_used}'}}")).or_else(cassandras)
    }

    /// Runs a workload. `mark` is called just before its first request, and just after its last answer.
    pub fn run(self, workload: Workload, pace: Pace, mark: impl FnMut() -> Result<()>) -> Result<RunStats> {
        if workload != Workload::Limit {
            return self.drive(workload, pace, mark);
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = listener.local_addr()?;
        let serve = move || responder::serve(&listener, Shape::YCSB);
        let responder = process::on_cores(&[self.core], || Ok(std::thread::spawn(serve)))?;
        let stats = Self { address, ..self }.drive(workload, pace, mark)?;
        responder.join().map_err(|_| anyhow!("the responder panicked"))??;
        Ok(stats)
    }

    fn drive(self, workload: Workload, pace: Pace, mark: impl FnMut() -> Result<()>) -> Result<RunStats> {
        let mut connection = client::connect(self.address)?;
        match workload {
            Workload::Newest | Workload::Append => {
                let read_percent = if workload == Workload::Newest { 95 } else { 0 };
                let script = Series::prepare(&mut connection, self.rows, read_percent)?;
                run_marked(workload, pace, connection, script, mark)
            }
            Workload::Conditional => {
                let script = Conditional::prepare(&mut connection)?;
                run_marked(workload, pace, connection, script, mark)
            }
            Workload::OneKey | Workload::Counters => {
                let prepare = if workload == Workload::OneKey { Contended::conditions } else { Contended::counters };
                let script = prepare(&mut connection)?;
                run_marked(workload, pace, connection, script, mark)
            }
            _ => {
                let mut script = RowScript::prepare(&mut connection, Shape::YCSB, workload.operations(self.rows))?;
                script.loaded = self.rows;
                script.canned = (workload == Workload::Limit).then_some(responder::ROW);
                if matches!(workload, Workload::E | Workload::Scans) {
                    script.token_order = TokenOrder::new(self.rows);
                }
                let stats = run_marked(workload, pace, connection, &mut script, mark)?;
                if workload != Workload::Limit {
                    script.read_back();
                    let pace = Pace { level: pace.level, ..self.table().pace() };
                    pace.run(client::connect(self.address)?, "reading back", script)?;
                }
                Ok(stats)
            }
        }
    }
}

fn run_marked(
    workload: Workload,
    pace: Pace,
    connection: Connection,
    script: impl Script,
    mut mark: impl FnMut() -> Result<()>,
) -> Result<RunStats> {
    mark()?;
    let stats = pace.run(connection, &workload.to_string(), script)?;
    mark().map(|()| stats)
}
