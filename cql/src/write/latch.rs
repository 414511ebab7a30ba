//! Lets one write at a time read a partition and change it.
//!
//! Partitions share a fixed number of latches. A write takes all that it needs at once and in their order, so no two
//! writes can each wait for the other. Waiters are served in the order of their arrival.

use std::sync::Arc;

use terrace_storage::{TableId, Token};
use tokio::sync::{Mutex, OwnedMutexGuard};

/// A latch is held while the log syncs, so there are many more of them than writes in flight.
const LATCHES: usize = 8192;

/// The latches of all partitions.
pub(crate) struct Latches(Box<[Arc<Mutex<()>>]>);

impl Default for Latches {
    fn default() -> Self {
        Latches((0..LATCHES).map(|_| Arc::default()).collect())
    }
}

impl Latches {
    /// Waits for the latches of these partitions. They are held until the result is dropped.
    pub(super) async fn acquire(&self, partitions: &[(TableId, &[u8])]) -> Vec<OwnedMutexGuard<()>> {
        let index =
            |&(table, key): &(TableId, &[u8])| (Token::of(key).0 as usize).wrapping_add(table.0 as usize) % LATCHES;
        let mut indexes: Vec<usize> = partitions.iter().map(index).collect();
        indexes.sort_unstable();
        indexes.dedup();
        let mut held = Vec::with_capacity(indexes.len());
        for index in indexes {
            held.push(self.0[index].clone().lock_owned().await);
        }
        held
    }
}
