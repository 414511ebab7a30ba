//! Writes that wait for the committer. Those that arrive together, or while it is busy, form the next group.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::{Semaphore, SetOnce};

use super::record::Record;
use crate::error::{Error, Result};

/// What a queued write takes beyond its bytes.
const WRITE_OVERHEAD: usize = 128;

/// Set once, for all the writes of a group.
pub(super) type Outcome = Arc<SetOnce<Result<()>>>;

#[derive(Default)]
pub(super) struct Group {
    pub records: Vec<Record>,
    /// The sum of the records' sizes.
    pub size: usize,
    pub has_commands: bool,
    guards: Vec<Box<dyn Send>>,
    permits: usize,
    outcome: Outcome,
}

pub(super) struct Queue {
    /// `None` once it is closed.
    forming: Mutex<Option<Group>>,
    arrival: Condvar,
    /// One permit for each byte that may be queued or being committed.
    room: Semaphore,
    capacity: usize,
}

impl Queue {
    pub fn new(capacity: usize) -> Self {
        Self {
            forming: Mutex::new(Some(Group::default())),
            arrival: Condvar::new(),
            room: Semaphore::new(capacity),
            capacity,
        }
    }

    /// Waits for room, and joins the next group. From then on the write goes ahead, whatever becomes of its caller.
    pub async fn push(&self, record: Record, guard: Option<Box<dyn Send>>) -> Result<Outcome> {
        let permits = (record.size() + WRITE_OVERHEAD).min(self.capacity);
        match self.room.try_acquire_many(permits as u32) {
            Ok(permit) => permit.forget(),
            Err(_) => {
                self.ring();
                self.room.acquire_many(permits as u32).await.map_err(|_| Error::closed())?.forget();
            }
        }

        let mut forming = self.forming.lock();
        let group = forming.as_mut().ok_or_else(Error::closed)?;
        group.size += record.size();
        group.has_commands |= matches!(record, Record::Command(_));
        group.permits += permits;
        group.records.push(record);
        group.guards.extend(guard);
        Ok(group.outcome.clone())
    }

    /// Tells the commit thread that writes are waiting.
    pub fn ring(&self) {
        self.arrival.notify_one();
    }

    /// Returns when there is a write, after `at_most`, or when the queue closes.
    pub fn wait(&self, at_most: Duration) {
        let is_idle = |forming: &mut Option<Group>| forming.as_ref().is_some_and(|group| group.records.is_empty());
        self.arrival.wait_while_for(&mut self.forming.lock(), is_idle, at_most);
    }

    /// The writes that are waiting, if there are any and they are `wanted`.
    pub fn take(&self, wanted: impl FnOnce(&Group) -> bool) -> Option<Group> {
        self.forming.lock().as_mut().filter(|group| !group.records.is_empty() && wanted(group)).map(std::mem::take)
    }

    /// Tells a group's writers how it went.
    pub fn finish(&self, group: Group, result: Result<()>) {
        drop(group.guards);
        let _ = group.outcome.set(result);
        self.room.add_permits(group.permits);
    }

    /// Refuses the writes that are waiting, and all later ones.
    pub fn close(&self) {
        self.room.close();
        let waiting = self.forming.lock().take();
        self.arrival.notify_all();
        if let Some(group) = waiting {
            self.finish(group, Err(Error::closed()));
        }
    }
}
