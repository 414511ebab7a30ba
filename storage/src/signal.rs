//! Wakes background threads. A ring is never lost: a waiter says which it has last seen.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signal {
    rings: Mutex<u64>,
    rung: Condvar,
}

impl Signal {
    pub fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_all();
    }

    /// To be read before looking for work, and passed to [`Signal::wait`] if there is none.
    pub fn rings(&self) -> u64 {
        *self.rings.lock()
    }

    /// Returns once there has been a ring after `seen`, or after `at_most`.
    pub fn wait(&self, seen: u64, at_most: Duration) {
        self.rung.wait_while_for(&mut self.rings.lock(), |rings| *rings == seen, at_most);
    }
}
