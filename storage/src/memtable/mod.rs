//! A table's recent writes, in memory and in token order.
//!
//! A write is merged into what is there, so overwriting a hot row does not grow the memtable, and a read finds one
//! version. Only the committer writes. Readers take one shard's read lock, and see each update whole or not at all.

mod cursor;
mod stored;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

pub(crate) use cursor::MemtableCursor;
pub(crate) use stored::Stored;

use crate::model::{LogPosition, Partition, PartitionKey, Row, Seconds, Timestamp, Token};

/// Each shard holds an equal range of tokens.
const SHARD_BITS: u32 = 4;
/// What a partition takes in its shard's tree, whose nodes are about two thirds full.
const ENTRY_OVERHEAD: usize = 3 * size_of::<(PartitionKey, Stored, u8)>() / 2;

/// Each partition, and how many writes it has had.
type Shard = RwLock<BTreeMap<PartitionKey, (Stored, u8)>>;

pub(crate) struct Memtable {
    shards: [Shard; 1 << SHARD_BITS],
    /// The position of its first write; zero while it is empty.
    first_position: AtomicU64,
    size: AtomicUsize,
    /// The size of all memtables that have not been dropped.
    total: Arc<AtomicUsize>,
}

impl Memtable {
    pub fn new(total: &Arc<AtomicUsize>) -> Arc<Self> {
        Arc::new(Self { shards: Default::default(), first_position: 0.into(), size: 0.into(), total: total.clone() })
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    /// The log is needed from here until this memtable is flushed. `None` while it is empty.
    #[inline]
    pub fn first_position(&self) -> Option<LogPosition> {
        Some(LogPosition(self.first_position.load(Acquire))).filter(|position| position.0 > 0)
    }

    pub fn apply(&self, position: LogPosition, key: PartitionKey, update: Partition<'_>) {
        if self.first_position().is_none() {
            self.first_position.store(position.0, Release);
        }
        let growth = match self.shards[shard_of(key.token())].write().entry(key) {
            Entry::Occupied(entry) => {
                let (stored, writes) = entry.into_mut();
                *writes = writes.saturating_add(1);
                stored.apply(update)
            }
            Entry::Vacant(entry) => {
                let overhead = ENTRY_OVERHEAD + entry.key().bytes().len();
                overhead as isize + entry.insert((Stored::default(), 1)).0.apply(update)
            }
        };
        // Adding a negative number's two's complement subtracts it.
        self.size.fetch_add(growth as usize, Relaxed);
        self.total.fetch_add(growth as usize, Relaxed);
    }

    /// The partition with this key, under its shard's read lock.
    #[inline]
    pub fn get(&self, key: &PartitionKey) -> Option<MappedRwLockReadGuard<'_, Stored>> {
        self.first_position()?;
        RwLockReadGuard::try_map(self.shards[shard_of(key.token())].read(), |shard| Some(&shard.get(key)?.0)).ok()
    }

    /// Whether it holds anything live with a timestamp up to this.
    pub fn shows_up_to(&self, timestamp: Timestamp, now: Seconds) -> bool {
        let shows = |row: Row<'_>| {
            row.marker().is_some_and(|marker| marker.timestamp <= timestamp && marker.is_live(now))
                || row.live_cells(now).any(|cell| cell.timestamp <= timestamp)
        };
        self.shards.iter().any(|shard| shard.read().values().any(|(stored, _)| stored.rows().any(shows)))
    }

    /// Visits every partition, in order, with its number of writes.
    pub fn for_each(&self, mut visit: impl FnMut(&PartitionKey, &Stored, u8)) {
        for shard in &self.shards {
            shard.read().iter().for_each(|(key, (stored, writes))| visit(key, stored, *writes));
        }
    }
}

impl Drop for Memtable {
    fn drop(&mut self) {
        self.total.fetch_sub(self.size(), Relaxed);
    }
}

fn shard_of(token: Token) -> usize {
    (token.0.abs_diff(i64::MIN) >> (64 - SHARD_BITS)) as usize
}
