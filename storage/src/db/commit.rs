//! Group commit. A group of writes is logged with one call and one sync, then applied, then acknowledged.
//!
//! So no reader sees a write that a crash could take back, and the trees see records in the order of the log.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::queue::Group;
use super::shared::Shared;
use super::workers::guarded;
use crate::error::{Error, Result};
use crate::log::Frame;
use crate::options::SyncMode;

/// Memory that readers hold is freed without a signal, so a stalled committer also looks this often.
const STALL_POLL: Duration = Duration::from_millis(5);

impl Shared {
    /// Commits the writes that are waiting.
    pub fn commit(&self) {
        let _committing = self.committing.lock();
        if let Some(group) = self.queue.take() {
            let result = guarded(&self.health, || self.commit_group(&group));
            self.queue.finish(group, result);
        }
    }

    fn commit_group(&self, group: &Group) -> Result<()> {
        self.health.check()?;
        // Commands take no memory, and dropping a table must be possible when the disk is full.
        if group.size > 0 {
            self.wait_for_room()?;
        }
        let mut frame = Frame::with_capacity(group.size);
        group.records.iter().for_each(|record| record.add_to(&mut frame));
        let first = self.with_log(|log| {
            let first = log.next_position();
            log.append(frame)?;
            if self.options.sync == SyncMode::Group {
                self.sync_log(log)?;
            }
            Ok(first)
        })?;
        self.metrics.log_records.increment(group.records.len() as u64);
        self.metrics.log_written.increment(group.size as u64);

        self.forest.apply(first, group.records.iter());
        // The flusher looks again after each flush, so there is no need to wake everyone meanwhile.
        let is_due = self.memtables_need_flush() || self.log_needs_trim() || self.forest.has_retired();
        if is_due && !self.flushing.is_locked() {
            self.progress.ring();
        }
        Ok(())
    }

    /// Back-pressure: holds writes while the memtables or the log are at their limit.
    fn wait_for_room(&self) -> Result<()> {
        let is_full = || {
            self.forest.memtable_bytes() > self.options.memtable_size
                || self.log_bytes.load(Relaxed) > 2 * self.log_limit()
        };
        if !is_full() {
            return Ok(());
        }
        self.metrics.write_stalls.increment(1);
        if !self.options.background {
            let flushed = self.flush_what_is_due();
            return flushed.map(drop).map_err(|cause| cannot_flush(&cause));
        }
        self.progress.ring();
        loop {
            let seen = self.progress.rings();
            if !is_full() {
                return Ok(());
            } else if self.health.is_closing() {
                return Err(Error::closed());
            } else if let Some(cause) = &*self.health.flush_failure.lock() {
                return Err(cannot_flush(cause));
            }
            self.health.check()?;
            self.progress.wait(seen, STALL_POLL);
        }
    }
}

fn cannot_flush(cause: &Error) -> Error {
    match cause {
        Error::Full(_) => cause.clone(),
        _ => Error::Stopped(format!("the memtables are full and cannot be flushed: {cause}").into()),
    }
}
