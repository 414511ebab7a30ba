//! Wakes background threads. A notification is never lost: each raises an epoch, and a waiter says which epoch it last
//! saw.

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

    /// The current epoch. Read it before looking for work, and pass it to [`Signal::wait`] if there is none.
    pub fn epoch(&self) -> u64 {
        *self.epoch.lock()
    }

    /// Returns once there has been a notification after the epoch `seen`, or after `at_most`.
    pub fn wait(&self, seen: u64, at_most: Duration) {
        self.notified.wait_while_for(&mut self.epoch.lock(), |epoch| *epoch == seen, at_most);
    }
}
