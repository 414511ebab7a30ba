//! Chooses the timestamps that clients leave to the server, so that a client's later write never loses to its earlier one.
//!
//! Some drivers stamp with whole milliseconds and a counter, which is up to a millisecond behind the clock. So a write
//! that the server has stamped is acknowledged only once the millisecond of its timestamp is over. That is a commit wait.
//!
//! A standalone node seldom has to wait, because it stamps a millisecond behind its clock. It can do so since it sees
//! every write: it remembers the latest timestamp of each partition, and stamps above that. A node of a cluster does
//! not see what other nodes coordinate, and stamps by its clock.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use terrace_storage::{TableId, Timestamp, Token};

use crate::Store;

const MILLISECOND: Timestamp = 1000;
/// No write waits for a timestamp that is further ahead of the clock than this.
const MAX_WAIT: Timestamp = 50 * MILLISECOND;
/// The slots that partitions are hashed to. A partition that collides with one just written gets a later timestamp, and
/// may have to wait.
const SLOTS: usize = 1 << 14;

/// The source of a node's write timestamps.
pub(crate) struct Timestamps {
    /// How far behind the clock the timestamps are.
    lag: Timestamp,
    last: AtomicI64,
    /// By the hash of a partition, the latest timestamp that was written to it and that `last` does not cover.
    recent: Box<[AtomicI64]>,
}

impl Timestamps {
    pub fn new(sees_every_write: bool) -> Self {
        let recent = (0..SLOTS).map(|_| Timestamp::MIN.into()).collect();
        Self { lag: if sees_every_write { MILLISECOND } else { 0 }, last: Timestamp::MIN.into(), recent }
    }

    /// A timestamp that is at least `time`, and greater than any that this method gave before.
    pub fn next(&self, time: Timestamp) -> Timestamp {
        let next = |last: Timestamp| time.max(last.saturating_add(1));
        next(self.last.update(Relaxed, Relaxed, next))
    }

    /// The timestamp for a write to these partitions.
    pub fn choose<'k>(
        &self,
        partitions: impl Iterator<Item = (TableId, &'k [u8])> + Clone,
        now: Timestamp,
    ) -> Timestamp {
        let (next, slots) = (self.next(now.saturating_sub(self.lag)), partitions.map(|it| self.slot(it)));
        let chosen = slots.clone().map(|slot| slot.load(Relaxed).saturating_add(1)).fold(next, Ord::max);
        if chosen > next {
            slots.for_each(|slot| _ = slot.fetch_max(chosen, Relaxed));
        }
        chosen
    }

    /// Records a client's timestamp, unless its clock is ahead of the server's.
    #[inline]
    pub fn observe(&self, partition: (TableId, &[u8]), timestamp: Timestamp, now: Timestamp) {
        self.begin_to_observe(partition, timestamp, now)();
    }

    /// The first half of [`Timestamps::observe`], which returns the second. The slot is fetched from memory in between.
    #[inline]
    pub fn begin_to_observe(&self, partition: (TableId, &[u8]), timestamp: Timestamp, now: Timestamp) -> impl FnOnce() {
        let is_near = (now.saturating_sub(self.lag)..=now.saturating_add(MILLISECOND)).contains(&timestamp);
        let slot = is_near.then(|| self.slot(partition)).map(|slot| (slot, slot.load(Relaxed)));
        move || {
            if let Some((slot, _)) = slot.filter(|&(_, latest)| latest < timestamp) {
                slot.fetch_max(timestamp, Relaxed);
            }
        }
    }

    /// Records a timestamp that the server has raised above stored data. Returns whether it is near enough to wait for.
    pub fn observe_raised(&self, partition: (TableId, &[u8]), timestamp: Timestamp, now: Timestamp) -> bool {
        let is_near = timestamp <= now.saturating_add(MAX_WAIT);
        if is_near {
            self.slot(partition).fetch_max(timestamp, Relaxed);
        }
        is_near
    }

    #[inline]
    fn slot(&self, (table, key): (TableId, &[u8])) -> &AtomicI64 {
        &self.recent[(Token::of(key).0 as usize).wrapping_add(table.0 as usize) % SLOTS]
    }
}

/// Waits until any timestamp that a client takes from the clock is greater than this one. `now` may be a little old.
#[inline]
pub(crate) async fn commit_wait(store: &dyn Store, timestamp: Timestamp, now: Timestamp) {
    let end = (timestamp.div_euclid(MILLISECOND) + 1).saturating_mul(MILLISECOND);
    if end > now && end.saturating_sub(store.now()) <= MAX_WAIT + 2 * MILLISECOND {
        store.wait_until(end).await;
    }
}
