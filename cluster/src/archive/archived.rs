//! What this node knows of the archive.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use terrace_storage::store::Cursor;

use crate::raft_log::RaftLog;

/// How far the archive has each group's log, and how much of the commit log may be kept for it.
pub struct ArchivedLog {
    /// Zero without backups.
    max_bytes: AtomicU64,
    cursor: Mutex<Cursor>,
}

impl ArchivedLog {
    /// Until the first survey, nothing counts as archived.
    pub fn new(max_bytes: u64) -> Self {
        Self { max_bytes: max_bytes.into(), cursor: Mutex::default() }
    }

    pub fn max_bytes(&self) -> u64 {
        self.max_bytes.load(Relaxed)
    }

    pub(super) fn set_max_bytes(&self, max_bytes: u64) {
        self.max_bytes.store(max_bytes, Relaxed);
    }

    pub(super) fn set_cursor(&self, cursor: Cursor) {
        *self.cursor.lock() = cursor;
    }

    /// The index from which the archive may need a replica's log.
    pub fn needed_from(&self, log: &RaftLog) -> u64 {
        if self.max_bytes() == 0 || log.is_mirror() {
            return u64::MAX;
        }
        self.cursor.lock().get(&log.group.number()).copied().unwrap_or(0)
    }
}
