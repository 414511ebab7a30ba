//! A book, as a Raft log.
//!
//! The committed index is not stored by itself: the log says how far it has been applied, which is never further.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader, Vote};

use super::{Leader, LogId, RaftEntry, Types};
use crate::journal::{Book, Durability, Standing};

/// About the most that one message carries.
const MESSAGE_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub struct Log(pub Arc<Book>);

impl Log {
    async fn restate(&self, durability: Durability, change: impl FnOnce(&mut Standing)) -> io::Result<()> {
        Ok(self.0.restate(Vec::new(), durability, change).await?)
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<RaftEntry>> {
        let mut start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let mut all = Vec::new();
        while start < end {
            let entries = self.0.read(start..end, usize::MAX).await.map_err(io::Error::other)?;
            start = entries.last().map_or(end, |last| last.id.index + 1);
            all.extend(entries.into_iter().map(RaftEntry::from));
        }
        Ok(all)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<RaftEntry>> {
        let entries = self.0.read(start..end, MESSAGE_BYTES).await.map_err(io::Error::other)?;
        Ok(entries.into_iter().map(Into::into).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote<Leader>>> {
        Ok(self.0.ballot().map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let Standing { purged, last, .. } = self.0.standing();
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<Leader>) -> io::Result<()> {
        self.restate(Durability::Synced, |standing| standing.ballot = Some((*vote).into())).await
    }

    /// All that a sole voter has logged is committed. So it applies that as it starts, before it serves a read at `ONE`.
    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        let last = self.0.if_steady(|it| it.last.filter(|_| it.roster.1.voters == [[it.seat].into()]));
        Ok(last.map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
    {
        self.0.append(entries.into_iter().map(Into::into).collect(), Box::new(|| flushed.io_completed(Ok(()))));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let truncate = |standing: &mut Standing| {
            if last.map(|last| last.index) < standing.last.map(|last| last.index) {
                standing.last = last.map(Into::into).max(standing.purged);
            }
        };
        self.restate(Durability::Applied, truncate).await
    }

    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        let purge = |standing: &mut Standing| {
            standing.purged = Some(id.into());
            standing.last = standing.last.filter(|last| last.index > id.index).or(standing.purged);
        };
        self.restate(Durability::Applied, purge).await
    }
}
