//! How far a replica is behind its leader.
//!
//! A follower hears that an entry is committed a moment after the client does. Applications write and then read at
//! `ONE`, and on Cassandra mostly get away with it. So such a read waits for the writes to its key that have arrived.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_storage::Mutation;
use tokio::time::timeout;

use super::Replica;
use crate::entry::{Entry, EntryId, Op, Payload};

const SLOTS: usize = 256;
/// What has arrived may never be committed.
const PATIENCE: Duration = Duration::from_millis(200);
/// A replica is behind from this many entries on, and until it has come within a tenth of that.
const FAR_BEHIND: u64 = 5000;

pub struct Lag {
    is_behind: AtomicBool,
    /// For the keys of each hash, and for all, the index after the last write that has arrived.
    slots: [AtomicU64; SLOTS],
    all: AtomicU64,
    /// When it started, or last had a snapshot.
    renewed: Mutex<Instant>,
}

impl Lag {
    pub fn new() -> Self {
        Self {
            is_behind: true.into(),
            slots: [const { AtomicU64::new(0) }; SLOTS],
            all: 0.into(),
            renewed: Instant::now().into(),
        }
    }

    pub fn note_snapshot(&self) {
        *self.renewed.lock() = Instant::now();
    }

    pub fn since_snapshot(&self) -> Duration {
        self.renewed.lock().elapsed()
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        self.is_behind.load(Relaxed)
    }

    #[inline]
    fn slot(&self, key: Option<&[u8]>) -> &AtomicU64 {
        key.map_or(&self.all, |key| &self.slots[crc32fast::hash(key) as usize % SLOTS])
    }

    /// The index up to which a read of this key, or of any, would like entries to be applied.
    #[inline]
    pub fn awaited(&self, key: Option<&[u8]>) -> u64 {
        self.slot(key).load(Relaxed)
    }
}

impl Replica {
    pub fn is_behind(&self) -> bool {
        self.lag.is_behind()
    }

    pub fn set_behind(&self, is_behind: bool) {
        self.lag.is_behind.store(is_behind, Relaxed);
    }

    /// Says that the entry with this index has this write.
    pub fn expect(&self, mutation: &Mutation, index: u64) {
        for key in mutation.updates().map(|update| Some(update.key)).chain([None]) {
            self.lag.slot(key).fetch_max(index + 1, Relaxed);
        }
    }

    pub(super) async fn await_arrivals(&self, key: Option<&[u8]>) {
        let end = self.lag.awaited(key);
        if end > self.log.first_unapplied() && timeout(PATIENCE, self.log.wait_applied(end - 1)).await.is_err() {
            self.lag.slot(key).store(0, Relaxed);
        }
    }

    pub(super) fn note_arrivals(&self, entries: &[Entry], committed: Option<EntryId>) {
        for entry in entries {
            if let Payload::Op(Op::Write { mutation, .. }) = &entry.payload {
                self.expect(mutation, entry.id.index);
                if self.is_mirror() && !self.is_behind() {
                    self.promote_if_new(mutation);
                }
            }
        }
        let (Some(committed), first_unapplied @ 1..) = (committed, self.log.first_unapplied()) else { return };
        let lacking = (committed.index + 1).saturating_sub(first_unapplied);
        if lacking > FAR_BEHIND {
            self.set_behind(true);
        } else if self.is_behind() && lacking <= FAR_BEHIND / 10 && self.log.hard_state().last >= Some(committed) {
            self.set_behind(false);
        }
    }
}
