//! Partition latches, which let one write at a time read a partition and change it.
//!
//! Partitions share a fixed number of latches. A write takes all that it needs in one call, in ascending order, so two
//! writes cannot deadlock. Waiters are served first come, first served.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::{TableId, Token};

/// A fixed set of latches, chosen by table and token.
pub struct Latches(Box<[Arc<Mutex<()>>]>);

impl Latches {
    /// A latch is held while the log syncs, so there should be many more of them than writes in flight.
    pub fn new(count: usize) -> Self {
        Latches((0..count).map(|_| Arc::default()).collect())
    }

    /// Waits for the latches of these partitions. They are held until the result is dropped.
    pub async fn acquire(&self, partitions: &[(TableId, Token)]) -> Vec<OwnedMutexGuard<()>> {
        let index =
            |(table, token): &(TableId, Token)| (token.0 as usize).wrapping_add(table.0 as usize) % self.0.len();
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
