//! The SSTables that compaction could not read, and leaves alone for a while.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::error::Error;
use crate::model::Seconds;

/// For how long compaction leaves an SSTable alone that it could not read. The device may come back.
const QUARANTINE: Seconds = 3600;

/// By file number: when the read failed, and why.
#[derive(Default)]
pub(crate) struct Quarantine(Mutex<BTreeMap<u64, (Seconds, Error)>>);

impl Quarantine {
    /// Keeps compaction off an SSTable, so that it goes on with the others.
    pub fn add(&self, number: u64, now: Seconds, cause: &Error) {
        tracing::error!(%cause, "an SSTable is left out of compaction; stop the server and run `terrace verify`");
        self.0.lock().insert(number, (now, cause.clone()));
    }

    pub fn contains(&self, number: u64, now: Seconds) -> bool {
        self.0.lock().get(&number).is_some_and(|(since, _)| now - since < QUARANTINE)
    }

    /// Why compaction could not read this SSTable, if it could not.
    pub fn damage(&self, number: u64) -> Option<Error> {
        self.0.lock().get(&number).map(|(_, cause)| cause.clone())
    }
}
