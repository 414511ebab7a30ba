//! Lets one write at a time read a partition and change it.
//!
//! Partitions share a fixed number of latches. A write takes all that it needs at once and in their order, so no two
//! writes can each wait for the other. Waiters are served in the order of their arrival.

use std::sync::Arc;

use terrace_storage::{Piece, Read, TableId, Token};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::engine::Context;
use crate::{Hold, Pending, Result, Writing};

/// The latches of some partitions.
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

/// The latches that one request holds.
pub(crate) enum Latched {
    /// On this node, which stands alone.
    Here(Vec<OwnedMutexGuard<()>>),
    /// On the leaders of a cluster.
    There(Box<dyn Hold>),
}

impl Latched {
    pub async fn acquire(partitions: Vec<(TableId, Token)>, how: Writing, cx: &Context<'_>) -> Result<Self> {
        Ok(match cx.store().replicated() {
            None => Self::Here(cx.engine.latches().acquire(&partitions).await),
            Some(cluster) => Self::There(cluster.latch(partitions, how).await?),
        })
    }

    pub fn read<'a>(&'a self, read: Read, cx: &Context<'a>) -> Pending<'a, Piece> {
        match self {
            Self::Here(_) => cx.store().read(read, cx.reading()),
            Self::There(hold) => hold.read(read),
        }
    }

    /// Lets go of them with nothing written. What was read may be told to the client only if this succeeds.
    pub async fn confirm(self) -> Result<()> {
        match self {
            Self::Here(_) => Ok(()),
            Self::There(hold) => hold.confirm().await,
        }
    }
}
