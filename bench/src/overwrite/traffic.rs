//! Writes whose values follow from their keys and timestamps, so that a lost overwrite is found.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use terrace_conformance::client::{ErrorCode, Prepared};

use crate::client::{self, Answer, RequestBuffer, RequestSource};
use crate::load::{Key, LatencyHistogram, Pace, Script, Shape, Table};

/// The shape of the rows.
pub const SHAPE: Shape = Shape::SMALL;
const BATCH_ROWS: usize = 50;
const BATCHES_IN_FLIGHT: u16 = 16;
const READS_IN_FLIGHT: u16 = 64;
/// Nothing is sent for this long after a refusal or a timeout.
const PAUSE: Duration = Duration::from_millis(100);
/// Writes have stopped if none succeeds for this long.
const MAX_GAP: Duration = Duration::from_secs(60);

/// A table, and what it must hold.
pub struct VersionedTable {
    address: SocketAddr,
    /// The timestamp of the last batch that was sent. Each batch has the next.
    clock: u64,
    /// For each row, the highest timestamp that was acknowledged, or 0.
    acknowledged: Vec<u64>,
}

/// What became of some writes.
#[derive(Default)]
pub struct Outcome {
    /// Rows that were acknowledged.
    pub rows: u64,
    /// Batches that got `Overloaded`.
    pub refusals: u64,
    /// Batches that timed out.
    pub timeouts: u64,
    /// The latency of every answer.
    pub latency: LatencyHistogram,
    /// The longest time in which no write succeeded.
    pub longest_gap: Duration,
    /// From the first request to the last answer.
    pub elapsed: Duration,
    /// Whether every row was written in time.
    pub is_complete: bool,
    /// Why the writes ended early, unless it was for the time limit.
    pub failure: Option<String>,
}

impl VersionedTable {
    /// Creates the table.
    pub fn create(address: SocketAddr) -> Result<Self> {
        Table { address, shape: SHAPE, in_flight: 1, tolerates_timeouts: false }.create()?;
        let clock = SystemTime::UNIX_EPOCH.elapsed()?.as_micros().try_into()?;
        Ok(Self { address, clock, acknowledged: Vec::new() })
    }

    /// Writes `rows` until they end, the time is up or the server fails.
    pub fn write(&mut self, rows: impl Iterator<Item = u32>, time: Duration) -> Result<Outcome> {
        let mut connection = client::connect(self.address)?;
        let (fields, markers) = (SHAPE.fields(""), ", ?".repeat(SHAPE.columns));
        let insert = format!("INSERT INTO bench.{} (key, {fields}) VALUES (?{markers}) USING TIMESTAMP ?", SHAPE.name);
        let (insert, start) = (client::prepare(&mut connection, &insert)?, Instant::now());
        let mut writes = Writes {
            table: self,
            insert,
            rows,
            retries: Vec::new(),
            end: start + time,
            paused_until: None,
            last_success: start,
            outcome: Outcome::default(),
        };
        let failure = client::drive(connection, "writing", BATCHES_IN_FLIGHT, &mut writes).err();
        Ok(Outcome {
            longest_gap: writes.outcome.longest_gap.max(writes.last_success.elapsed()),
            elapsed: start.elapsed(),
            is_complete: failure.is_none() && writes.retries.is_empty() && writes.rows.next().is_none(),
            failure: failure.map(|error| format!("{error:#}")),
            ..writes.outcome
        })
    }

    /// Reads every row that was acknowledged, and returns their number.
    pub fn check(&self) -> Result<u64> {
        let mut connection = client::connect(self.address)?;
        let select = format!("SELECT writetime(field0), {} FROM bench.{} WHERE key = ?", SHAPE.fields(""), SHAPE.name);
        let reads = Reads { table: self, select: client::prepare(&mut connection, &select)?, next: 0 };
        Ok(Pace::unlimited(READS_IN_FLIGHT, true).run(connection, "checking", reads)?.done)
    }
}

struct Writes<'a, I> {
    table: &'a mut VersionedTable,
    insert: Prepared,
    rows: I,
    retries: Vec<Vec<u32>>,
    end: Instant,
    paused_until: Option<Instant>,
    last_success: Instant,
    outcome: Outcome,
}

struct Batch {
    rows: Vec<u32>,
    timestamp: u64,
    sent: Instant,
}

impl<I: Iterator<Item = u32>> RequestSource for Writes<'_, I> {
    type Sent = Batch;

    fn next(&mut self, request: &mut RequestBuffer, now: Instant) -> Option<Batch> {
        self.paused_until = self.paused_until.filter(|&until| until > now);
        if self.paused_until.is_some() || now >= self.end {
            return None;
        }
        let rows = self.retries.pop().unwrap_or_else(|| self.rows.by_ref().take(BATCH_ROWS).collect());
        if rows.is_empty() {
            return None;
        }
        self.table.clock += 1;
        let timestamp = self.table.clock;
        request.batch(&self.insert, rows.iter(), |request, &row| {
            let key = Key::of(row);
            request.value(key.bytes());
            for column in 0..SHAPE.columns {
                SHAPE.value(key.id ^ timestamp, column, |value| request.value(value));
            }
            request.long(timestamp);
        });
        Some(Batch { rows, timestamp, sent: now })
    }

    fn due(&self) -> Option<Instant> {
        self.paused_until
    }

    fn answer(&mut self, batch: Batch, answer: Answer<'_>, now: Instant) -> Result<()> {
        let (outcome, gap) = (&mut self.outcome, now - self.last_success);
        outcome.latency.record(now - batch.sent);
        if let Answer::TimedOut(code) = answer {
            *(if code == ErrorCode::OVERLOADED { &mut outcome.refusals } else { &mut outcome.timeouts }) += 1;
            ensure!(gap < MAX_GAP, "writes have stopped: none succeeded for {MAX_GAP:?}");
            self.retries.push(batch.rows);
            self.paused_until = Some(now + PAUSE);
            return Ok(());
        }
        outcome.rows += batch.rows.len() as u64;
        outcome.longest_gap = outcome.longest_gap.max(gap);
        self.last_success = now;
        let acknowledged = &mut self.table.acknowledged;
        for row in batch.rows.into_iter().map(|row| row as usize) {
            acknowledged.resize(acknowledged.len().max(row + 1), 0);
            acknowledged[row] = acknowledged[row].max(batch.timestamp);
        }
        Ok(())
    }
}

struct Reads<'a> {
    table: &'a VersionedTable,
    select: Prepared,
    next: usize,
}

impl Script for Reads<'_> {
    type Step = u32;

    fn draw(&mut self) -> Option<u32> {
        let row = self.next + self.table.acknowledged[self.next..].iter().position(|&timestamp| timestamp > 0)?;
        self.next = row + 1;
        Some(row as u32)
    }

    fn write(&mut self, row: u32, request: &mut RequestBuffer) {
        request.execute(&self.select).value(Key::of(row).bytes());
    }

    fn check(&mut self, row: u32, answer: Answer<'_>) -> Result<Option<u32>> {
        let Answer::Rows(mut rows) = answer else { bail!("a read got the wrong kind of answer") };
        ensure!(rows.count == 1, "row {row} is lost");
        let timestamp = rows.values.bytes()?.with_context(|| format!("row {row} has no write time"))?;
        let timestamp = u64::from_be_bytes(timestamp.try_into()?);
        let possible = self.table.acknowledged[row as usize]..=self.table.clock;
        ensure!(possible.contains(&timestamp), "row {row} was written at {timestamp}, and not in {possible:?}");
        SHAPE.check(Key::of(row).id ^ timestamp, &mut rows.values).map(|()| None)
    }

    fn timed_out(&mut self, _: u32) -> bool {
        true
    }

    fn is_read(_: u32) -> bool {
        true
    }
}
