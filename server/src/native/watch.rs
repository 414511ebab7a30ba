//! The clock of one connection: it times out requests, finds a stalled client, and ends long turns.
//!
//! There is one timer, which ticks only while the connection has something to watch. So no request pays for one.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Context;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::Service;

/// How often the timer ticks, at least, in the shortest timeout.
const TICKS: u32 = 4;
/// How often it may tick in one such period, for deadlines that are close together.
const MAX_TICKS: u32 = 32;
/// A client that moves less than this in `limits.stall_timeout` has stalled.
const MIN_PROGRESS: usize = 64 << 10;
/// How often the time that a client may stall for is halved, at most.
const MAX_HALVINGS: u32 = 4;
/// About how long it should take for every connection to have a turn, and the bounds of one turn.
const ROUND: Duration = Duration::from_millis(80);
const MIN_TURN: Duration = Duration::from_micros(100);
const MAX_TURN: Duration = Duration::from_millis(5);
/// How many cached reads go by between two looks at the clock.
const TURN_CHECK: u32 = 32;

pub struct Watch {
    timer: Pin<Box<Sleep>>,
    /// When the timer was started, unless it has ticked since.
    started: Option<Instant>,
    period: Duration,
    /// The time from the start of the timer to its last tick.
    interval: Duration,
    /// The bytes moved since the client was last seen to make progress, and the time since then.
    moved: usize,
    stalled_for: Duration,
}

impl Watch {
    pub fn new(service: &Service) -> Self {
        let period = service.shortest_timeout().min(service.limits.stall_timeout) / TICKS;
        let timer = Box::pin(sleep(period));
        Self { timer, started: None, period, interval: Duration::ZERO, moved: 0, stalled_for: Duration::ZERO }
    }

    /// Whether a period has ended, or something is `due`. If not, the task is woken then.
    ///
    /// While the client is awaited, `stall_timeout` says how long it may take.
    #[inline]
    pub fn has_ticked(&mut self, due: Option<Instant>, stall_timeout: Option<Duration>, cx: &mut Context<'_>) -> bool {
        let is_new = self.started.is_none();
        let started = *self.started.get_or_insert_with(Instant::now);
        let mut next = started + stall_timeout.map_or(self.period, |timeout| self.period.min(timeout / TICKS));
        if let Some(due) = due.filter(|&due| due < next) {
            next = due.max(started + self.period / MAX_TICKS).min(next);
        }
        if is_new || next < self.timer.deadline() {
            self.timer.as_mut().reset(next);
        }
        if self.timer.as_mut().poll(cx).is_pending() {
            return false;
        }
        (self.started, self.interval) = (None, self.timer.deadline() - started);
        true
    }

    /// Counts bytes that the client sent or took.
    #[inline]
    pub fn note_progress(&mut self, bytes: usize) {
        self.moved = self.moved.saturating_add(bytes);
    }

    /// At a tick: whether the client has been awaited for longer than `stall_timeout`.
    pub fn has_stalled(&mut self, stall_timeout: Option<Duration>) -> bool {
        if stall_timeout.is_none() || self.moved >= MIN_PROGRESS {
            (self.moved, self.stalled_for) = (0, Duration::ZERO);
        } else {
            self.stalled_for += self.interval;
        }
        stall_timeout.is_some_and(|timeout| self.stalled_for > timeout)
    }
}

/// How long a client may stall while others need its memory.
///
/// Each client that is closed for it halves that time, until none has been for `limits.stall_timeout`. Otherwise
/// a crowd of them, each getting the memory of the last, would hold up the others for that long again and again.
pub struct StallTimeout {
    longest: Duration,
    halvings: AtomicU32,
    last_closed: Mutex<Instant>,
}

impl StallTimeout {
    pub fn new(longest: Duration) -> Self {
        Self { longest, halvings: AtomicU32::new(0), last_closed: Mutex::new(Instant::now()) }
    }

    #[inline]
    pub fn current(&self) -> Duration {
        if self.halvings.load(Relaxed) > 0 {
            drop(self.forget_old());
        }
        self.longest / (1 << self.halvings.load(Relaxed))
    }

    /// Says that a client has been closed.
    pub fn shorten(&self) {
        let mut last_closed = self.forget_old();
        *last_closed = Instant::now();
        self.halvings.store(MAX_HALVINGS.min(self.halvings.load(Relaxed) + 1), Relaxed);
    }

    /// Undoes the halvings if their time is over. They change only under the lock that this returns.
    fn forget_old(&self) -> MutexGuard<'_, Instant> {
        let last_closed = self.last_closed.lock().unwrap_or_else(PoisonError::into_inner);
        if last_closed.elapsed() > self.longest {
            self.halvings.store(0, Relaxed);
        }
        last_closed
    }
}

/// The work that a connection has done since its task last woke.
#[derive(Default)]
pub struct Turn {
    /// Since the last look at the clock, in cached reads.
    work: u32,
    began: Option<std::time::Instant>,
    pub is_over: bool,
}

impl Turn {
    /// Counts a request. If that ends the turn, the task is woken again once the others have run.
    #[inline]
    pub fn count(&mut self, is_cached: bool, service: &Service, cx: &mut Context<'_>) {
        self.work += if is_cached { 1 } else { TURN_CHECK / 4 };
        if self.work >= TURN_CHECK {
            self.check(service, cx);
        }
    }

    /// Looks at the clock. The more connections there are, the shorter a turn is.
    pub fn check(&mut self, service: &Service, cx: &mut Context<'_>) {
        let (now, connections) = (std::time::Instant::now(), service.metrics.connections().max(1) as u32);
        self.work = 0;
        if now - *self.began.get_or_insert(now) > (ROUND / connections).clamp(MIN_TURN, MAX_TURN) {
            self.is_over = self.is_over || pin!(tokio::task::yield_now()).poll(cx).is_pending();
        }
    }
}
