//! Bounds how long a connection's task runs before it lets the others on its thread run.

use std::pin::pin;
use std::task::Context;
use std::time::Duration;

use super::Service;

/// About how long it should take for every connection to run once. Each gets its share, within the bounds below.
const ROUND: Duration = Duration::from_millis(80);
const MIN_BUDGET: Duration = Duration::from_micros(100);
const MAX_BUDGET: Duration = Duration::from_millis(5);
/// How many cached reads go by between two readings of the clock.
const CHECK_INTERVAL: u32 = 32;

/// Measures a connection's work since its task last woke, and says when it must yield.
#[derive(Default)]
pub struct PollBudget {
    /// The work since the clock was last read, in units of one cached read.
    work: u32,
    began: Option<std::time::Instant>,
    pub is_spent: bool,
}

impl PollBudget {
    /// Counts a request. If that spends the budget, the task is woken again once the others have run.
    #[inline]
    pub fn count(&mut self, is_cached: bool, service: &Service, cx: &mut Context<'_>) {
        self.work += if is_cached { 1 } else { CHECK_INTERVAL / 4 };
        if self.work >= CHECK_INTERVAL {
            self.check(service, cx);
        }
    }

    /// Reads the clock, and marks the budget as spent if the time is up. More connections mean a smaller budget.
    pub fn check(&mut self, service: &Service, cx: &mut Context<'_>) {
        let (now, connections) = (std::time::Instant::now(), service.metrics.connections().max(1) as u32);
        self.work = 0;
        if now - *self.began.get_or_insert(now) > (ROUND / connections).clamp(MIN_BUDGET, MAX_BUDGET) {
            self.is_spent = self.is_spent || pin!(tokio::task::yield_now()).poll(cx).is_pending();
        }
    }
}
