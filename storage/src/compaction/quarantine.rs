//! The files that could not be read. Compaction leaves them alone for a while.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::error::Error;
use crate::model::{Seconds, TableId};
use crate::sstable::{SsTableFile, is_damage};

/// For how long compaction leaves a file alone that it could not read. The device may come back.
const QUARANTINE: Seconds = 3600;

#[derive(Default)]
pub(crate) struct Quarantine(Mutex<Vec<Entry>>);

struct Entry {
    table: TableId,
    number: u64,
    file: Weak<SsTableFile>,
    until: Seconds,
    cause: Error,
}

impl Quarantine {
    /// Keeps compaction off a file, so that it goes on with the others.
    pub fn add(&self, table: TableId, file: &Arc<SsTableFile>, now: Seconds, cause: &Error) {
        let (mut entries, number) = (self.0.lock(), file.number());
        if !entries.iter().any(|entry| entry.number == number && entry.until > now) {
            tracing::error!(
                %cause,
                "an SSTable is left out of compaction; unless another replica replaces it, stop the server and run `terrace verify`"
            );
        }
        entries.retain(|entry| entry.number != number && entry.file.strong_count() > 0);
        let (file, until) = (Arc::downgrade(file), now.saturating_add(QUARANTINE));
        entries.push(Entry { table, number, file, until, cause: cause.clone() });
    }

    /// The numbers of a tree's files that are to be left alone.
    pub fn files_of(&self, table: TableId, now: Seconds) -> Vec<u64> {
        self.0.lock().iter().filter(|entry| entry.table == table && entry.until > now).map(|it| it.number).collect()
    }

    /// When the first of them may be tried again.
    pub fn next_release(&self, table: TableId, now: Seconds) -> Option<Seconds> {
        self.0.lock().iter().filter(|entry| entry.table == table && entry.until > now).map(|it| it.until).min()
    }

    /// The trees and the numbers of the files whose fault is their own.
    pub fn damaged_files(&self) -> Vec<(TableId, u64)> {
        let is_damaged = |entry: &&Entry| entry.file.strong_count() > 0 && is_damage(&entry.cause);
        self.0.lock().iter().filter(is_damaged).map(|entry| (entry.table, entry.number)).collect()
    }

    /// Why each file that still exists could not be read.
    pub fn damage(&self) -> Vec<Error> {
        self.0.lock().iter().filter(|entry| entry.file.strong_count() > 0).map(|entry| entry.cause.clone()).collect()
    }
}
