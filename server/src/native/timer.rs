//! The timer of one connection, which times out its requests and detects a stalled client.
//!
//! The timer runs only while the connection has parked requests or holds memory, so no request pays for its own.

use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::Service;

/// The timer ticks at least this many times in the shortest timeout.
const TICKS: u32 = 4;
/// The most ticks in one period, so that deadlines that are close together share a tick.
const MAX_TICKS: u32 = 32;
/// A client that moves less than this in `limits.stall_timeout` has stalled.
const MIN_PROGRESS: usize = 64 << 10;

pub struct ConnectionTimer {
    sleep: Pin<Box<Sleep>>,
    /// When the timer was started, unless it has ticked since.
    started: Option<Instant>,
    period: Duration,
    /// The time from the start of the timer to its last tick.
    interval: Duration,
    /// The bytes moved since the client was last seen to make progress, and the time since then.
    moved: usize,
    stalled_for: Duration,
}

impl ConnectionTimer {
    pub fn new(service: &Service) -> Self {
        let period = service.shortest_timeout().min(service.limits().stall_timeout) / TICKS;
        let sleep = Box::pin(sleep(period));
        Self { sleep, started: None, period, interval: Duration::ZERO, moved: 0, stalled_for: Duration::ZERO }
    }

    /// Whether a period has ended, or something is `due`. If not, the task is woken then.
    ///
    /// `stall_timeout` is given while the connection waits for its client to read or to send.
    #[inline]
    pub fn has_ticked(&mut self, due: Option<Instant>, stall_timeout: Option<Duration>, cx: &mut Context<'_>) -> bool {
        let is_new = self.started.is_none();
        let started = *self.started.get_or_insert_with(Instant::now);
        let mut next = started + stall_timeout.map_or(self.period, |timeout| self.period.min(timeout / TICKS));
        if let Some(due) = due.filter(|&due| due < next) {
            next = due.max(started + self.period / MAX_TICKS).min(next);
        }
        if is_new || next < self.sleep.deadline() {
            self.sleep.as_mut().reset(next);
        }
        if self.sleep.as_mut().poll(cx).is_pending() {
            return false;
        }
        (self.started, self.interval) = (None, self.sleep.deadline() - started);
        true
    }

    /// Counts bytes that the client sent or took.
    #[inline]
    pub fn note_progress(&mut self, bytes: usize) {
        self.moved = self.moved.saturating_add(bytes);
    }

    /// At a tick: whether the client has made too little progress for longer than `stall_timeout`.
    pub fn has_stalled(&mut self, stall_timeout: Option<Duration>) -> bool {
        if stall_timeout.is_none() || self.moved >= MIN_PROGRESS {
            (self.moved, self.stalled_for) = (0, Duration::ZERO);
        } else {
            self.stalled_for += self.interval;
        }
        stall_timeout.is_some_and(|timeout| self.stalled_for > timeout)
    }
}
