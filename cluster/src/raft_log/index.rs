//! The part of one replica's log that is in memory: its hard state, its recent entries, and a sparse index of *anchors*
//! that says where the others are on disk.
//!
//! An entry leaves memory only once it has been applied. So what is read from disk is committed, and never changes.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use terrace_storage::{LogOffset, LogPosition};
use tokio::time::Instant;

use super::read_lease::ExpiringLeases;
use crate::entry::{Entry, EntryId, Payload};
use crate::node_store::HardState;

/// The entries of an anchor lie in frames that start within this many bytes of it.
pub const WINDOW: u64 = 256 << 10;

/// Where the entries from `first` up to the next anchor are.
#[derive(Clone, Copy)]
struct Anchor {
    first: u64,
    offset: LogOffset,
}

#[derive(Default)]
pub struct LogIndex {
    /// As of the last record that was submitted.
    pub hard_state: HardState,
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    anchors: VecDeque<Anchor>,
    /// The first entry of each term, as far as those have not been purged.
    term_starts: VecDeque<EntryId>,
    /// The index after the last entry that has been written to disk.
    written_end: u64,
    /// The first segment that recovery needs. It is zero until a hard state has been written.
    pub first_needed_segment: LogPosition,
    /// The index after the last membership entry that has been appended.
    pub membership_end: u64,
    pub expiring: ExpiringLeases,
    /// The entries that were applied without effect, as far as they have not been purged.
    pub rejected: BTreeSet<u64>,
    /// The index after the last snapshot. The replica has not applied the entries before it, even if it has them.
    pub snapshot_end: u64,
    /// Whether the replica has been removed.
    pub is_closed: bool,
}

/// Where some entries are.
pub enum Location {
    InMemory(Vec<Entry>),
    /// The first entries, which have these indexes, are in the [`WINDOW`] at this offset.
    OnDisk(LogOffset, Range<u64>),
}

/// The index after an entry, or the first of all.
pub fn after(id: Option<EntryId>) -> u64 {
    id.map_or(0, |id| id.index + 1)
}

impl LogIndex {
    /// Adds entries, in place of any from the first one's index on.
    pub fn append(&mut self, entries: &[Entry]) {
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return };
        self.forget_from(first.id.index);
        self.recent_bytes += entries.iter().map(Entry::size).sum::<usize>();
        let memberships = entries.iter().filter(|entry| matches!(entry.payload, Payload::Membership(_)));
        self.membership_end = memberships.map(|entry| entry.id.index + 1).fold(self.membership_end, Ord::max);
        for entry in entries {
            if self.term_starts.back().is_none_or(|start| start.term != entry.id.term) {
                self.term_starts.push_back(entry.id);
            }
        }
        self.recent.extend(entries.iter().cloned());
        self.hard_state.last = Some(last.id);
    }

    /// Replaces the hard state, and forgets the entries that lie outside its bounds.
    pub fn set_hard_state(&mut self, hard_state: HardState) {
        self.forget_from(after(hard_state.last));
        self.evict(after(hard_state.purged), 0);
        while self.term_starts.pop_front_if(|start| start.index < after(hard_state.purged)).is_some() {}
        self.rejected = self.rejected.split_off(&after(hard_state.purged));
        self.expiring.replace(&self.hard_state.membership.1, &hard_state.membership.1, Instant::now());
        self.hard_state = hard_state;
    }

    pub fn id_of(&self, index: u64) -> Option<EntryId> {
        let HardState { purged, last, .. } = self.hard_state;
        let start = self.term_starts.iter().rev().find(|start| start.index <= index).copied().or(purged)?;
        (after(purged)..after(last)).contains(&index).then_some(EntryId { index, ..start })
    }

    /// The last entry of each term, from the entry `first` to the entry `last`.
    pub fn term_ends(&self, first: EntryId, last: EntryId) -> Vec<EntryId> {
        let (mut ends, mut term) = (Vec::new(), first.term);
        for start in self.term_starts.iter().filter(|start| first.index < start.index && start.index <= last.index) {
            ends.extend((start.term != term).then_some(EntryId { term, index: start.index - 1 }));
            term = start.term;
        }
        ends.push(last);
        ends
    }

    /// Frees the memory of the entries that have been applied.
    pub fn shrink(&mut self) {
        self.evict(after(self.hard_state.applied), 0);
        self.recent.shrink_to_fit();
    }

    fn forget_from(&mut self, index: u64) {
        while self.term_starts.pop_back_if(|start| start.index >= index).is_some() {}
        while let Some(entry) = self.recent.pop_back_if(|entry| entry.id.index >= index) {
            self.recent_bytes -= entry.size();
        }
    }

    /// Takes the oldest entry out of memory, if it is before `end`.
    pub fn pop_before(&mut self, end: u64) -> Option<Entry> {
        let entry = self.recent.pop_front_if(|entry| entry.id.index < end)?;
        self.recent_bytes -= entry.size();
        Some(entry)
    }

    /// Takes entries before `end` out of memory, until the rest have no more than `budget` bytes.
    pub fn evict(&mut self, end: u64, budget: usize) {
        while self.recent_bytes > budget && self.pop_before(end).is_some() {}
    }

    pub fn entries_written(&mut self, indexes: Range<u64>, offset: LogOffset) {
        while self.anchors.pop_back_if(|anchor| anchor.first >= indexes.start).is_some() {}
        let reaches =
            |anchor: &Anchor| anchor.offset.segment == offset.segment && offset.offset < anchor.offset.offset + WINDOW;
        if indexes.start != self.written_end || !self.anchors.back().is_some_and(reaches) {
            self.anchors.push_back(Anchor { first: indexes.start, offset });
        }
        self.written_end = indexes.end;
    }

    /// Records where a hard state was written, by which the log keeps the entries with these indexes.
    pub fn hard_state_written(&mut self, kept: Range<u64>, offset: LogOffset) {
        while self.anchors.get(1).is_some_and(|next| next.first <= kept.start) {
            self.anchors.pop_front();
        }
        while self.anchors.pop_back_if(|anchor| kept.is_empty() || anchor.first >= kept.end).is_some() {}
        self.first_needed_segment = self.anchors.front().map_or(offset, |anchor| anchor.offset).segment;
    }

    /// The index of the first entry that is not in a segment before this one.
    pub fn first_from(&self, segment: LogPosition) -> u64 {
        self.anchors
            .iter()
            .find(|anchor| anchor.offset.segment >= segment)
            .map_or(self.written_end, |anchor| anchor.first)
    }

    /// The first entry from which the log has all that was applied, and knows what came of it.
    pub fn first_readable(&self) -> u64 {
        let first_on_disk = self.anchors.front().map_or(after(self.hard_state.last), |anchor| anchor.first);
        after(self.hard_state.purged).max(self.snapshot_end).max(first_on_disk)
    }

    /// A frame at or before which an entry that has been written lies.
    pub fn offset_before(&self, index: u64) -> Option<LogOffset> {
        let next = self.anchors.partition_point(|anchor| anchor.first <= index);
        Some(self.anchors[next.checked_sub(1)?].offset)
    }

    /// Finds the first of the entries with these indexes, and more up to about `budget` bytes.
    pub fn find(&self, wanted: Range<u64>, budget: usize) -> Location {
        let start = wanted
            .start
            .max(after(self.hard_state.purged))
            .max(self.anchors.front().map_or(0, |anchor| anchor.first).min(self.first_in_memory()));
        let end = wanted.end.min(after(self.hard_state.last));
        let next = self.anchors.partition_point(|anchor| anchor.first <= start);
        if start < end.min(self.first_in_memory()) && next > 0 {
            let end = self.anchors.get(next).map_or(end, |next| next.first.min(end)).min(self.first_in_memory());
            return Location::OnDisk(self.anchors[next - 1].offset, start..end);
        }
        let (mut bytes, skipped) = (0, self.recent.partition_point(|entry| entry.id.index < start));
        let fits = |entry: &&Entry| {
            let fits = entry.id.index < end && bytes < budget;
            bytes += entry.size();
            fits
        };
        Location::InMemory(self.recent.range(skipped..).take_while(fits).cloned().collect())
    }

    fn first_in_memory(&self) -> u64 {
        self.recent.front().map_or(after(self.hard_state.last), |entry| entry.id.index)
    }
}
