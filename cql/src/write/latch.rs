//! Lets one write at a time read a partition and change it.

use terrace_storage::{Piece, Read, TableId, Token};
use tokio::sync::OwnedMutexGuard;

use crate::engine::Context;
use crate::{LatchGuard, Result, StoreFuture, WriteOptions};

/// The latches that one request holds.
pub(crate) enum Latched {
    /// On this node, which stands alone.
    Here(Vec<OwnedMutexGuard<()>>),
    /// On the leaders of a cluster.
    There(Box<dyn LatchGuard>),
}

impl Latched {
    pub async fn acquire(partitions: Vec<(TableId, Token)>, how: WriteOptions, cx: &Context<'_>) -> Result<Self> {
        Ok(match cx.store().replicated() {
            None => Self::Here(cx.engine.latches().acquire(&partitions).await),
            Some(cluster) => Self::There(cluster.latch(partitions, how).await?),
        })
    }

    pub fn read<'a>(&'a self, read: Read, cx: &Context<'a>) -> StoreFuture<'a, Piece> {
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
