//! The threads that take the ranges through a stage, each with a connection to either side.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::check::{self, Finding, Side};
use super::connection::{Connection, is_transient};
use super::copy;
use super::endpoint::Endpoint;
use super::journal::{Job, Journal, Stage};
use super::layout::Layout;
use super::scan::Scan;
use crate::progress::Progress;

/// How often the journal is saved.
const TICK: Duration = Duration::from_millis(250);

pub struct Crew<'a> {
    pub source: &'a Endpoint,
    pub destination: &'a Endpoint,
    pub tables: &'a [Layout],
    pub journal: &'a Journal<'a>,
    pub jobs: usize,
}

/// The index of a table, and what went wrong with one of its ranges.
type Fault = (usize, String);

/// Counts the rows of a range. A partition may be cut by an interruption, so the journal is told only of whole ones.
struct Tally<'a> {
    journal: &'a Journal<'a>,
    job: Job,
    token: Option<i64>,
    before_token: u64,
    rows: u64,
    of_all_ranges: &'a AtomicU64,
}

impl Crew<'_> {
    /// Does every range that is at `stage`. An error means that a side cannot be reached.
    pub fn work(&self, stage: Stage) -> Result<Vec<Fault>> {
        let (jobs, next, rows) = (&self.journal.jobs(stage), &AtomicUsize::new(0), &AtomicU64::new(0));
        let (sender, receiver) = mpsc::channel();
        let (mut progress, start, mut faults, mut failure) = (Progress::default(), Instant::now(), Vec::new(), None);
        thread::scope(|scope| {
            for sender in vec![sender; self.jobs.min(jobs.len())] {
                let queue = std::iter::from_fn(|| jobs.get(next.fetch_add(1, Relaxed)).copied());
                // The receiver outlives the threads.
                scope.spawn(move || drop(sender.send(self.serve(stage, queue, rows))));
            }
            loop {
                let outcome = match receiver.recv_timeout(TICK) {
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

    fn serve(&self, stage: Stage, queue: impl Iterator<Item = Job>, rows: &AtomicU64) -> Result<Vec<Fault>> {
        let (mut from, mut to) = (Connection::open(self.source)?, Connection::open(self.destination)?);
        let mut faults = Vec::new();
        for job in queue {
            let (layout, (tokens, done)) = (&self.tables[job.table], self.journal.resume(job));
            let mut tally =
                Tally { journal: self.journal, job, token: None, before_token: done, rows: done, of_all_ranges: rows };
            let scan = || Scan::new(layout, &tokens);
            let outcome = match stage {
                Stage::Copy => copy_range(layout, scan(), &mut from, &mut to, &mut tally).map(|()| None),
                _ => check_range(layout, Side::new(scan(), &mut from), Side::new(scan(), &mut to), &mut tally),
            };
            match outcome {
                Ok(None) => {
                    self.journal.enter(job, if stage == Stage::Copy { Stage::Check } else { Stage::Done }, tally.rows)
                }
                Ok(Some(difference)) => {
                    self.journal.enter(job, Stage::Copy, tally.rows);
                    faults.push((job.table, format!("DIFFERS: {difference}")));
                }
                Err(error) if is_transient(&error) => return Err(error),
                Err(error) => faults.push((job.table, format!("FAILED: {error:#}"))),
            }
        }
        Ok(faults)
    }
}

fn copy_range(
    layout: &Layout,
    mut scan: Scan<'_>,
    from: &mut Connection<'_>,
    to: &mut Connection<'_>,
    tally: &mut Tally<'_>,
) -> Result<()> {
    loop {
        let rows = scan.next(from)?;
        if rows.is_empty() {
            return Ok(());
        }
        copy::write(to, layout, &rows)?;
        rows.iter().for_each(|row| tally.count(row.token));
        tally.report();
    }
}

/// Returns the first difference.
fn check_range<'a, 'c>(
    layout: &Layout,
    mut theirs: Side<'a, 'c>,
    mut ours: Side<'a, 'c>,
    tally: &mut Tally<'_>,
) -> Result<Option<String>> {
    loop {
        match check::step(layout, &mut theirs, &mut ours)? {
            Finding::Equal(token) => tally.count(token),
            Finding::Different(difference) => return Ok(Some(difference)),
            Finding::End => return Ok(None),
        }
        if tally.rows.is_multiple_of(1024) {
            tally.report();
        }
    }
}

impl Tally<'_> {
    fn count(&mut self, token: i64) {
        if self.token.replace(token) != Some(token) {
            self.before_token = self.rows;
        }
        self.rows += 1;
        self.of_all_ranges.fetch_add(1, Relaxed);
    }

    fn report(&self) {
        self.token.into_iter().for_each(|token| self.journal.advance(self.job, token, self.before_token));
    }
}
