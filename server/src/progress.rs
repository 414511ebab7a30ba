//! Shows progress on standard error: as a bar on a terminal, and otherwise as a line every few seconds.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

use crate::text_table::printable;

const BAR: usize = 20;
/// Work that is done sooner shows nothing.
const DELAY: Duration = Duration::from_millis(500);
const LINE_PERIOD: Duration = Duration::from_secs(5);

/// A progress display. Its line is cleared when it is dropped.
pub struct Progress {
    next: Instant,
    is_drawn: bool,
}

impl Default for Progress {
    fn default() -> Self {
        Self { next: Instant::now() + DELAY, is_drawn: false }
    }
}

impl Progress {
    /// `share` is from 0 to 1.
    pub fn show(&mut self, what: &str, share: f64, detail: &str) {
        if Instant::now() < self.next {
            return;
        }
        let (what, percent) = (printable(what), (100.0 * share).floor());
        // A failure to show progress does not matter.
        let _ = if stderr().is_terminal() {
            self.is_drawn = true;
            let bar = "#".repeat((share.clamp(0.0, 1.0) * BAR as f64) as usize);
            write!(stderr(), "\r\x1b[K{what} [{bar:.<BAR$}] {percent:3}%  {detail}")
        } else {
            self.next = Instant::now() + LINE_PERIOD;
            writeln!(stderr(), "{what}: {percent}%, {detail}")
        };
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_drawn {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }
}
