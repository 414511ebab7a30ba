//! A [`RaftLog`] as openraft's log storage.
//!
//! The commit index is not stored by itself: the log says how far it has been applied, which is never further.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds, RangeInclusive};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader, Vote as RaftVote};

use super::config::{Leader, LogId, RaftEntry, Types};
use crate::entry::Vote;
use crate::node_store::{Durability, HardState};
use crate::raft_log::RaftLog;

/// About the most bytes of entries that one message carries.
const MESSAGE_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub struct LogStorage(pub Arc<RaftLog>, pub Start);

/// What a Raft instance is told of its last leader.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// It may still lead, so for a while no other candidate gets this replica's vote.
    Following,
    /// Nothing, since it has gone to sleep. That is safe, as no read relies on a leader's lease.
    Leaderless,
}

impl LogStorage {
    async fn update_hard_state(&self, durability: Durability, change: impl FnOnce(&mut HardState)) -> io::Result<()> {
        Ok(self.0.update_hard_state(Vec::new(), durability, change).await?)
    }
}

impl RaftLogReader<Types> for LogStorage {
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

    async fn get_key_log_ids(&mut self, range: RangeInclusive<LogId>) -> io::Result<Vec<LogId>> {
        let (first, last) = range.into_inner();
        Ok(self.0.term_ends(first.into(), last.into()).into_iter().map(Into::into).collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<RaftVote<Leader>>> {
        let forget_leader = |vote: Vote| Vote { is_committed: vote.is_committed && self.1 == Start::Following, ..vote };
        Ok(self.0.vote().map(forget_leader).map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStorage {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let HardState { purged, last, .. } = self.0.hard_state();
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &RaftVote<Leader>) -> io::Result<()> {
        self.update_hard_state(Durability::Synced, |hard_state| hard_state.vote = Some((*vote).into())).await
    }

    /// All that a sole voter has logged is committed. So it applies that as it starts, before it serves a read at
    /// `ONE`.
    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        let last =
            self.0.if_membership_stable(|it| it.last.filter(|_| it.membership.1.voters == [[it.replica_id].into()]));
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
        let truncate = |hard_state: &mut HardState| {
            if last.map(|last| last.index) < hard_state.last.map(|last| last.index) {
                hard_state.last = last.map(Into::into).max(hard_state.purged);
            }
        };
        self.update_hard_state(Durability::Applied, truncate).await
    }

    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        Ok(self.0.purge(id.into()).await?)
    }
}
