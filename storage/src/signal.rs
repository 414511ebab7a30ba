//! Wakes background threads. A ring is never lost: a waiter says which it has last seen.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Signal {
    epoch: Mutex<u64>,
    notified: Condvar,
}

impl Signal {
    pub fn notify(&self) {
        *self.epoch.lock() += 1;
        self.notified.notify_all();
    }

    /// To be read before looking for work, and passed to [`Signal::wait`] if there is none.
    pub fn epoch(&self) -> u64 {
        *self.epoch.lock()
    }

    /// Returns once there has been a ring after `seen`, or after `at_most`.
    pub fn wait(&self, seen: u64, at_most: Duration) {
        self.notified.wait_while_for(&mut self.epoch.lock(), |epoch| *epoch == seen, at_most);
    }
}
