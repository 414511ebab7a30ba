//! What has gone wrong, and what that means for writes. Reads go on regardless.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::model::Seconds;

/// For how long compaction leaves an SSTable alone that it could not read. The device may come back.
const QUARANTINE: Seconds = 3600;

#[derive(Default)]
pub(super) struct Health {
    /// Set for good when the log, the catalogue or the manifest is in an unknown state.
    stopped: OnceLock<Arc<str>>,
    /// Set while flushes fail. They are retried, and writes are refused only when the memtables are full.
    pub flush_failure: Mutex<Option<Error>>,
    /// Set while compactions fail. They are retried, and flushes fail only when a table has too many SSTables.
    pub compaction_failure: Mutex<Option<Error>>,
    /// Set while the manifest lags because the disk is full. Nothing is compacted meanwhile.
    pub owes_checkpoint: AtomicBool,
    /// The SSTables that compaction could not read, by number: when, and why.
    unreadable: Mutex<BTreeMap<u64, (Seconds, Error)>>,
    closing: AtomicBool,
}

impl Health {
    pub fn stop(&self, cause: &impl Display) {
        if self.stopped.set(cause.to_string().into()).is_ok() {
            tracing::error!(%cause, "writes have stopped; mend the cause and restart");
        }
    }

    /// Fails if writes have stopped.
    pub fn check(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |cause| Err(Error::Stopped(cause.clone())))
    }

    /// Keeps compaction off an SSTable, so that it goes on with the others.
    pub fn quarantine(&self, number: u64, now: Seconds, cause: &Error) {
        tracing::error!(%cause, "an SSTable is left out of compaction; stop the server and run `terrace verify`");
        self.unreadable.lock().insert(number, (now, cause.clone()));
    }

    pub fn is_quarantined(&self, number: u64, now: Seconds) -> bool {
        self.unreadable.lock().get(&number).is_some_and(|(since, _)| now - since < QUARANTINE)
    }

    /// Why compaction could not read this SSTable, if it could not.
    pub fn damage(&self, number: u64) -> Option<Error> {
        self.unreadable.lock().get(&number).map(|(_, cause)| cause.clone())
    }

    pub fn begin_closing(&self) {
        self.closing.store(true, Relaxed);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Relaxed)
    }
}
