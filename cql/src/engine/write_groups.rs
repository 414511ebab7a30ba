//! Gathers the pipelined writes of one client, so that many are committed as one mutation.
//!
//! Writes share a group only if they would share a fate anyway: they read nothing, and have the same table, slice of the
//! ring, consistency level and kind. So a table that is being slowed, or a slice without a leader, holds up no other.

use terrace_storage::{Mutation, TableId, Timestamp, Token};

use crate::services::{SMALL_MUTATION, Services};
use crate::write::Commit;
use crate::{Consistency, Result, WriteKind};

/// With this many groups, or this many bytes in them, they are due.
const MAX_GROUPS: usize = 32;
const MAX_BYTES: usize = 128 << 10;

/// The groups that are still taking writes. Each has an `M`, in which the caller notes whom to answer.
pub struct WriteGroups<M> {
    open: Vec<(WriteGroup, M)>,
    bytes: usize,
    /// Where the next write is encoded.
    pub(super) scratch: Mutation,
}

/// Writes that succeed or fail together. Give it to [`Engine::commit`](super::Engine::commit).
pub struct WriteGroup {
    /// `None` for a write to several tables or slices, which stays alone.
    key: Option<GroupKey>,
    mutation: Mutation,
    commit: Commit,
    /// When its first write began.
    began: Timestamp,
}

#[derive(Clone, Copy, PartialEq)]
struct GroupKey {
    table: TableId,
    slice_end: Token,
    consistency: Consistency,
    kind: WriteKind,
}

impl<M> Default for WriteGroups<M> {
    fn default() -> Self {
        Self { open: Vec::new(), bytes: 0, scratch: Mutation::new() }
    }
}

impl<M: Default> WriteGroups<M> {
    /// Whether no write is waiting here.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether the groups must be committed before another write is added, to bound their memory.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.open.len() >= MAX_GROUPS || self.bytes >= MAX_BYTES
    }

    /// Takes all groups, the oldest first, and keeps no memory.
    pub fn take(&mut self) -> Vec<(WriteGroup, M)> {
        std::mem::take(self).open
    }

    /// Moves the write in `scratch` to its group.
    #[inline]
    pub(super) fn add(&mut self, commit: Commit, now: Timestamp, services: &Services) -> &mut M {
        let (key, size) = (GroupKey::of(&self.scratch, commit, services), self.scratch.encoded().len());
        self.bytes += size;
        let latest = self.open.iter().rposition(|(group, _)| key.is_some() && group.key == key);
        let Some(index) = latest.filter(|&it| self.open[it].0.mutation.encoded().len() + size <= SMALL_MUTATION) else {
            let group = WriteGroup { key, mutation: std::mem::take(&mut self.scratch), commit, began: now };
            return &mut self.open.push_mut((group, M::default())).1;
        };
        let (group, members) = &mut self.open[index];
        group.mutation.append(&self.scratch);
        group.commit.stamped = group.commit.stamped.max(commit.stamped);
        self.scratch.clear();
        members
    }
}

impl WriteGroup {
    pub(super) async fn commit(self, services: &Services) -> Result<()> {
        services.commit(self.mutation, self.commit.options, None, (self.commit.stamped, self.began)).await
    }
}

impl GroupKey {
    #[inline]
    fn of(mutation: &Mutation, Commit { options, .. }: Commit, services: &Services) -> Option<Self> {
        let mut places =
            mutation.updates().map(|update| (update.table, services.topology.slice_end_of(update.table, update.key)));
        let first @ (table, slice_end) = places.next()?;
        let key = Self { table, slice_end, consistency: options.consistency, kind: options.kind };
        places.all(|place| place == first).then_some(key)
    }
}
