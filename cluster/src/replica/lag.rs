//! Tracks how far a replica is behind its leader, and waits for it to catch up.
//!
//! A follower hears that an entry is committed a moment after the client does. Applications write and then read at
//! `ONE`, and on Cassandra mostly get away with it. So such a read waits for the writes to its key that have arrived.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::Mutation;
use tokio::time::{Instant, timeout};

use crate::entry::EntryId;
use crate::message::ReplicaError;
use crate::node_store::Durability;
use crate::raft_log::RaftLog;

const SLOTS: usize = 256;
/// How long a read waits for a write that has arrived, and may never be committed.
const PENDING_WRITE_TIMEOUT: Duration = Duration::from_millis(200);
/// After this long, it is better to ask another replica.
const APPLY_TIMEOUT: Duration = Duration::from_secs(1);
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);
/// A replica is behind from this many entries on, and until it has come within a tenth of that.
const FAR_BEHIND: u64 = 5000;

pub struct LagTracker {
    log: Arc<RaftLog>,
    is_behind: AtomicBool,
    /// The index after the last write that has arrived: for the keys of each hash, and for any key. Most
    /// replicas of a large schema never get a write.
    slots: OnceLock<Box<[AtomicU64; SLOTS]>>,
    any_key: AtomicU64,
    /// When the replica started, or last installed a snapshot.
    last_snapshot: Mutex<Instant>,
}

impl LagTracker {
    pub(super) fn new(log: Arc<RaftLog>) -> Self {
        Self {
            log,
            is_behind: true.into(),
            slots: OnceLock::new(),
            any_key: 0.into(),
            last_snapshot: Instant::now().into(),
        }
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        self.is_behind.load(Relaxed)
    }

    pub fn set_behind(&self, is_behind: bool) {
        self.is_behind.store(is_behind, Relaxed);
    }

    /// Updates [`is_behind`](Self::is_behind) from the leader's commit index.
    pub(super) fn record_commit(&self, committed: Option<EntryId>) {
        let (Some(committed), unapplied @ 1..) = (committed, self.log.first_unapplied()) else { return };
        let missing = (committed.index + 1).saturating_sub(unapplied);
        if missing > FAR_BEHIND {
            self.set_behind(true);
        } else if self.is_behind() && missing <= FAR_BEHIND / 10 && self.log.hard_state().last >= Some(committed) {
            self.set_behind(false);
        }
    }

    pub(super) fn record_snapshot(&self) {
        *self.last_snapshot.lock() = Instant::now();
    }

    pub(super) fn since_snapshot(&self) -> Duration {
        self.last_snapshot.lock().elapsed()
    }

    #[inline]
    fn slot(&self, key: Option<&[u8]>) -> &AtomicU64 {
        key.zip(self.slots.get()).map_or(&self.any_key, |(key, slots)| &slots[crc32fast::hash(key) as usize % SLOTS])
    }

    /// Records that the entry with this index holds this write.
    pub fn record_write(&self, mutation: &Mutation, index: u64) {
        self.slots.get_or_init(|| Box::new([const { AtomicU64::new(0) }; SLOTS]));
        for key in mutation.updates().map(|update| Some(update.key)).chain([None]) {
            self.slot(key).fetch_max(index + 1, Relaxed);
        }
    }

    /// Whether a write that may be to this key has arrived, and is not applied yet.
    #[inline]
    pub fn has_pending_write(&self, key: &[u8]) -> bool {
        self.slot(Some(key)).load(Relaxed) > self.log.first_unapplied()
    }

    /// Waits briefly until the writes that have arrived for this key, or for any, are applied.
    pub(super) async fn wait_for_pending_writes(&self, key: Option<&[u8]>) {
        let end = self.slot(key).load(Relaxed);
        if end > self.log.first_unapplied()
            && timeout(PENDING_WRITE_TIMEOUT, self.log.wait_applied(end - 1)).await.is_err()
        {
            self.slot(key).store(0, Relaxed);
        }
    }

    /// Waits until an entry is applied, or redirects if that takes too long.
    pub(super) async fn wait_applied(&self, index: u64) -> Result<(), ReplicaError> {
        timeout(APPLY_TIMEOUT, self.log.wait_applied(index)).await.map_err(|_| ReplicaError::Redirect(None))
    }

    /// Waits until an entry is applied, and would be at once after a power cut. A mirror serves nothing after a start
    /// until it has caught up, so it need not sync.
    pub(super) async fn wait_durable(&self, index: u64) -> Result<(), ReplicaError> {
        self.wait_applied(index).await?;
        if !self.log.is_mirror() {
            let synced = self.log.store.log_writer.write(Vec::new(), None, Durability::Synced);
            timeout(SYNC_TIMEOUT, synced).await.ok().and_then(Result::ok).ok_or(ReplicaError::Redirect(None))?;
        }
        Ok(())
    }
}
