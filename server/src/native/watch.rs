//! The clock of one connection: it times out requests, finds a stalled client, and ends long turns.
//!
//! There is one timer, which ticks only while the connection has something to watch. So no request pays for one.

use std::pin::{Pin, pin};
use std::task::Context;
use std::time::{Duration, Instant};

use tokio::time::{Sleep, sleep};

use super::Service;

/// A timeout is late by at most its own length over this.
const TICKS: u32 = 4;
/// A client that moves less than this in `limits.stall_timeout` has stalled.
const MIN_PROGRESS: usize = 64 << 10;
/// After about this long, the other connections of the thread get a turn.
const TURN: Duration = Duration::from_millis(5);
/// How many requests go by between two looks at the clock.
const TURN_CHECK: u32 = 32;

pub struct Watch {
    timer: Pin<Box<Sleep>>,
    is_ticking: bool,
    pub period: Duration,
    /// The bytes moved since the client was last seen to make progress, and the time since then.
    moved: usize,
    stalled_for: Duration,
    stall_timeout: Duration,
}

impl Watch {
    pub fn new(service: &Service) -> Self {
        let (limits, stall_timeout) = (service.engine.limits(), service.limits.stall_timeout);
        let period = limits.read_timeout.min(limits.write_timeout).min(stall_timeout) / TICKS;
        let timer = Box::pin(sleep(period));
        Self { timer, is_ticking: false, period, moved: 0, stalled_for: Duration::ZERO, stall_timeout }
    }

    /// Whether a period has ended. If not, the task is woken when it does.
    #[inline]
    pub fn has_ticked(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.is_ticking {
            self.timer.as_mut().reset(tokio::time::Instant::now() + self.period);
        }
        self.is_ticking = self.timer.as_mut().poll(cx).is_pending();
        !self.is_ticking
    }

    /// Counts bytes that the client sent or took.
    #[inline]
    pub fn note_progress(&mut self, bytes: usize) {
        self.moved = self.moved.saturating_add(bytes);
    }

    /// At a tick: whether the client has been `awaited` for too long.
    pub fn has_stalled(&mut self, awaited: bool) -> bool {
        if !awaited || self.moved >= MIN_PROGRESS {
            (self.moved, self.stalled_for) = (0, Duration::ZERO);
        } else {
            self.stalled_for += self.period;
        }
        self.stalled_for > self.stall_timeout
    }
}

/// The requests that a connection has taken since its task last woke.
#[derive(Default)]
pub struct Turn {
    requests: u32,
    began: Option<Instant>,
    pub is_over: bool,
}

impl Turn {
    /// Counts a request. If that ends the turn, the task is woken again once the others have run.
    #[inline]
    pub fn count(&mut self, cx: &mut Context<'_>) {
        self.requests += 1;
        if self.requests.is_multiple_of(TURN_CHECK) {
            let now = Instant::now();
            self.is_over =
                now - *self.began.get_or_insert(now) > TURN && pin!(tokio::task::yield_now()).poll(cx).is_pending();
        }
    }
}
