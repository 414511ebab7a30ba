//! Runs a script at a given rate and for a given time, and records its latency.
//!
//! At a fixed rate, operation n is due n / rate after the start, and its latency counts from then. If the server
//! stalls, the wait counts for every operation that was due meanwhile, so there is no coordinated omission.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use terrace_conformance::client::{Connection, Level};

use super::stats::{LatencyHistogram, RunStats};
use crate::client::{self, Answer, RequestBuffer, RequestSource};

/// A server that times out this often in a row is not coming back.
const MAX_TIMEOUTS_IN_A_ROW: u32 = 2_000;
/// A server that is this far behind a fixed rate is not going to catch up.
const MAX_LAG: Duration = Duration::from_secs(60);

/// What a run sends, and what it expects.
pub trait Script {
    /// One request of an operation.
    type Step: Copy;

    /// The first step of another operation, or none if the script has ended or must wait for an answer.
    fn draw(&mut self) -> Option<Self::Step>;

    /// Encodes the step's request.
    fn write(&mut self, step: Self::Step, request: &mut RequestBuffer);

    /// Fails if the answer is wrong. Returns the operation's next step, if it has one.
    fn check(&mut self, step: Self::Step, answer: Answer<'_>) -> Result<Option<Self::Step>>;

    /// Notes that a step timed out, and returns whether to send it again.
    fn timed_out(&mut self, step: Self::Step) -> bool;

    /// Whether an operation that ends with this step counts as a read.
    fn is_read(step: Self::Step) -> bool;
}

impl<S: Script> Script for &mut S {
    type Step = S::Step;

    fn draw(&mut self) -> Option<S::Step> {
        S::draw(self)
    }

    fn write(&mut self, step: S::Step, request: &mut RequestBuffer) {
        S::write(self, step, request);
    }

    fn check(&mut self, step: S::Step, answer: Answer<'_>) -> Result<Option<S::Step>> {
        S::check(self, step, answer)
    }

    fn timed_out(&mut self, step: S::Step) -> bool {
        S::timed_out(self, step)
    }

    fn is_read(step: S::Step) -> bool {
        S::is_read(step)
    }
}

/// How fast and how long to run.
#[derive(Clone, Copy)]
pub struct Pace {
    /// The most requests in flight.
    pub in_flight: u16,
    /// Whether a timeout is counted. Otherwise it ends the run.
    pub tolerates_timeouts: bool,
    /// No operation is due after this.
    pub time: Duration,
    /// Operations a second. Without it, one starts whenever another ends.
    pub rate: Option<u32>,
    /// Whether to fill [`RunStats::seconds`].
    pub by_second: bool,
    /// The consistency level.
    pub level: Level,
}

impl Pace {
    /// As fast as the server answers, until the script ends.
    pub fn unlimited(in_flight: u16, tolerates_timeouts: bool) -> Self {
        Self { in_flight, tolerates_timeouts, time: Duration::MAX, rate: None, by_second: false, level: Level::One }
    }

    /// This pace, limited to `seconds`.
    pub fn lasting(self, seconds: u32) -> Self {
        Self { time: Duration::from_secs(seconds.into()), ..self }
    }

    /// Runs a script that was prepared on `connection`.
    pub fn run(self, connection: Connection, label: &str, script: impl Script) -> Result<RunStats> {
        let mut run = Run::new(self, script, Instant::now());
        client::drive(connection, label, self.in_flight, &mut run)?;
        Ok(RunStats { elapsed: run.start.elapsed(), ..run.stats })
    }
}

struct Run<S: Script> {
    pace: Pace,
    script: S,
    start: Instant,
    end: Option<Instant>,
    started: u64,
    /// When the next operation is due, if that is still in the future.
    due: Option<Instant>,
    /// Further steps and retries, each with the time at which its operation was due.
    waiting: Vec<(S::Step, Instant)>,
    timeouts_in_a_row: u32,
    this_second: LatencyHistogram,
    stats: RunStats,
}

impl<S: Script> Run<S> {
    fn new(pace: Pace, script: S, start: Instant) -> Self {
        Self {
            pace,
            script,
            start,
            end: start.checked_add(pace.time),
            started: 0,
            due: None,
            waiting: Vec::new(),
            timeouts_in_a_row: 0,
            this_second: LatencyHistogram::default(),
            stats: RunStats::default(),
        }
    }

    fn begin(&mut self, now: Instant) -> Option<(S::Step, Instant)> {
        let due = self.pace.rate.map_or(now, |rate| self.start + Duration::from_secs(self.started) / rate);
        let is_over = self.end.is_some_and(|end| due >= end);
        self.due = (!is_over && due > now).then_some(due);
        if is_over || due > now {
            return None;
        }
        let step = self.script.draw()?;
        self.started += 1;
        Some((step, due))
    }

    fn record(&mut self, step: S::Step, wait: Duration, now: Instant) {
        if S::is_read(step) { &mut self.stats.reads } else { &mut self.stats.writes }.record(wait);
        if self.pace.by_second {
            while (self.stats.seconds.len() as u64) < (now - self.start).as_secs() {
                self.stats.seconds.push(std::mem::take(&mut self.this_second).summary());
            }
            self.this_second.record(wait);
        }
    }
}

impl<S: Script> RequestSource for Run<S> {
    type Sent = (S::Step, Instant);

    fn next(&mut self, request: &mut RequestBuffer, now: Instant) -> Option<Self::Sent> {
        let (step, due) = self.waiting.pop().or_else(|| self.begin(now))?;
        self.script.write(step, request);
        Some((step, due))
    }

    fn due(&self) -> Option<Instant> {
        self.due
    }

    fn level(&self) -> Level {
        self.pace.level
    }

    fn answer(&mut self, (step, due): Self::Sent, answer: Answer<'_>, now: Instant) -> Result<()> {
        let next = if let Answer::TimedOut(_) = answer {
            self.stats.timeouts += 1;
            self.timeouts_in_a_row += 1;
            ensure!(self.pace.tolerates_timeouts, "a request timed out");
            ensure!(self.timeouts_in_a_row < MAX_TIMEOUTS_IN_A_ROW, "every request times out");
            self.script.timed_out(step).then_some(step)
        } else {
            self.timeouts_in_a_row = 0;
            let next = self.script.check(step, answer)?;
            self.stats.done += u64::from(next.is_none());
            next
        };
        let wait = now - due;
        ensure!(self.pace.rate.is_none() || wait < MAX_LAG, "the server is {wait:.0?} behind; choose a lower rate");
        match next {
            Some(next) => self.waiting.push((next, due)),
            None => self.record(step, wait, now),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use super::*;

    /// Each operation takes this many steps.
    struct Steps(u8);

    impl Script for Steps {
        type Step = u8;

        fn draw(&mut self) -> Option<u8> {
            Some(1)
        }

        fn write(&mut self, _: u8, _: &mut RequestBuffer) {}

        fn check(&mut self, step: u8, _: Answer<'_>) -> Result<Option<u8>> {
            Ok((step < self.0).then_some(step + 1))
        }

        fn timed_out(&mut self, _: u8) -> bool {
            false
        }

        fn is_read(_: u8) -> bool {
            true
        }
    }

    #[test]
    fn a_stall_counts_against_every_operation_that_was_due_in_it() {
        let (start, request) = (Instant::now(), &mut RequestBuffer::default());
        let at = |millis| start + Duration::from_millis(millis);
        let pace = Pace { rate: Some(1_000), by_second: true, ..Pace::unlimited(1, false).lasting(1) };
        let mut run = Run::new(pace, Steps(2), start);
        let mut sent = run.next(request, start);
        assert!(sent.is_some() && run.next(request, start).is_none());
        assert_eq!(run.due(), Some(at(1)));

        // Nothing is answered for two seconds, and then everything at once.
        let answer = || {
            run.answer(sent?, Answer::Done, at(2_000)).unwrap();
            sent = run.next(request, at(2_000));
            Some(())
        };
        assert_eq!(from_fn(answer).count(), 2_000);
        assert_eq!((run.stats.done, run.due()), (1_000, None));
        assert!((run.stats.latency().p50 / 1.5e6 - 1.0).abs() < 0.01);
        assert_eq!(run.stats.seconds.iter().map(|second| second.0).collect::<Vec<_>>(), [0, 0]);
    }
}
