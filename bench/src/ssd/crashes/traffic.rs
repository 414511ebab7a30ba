//! The requests between a start of the server and its kill: a read of every row, and then random reads and writes.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Instant;

use anyhow::{Result, bail};
use fastrand::{u32 as draw, usize as pick};
use terrace_conformance::client::Connection;

use super::model::{Clock, Time};
use super::table::{Read, Statements, Table, TableKind};
use crate::client::{self, Answer, RequestBuffer, RequestSource};

const IN_FLIGHT: u16 = 32;
/// Most reads of a wide partition cover one of a few fixed ranges, so that they find it cached.
const RANGE_ROWS: u32 = 25;
/// Stale reads beyond this many are only counted.
const MAX_SHOWN: u64 = 10;

/// Counts of requests, over all restarts.
#[derive(Default)]
pub struct Counts {
    pub reads: u64,
    pub stale_reads: u64,
    pub writes_sent: u64,
    pub writes_acknowledged: u64,
    pub truncations: u64,
}

/// The model and the counts, which are kept across restarts.
pub struct Traffic {
    tables: [Table; 2],
    clock: Clock,
    pub counts: Counts,
}

/// What one connection sends.
pub enum Plan {
    /// A read of each row.
    Sweep(std::vec::IntoIter<(TableKind, Read)>),
    /// Random requests until a time, with perhaps one truncation that is due at another.
    Random { until: Instant, truncation: Option<(TableKind, Instant)> },
}

impl Plan {
    pub fn sweep() -> Self {
        let mut reads = Vec::new();
        for kind in TableKind::ALL {
            let step = RANGE_ROWS.min(kind.partition(0).end);
            let read = |first| (kind, Read { rows: first..first + step, reversed: false, limit: step });
            reads.extend((0..kind.rows()).step_by(step as usize).map(read));
        }
        fastrand::shuffle(&mut reads);
        Self::Sweep(reads.into_iter())
    }
}

impl Traffic {
    pub fn new() -> Self {
        Self { tables: TableKind::ALL.map(Table::new), clock: Clock::default(), counts: Counts::default() }
    }

    /// Connects and prepares.
    pub fn connect(&mut self, address: SocketAddr, plan: Plan) -> Result<(Connection, Session<'_>)> {
        self.tables.iter_mut().for_each(Table::prune);
        let mut connection = client::connect(address)?;
        let [narrow, wide] = TableKind::ALL.map(|kind| Statements::prepare(&mut connection, kind));
        let statements = [narrow?, wide?];
        Ok((connection, Session { traffic: self, statements, plan, writes_in_flight: [0; 2], truncating: None }))
    }
}

/// The traffic on one connection.
pub struct Session<'a> {
    traffic: &'a mut Traffic,
    statements: [Statements; 2],
    plan: Plan,
    writes_in_flight: [u32; 2],
    truncating: Option<TableKind>,
}

/// A request in flight.
pub enum Sent {
    Read(Read),
    Write(Range<u32>),
}

impl Session<'_> {
    pub fn run(mut self, connection: Connection) -> Result<()> {
        client::drive(connection, "checking", IN_FLIGHT, &mut self)
    }

    fn read(&self, request: &mut RequestBuffer, kind: TableKind, read: Read) -> Sent {
        self.traffic.tables[kind as usize].read(request, &self.statements[kind as usize], &read);
        Sent::Read(read)
    }

    fn write(&mut self, request: &mut RequestBuffer, kind: TableKind, now: Time) -> Sent {
        let (table, statements) = (&mut self.traffic.tables[kind as usize], &self.statements[kind as usize]);
        let row = random_row(kind);
        let rows = if draw(..1_000) == 0 { kind.partition(row) } else { rows_from(kind, row, draw(1..=4)) };
        if rows.len() > 4 || draw(..8) == 0 {
            table.delete(request, statements, rows.clone(), now);
        } else {
            let columns = [[true, true], [true, false], [false, true]][pick(..3)];
            let ttl = if draw(..5) == 0 { draw(1..=4) } else { 0 };
            table.update(request, statements, rows.clone(), columns, ttl, now);
        }
        Sent::Write(rows)
    }

    fn truncate(&mut self, request: &mut RequestBuffer, kind: TableKind, now: Time) -> Sent {
        self.traffic.tables[kind as usize].truncate(request, &self.statements[kind as usize], now);
        self.traffic.counts.truncations += 1;
        self.truncating = Some(kind);
        Sent::Write(0..kind.rows())
    }
}

impl RequestSource for Session<'_> {
    type Sent = (TableKind, Time, Sent);

    fn next(&mut self, request: &mut RequestBuffer, instant: Instant) -> Option<Self::Sent> {
        let now = self.traffic.clock.tick();
        let truncation = match &mut self.plan {
            Plan::Sweep(reads) => {
                let (kind, read) = reads.next()?;
                return Some((kind, now, self.read(request, kind, read)));
            }
            Plan::Random { until, .. } if instant >= *until => return None,
            Plan::Random { truncation, .. } => truncation,
        };
        let kind = if draw(..4) == 0 { TableKind::Wide } else { TableKind::Narrow };
        let is_due = truncation.is_some_and(|(table, at)| table == kind && instant >= at);
        let sent = if is_due && self.writes_in_flight[kind as usize] == 0 {
            *truncation = None;
            self.truncate(request, kind, now)
        } else if !is_due && self.truncating != Some(kind) && draw(..5) == 0 {
            self.write(request, kind, now)
        } else {
            return Some((kind, now, self.read(request, kind, random_read(kind))));
        };
        self.writes_in_flight[kind as usize] += 1;
        self.traffic.counts.writes_sent += 1;
        Some((kind, now, sent))
    }

    fn answer(&mut self, (kind, at, sent): Self::Sent, answer: Answer<'_>, _: Instant) -> Result<()> {
        let Traffic { tables, clock, counts } = &mut *self.traffic;
        let (table, now) = (&mut tables[kind as usize], clock.tick());
        match (sent, answer) {
            (Sent::Read(read), Answer::Rows(rows)) => {
                counts.reads += 1;
                if let Err(error) = table.check(&read, rows, at, now) {
                    counts.stale_reads += 1;
                    if counts.stale_reads <= MAX_SHOWN {
                        eprintln!("wrong answer to {read:?} on {kind:?}: {error:#}");
                    }
                }
            }
            (Sent::Write(rows), Answer::Done) => {
                table.acknowledge(rows, at, now);
                counts.writes_acknowledged += 1;
                self.writes_in_flight[kind as usize] -= 1;
                self.truncating.take_if(|truncated| *truncated == kind);
            }
            (_, Answer::TimedOut(_)) => bail!("a request timed out"),
            _ => bail!("a request got the wrong kind of answer"),
        }
        Ok(())
    }
}

/// Low rows are the more likely: some stay in RAM, some on the SSD, and some are seldom changed.
fn random_row(kind: TableKind) -> u32 {
    draw(..=draw(..kind.rows()))
}

/// Up to `count` rows, as far as the partition goes.
fn rows_from(kind: TableKind, first: u32, count: u32) -> Range<u32> {
    first..kind.partition(first).end.min(first + count)
}

fn random_read(kind: TableKind) -> Read {
    let row = random_row(kind);
    let partition = kind.partition(row);
    match draw(..4) {
        0 => Read { rows: partition, reversed: fastrand::bool(), limit: draw(1..=RANGE_ROWS) },
        1 => Read { rows: rows_from(kind, row, draw(1..=RANGE_ROWS)), reversed: fastrand::bool(), limit: RANGE_ROWS },
        _ => {
            let first = partition.start.max(row - row % RANGE_ROWS);
            Read { rows: rows_from(kind, first, RANGE_ROWS), reversed: false, limit: RANGE_ROWS }
        }
    }
}
