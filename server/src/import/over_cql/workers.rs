//! The worker threads that copy or compare ranges. Each has a connection to either side.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::journal::{Job, Journal, Stage};
use super::scan::Scan;
use super::table_spec::{Side, TableSpec};
use super::verify::{self, Comparison, RowCursor};
use super::{copy, removals};
use crate::import::connection::{Connection, is_transient};
use crate::import::endpoint::Endpoint;
use crate::progress::Progress;

/// How often the journal is saved.
const SAVE_PERIOD: Duration = Duration::from_millis(250);

pub struct Workers<'a> {
    pub source: &'a Endpoint,
    pub destination: &'a Endpoint,
    pub tables: &'a [TableSpec],
    pub journal: &'a Journal<'a>,
    pub jobs: usize,
    /// Whether the rows that only Terrace has are removed.
    pub deletes: bool,
}

/// The index of a table, and what went wrong with one of its ranges.
type RangeFailure = (usize, String);

/// Counts the rows of a range. A partition may be cut by an interruption, so the journal is told only of whole ones.
struct RowCounter<'a> {
    journal: &'a Journal<'a>,
    job: Job,
    token: Option<i64>,
    before_token: u64,
    rows: u64,
    total_rows: &'a AtomicU64,
}

impl Workers<'_> {
    /// Processes every range that is at `stage`. An error means that a side cannot be reached.
    pub fn run_stage(&self, stage: Stage) -> Result<Vec<RangeFailure>> {
        let (jobs, next, rows) = (&self.journal.jobs(stage), &AtomicUsize::new(0), &AtomicU64::new(0));
        let (sender, receiver) = mpsc::channel();
        let (mut progress, start, mut faults, mut failure) = (Progress::default(), Instant::now(), Vec::new(), None);
        thread::scope(|scope| {
            for sender in vec![sender; self.jobs.min(jobs.len())] {
                let queue = std::iter::from_fn(|| jobs.get(next.fetch_add(1, Relaxed)).copied());
                // The receiver outlives the threads.
                scope.spawn(move || drop(sender.send(self.run_worker(stage, queue, rows))));
            }
            loop {
                let outcome = match receiver.recv_timeout(SAVE_PERIOD) {
                    Err(RecvTimeoutError::Disconnected) => break,
                    outcome => outcome.unwrap_or(Ok(Vec::new())),
                };
                if let Err(error) = outcome.map(|found| faults.extend(found)).and_then(|()| self.journal.save()) {
                    next.store(jobs.len(), Relaxed);
                    failure.get_or_insert(error);
                }
                let (verb, rows) = (if stage == Stage::Copy { "copying" } else { "comparing" }, rows.load(Relaxed));
                let rate = rows as f64 / start.elapsed().as_secs_f64();
                progress.show(verb, self.journal.share(stage), &format!("{rows} rows, {rate:.0} a second"));
            }
        });
        failure.map_or(Ok(faults), Err).context("the import has stopped; the same command resumes it")
    }

    fn run_worker(
        &self,
        stage: Stage,
        queue: impl Iterator<Item = Job>,
        rows: &AtomicU64,
    ) -> Result<Vec<RangeFailure>> {
        let (mut from, mut to) = (Connection::open(self.source)?, Connection::open(self.destination)?);
        let mut faults = Vec::new();
        for job in queue {
            let (spec, (tokens, done)) = (&self.tables[job.table], self.journal.resume(job));
            let mut counter = RowCounter {
                journal: self.journal,
                job,
                token: None,
                before_token: done,
                rows: done,
                total_rows: rows,
            };
            let outcome = match stage {
                Stage::Copy => {
                    copy_range(spec, &tokens, self.deletes, (&mut from, &mut to), &mut counter).map(|()| None)
                }
                _ => {
                    let cursor = |side, connection| RowCursor::new(Scan::new(spec, side, &tokens), connection);
                    verify_range(
                        spec,
                        cursor(Side::Source, &mut from),
                        cursor(Side::Destination, &mut to),
                        &mut counter,
                    )
                }
            };
            match outcome {
                Ok(None) => {
                    self.journal.enter(job, if stage == Stage::Copy { Stage::Check } else { Stage::Done }, counter.rows)
                }
                Ok(Some(difference)) => {
                    self.journal.enter(job, Stage::Copy, counter.rows);
                    faults.push((job.table, format!("DIFFERS: {difference}")));
                }
                Err(error) if is_transient(&error) => return Err(error),
                Err(error) => faults.push((job.table, format!("FAILED: {error:#}"))),
            }
        }
        Ok(faults)
    }
}

fn copy_range<'c>(
    spec: &TableSpec,
    tokens: &RangeInclusive<i64>,
    deletes: bool,
    (from, to): (&mut Connection<'c>, &mut Connection<'c>),
    counter: &mut RowCounter<'_>,
) -> Result<()> {
    let is_fresh = Scan::new(spec, Side::Destination, tokens).next(to)?.is_empty();
    if deletes {
        removals::absent_rows(spec, &counter.job.tokens(), from, to)?;
    }
    let mut scan = Scan::new(spec, Side::Source, tokens);
    loop {
        let rows = scan.next(from)?;
        if rows.is_empty() {
            return Ok(());
        }
        copy::write(to, spec, &rows, is_fresh)?;
        rows.iter().for_each(|row| counter.count(row.token));
        counter.report();
    }
}

/// Compares a range, and returns the first difference.
fn verify_range<'a, 'c>(
    spec: &TableSpec,
    mut source: RowCursor<'a, 'c>,
    mut destination: RowCursor<'a, 'c>,
    counter: &mut RowCounter<'_>,
) -> Result<Option<String>> {
    loop {
        match verify::step(spec, &mut source, &mut destination)? {
            Comparison::Equal(token) => counter.count(token),
            Comparison::Different(difference) => return Ok(Some(difference)),
            Comparison::End => return Ok(None),
        }
        if counter.rows.is_multiple_of(1024) {
            counter.report();
        }
    }
}

impl RowCounter<'_> {
    fn count(&mut self, token: i64) {
        if self.token.replace(token) != Some(token) {
            self.before_token = self.rows;
        }
        self.rows += 1;
        self.total_rows.fetch_add(1, Relaxed);
    }

    fn report(&self) {
        self.token.into_iter().for_each(|token| self.journal.advance(self.job, token, self.before_token));
    }
}
