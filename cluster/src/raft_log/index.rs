//! One replica's log, as far as memory has it: its standing, its recent entries, and marks that lead to the others.
//!
//! An entry leaves memory only once it has been applied. So what is read from disk is committed, and never changes.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use terrace_storage::{LogPosition, Place};

use super::HardState;
use super::read_lease::ExpiringLeases;
use crate::entry::{Entry, EntryId, Payload};

/// The entries of a mark lie in frames that start within this many bytes of it.
pub const WINDOW: u64 = 256 << 10;

/// Where the entries from `first` up to the next mark are.
#[derive(Clone, Copy)]
struct Checkpoint {
    first: u64,
    offset: Place,
}

#[derive(Default)]
pub struct LogIndex {
    /// As of the last note that was submitted.
    pub hard_state: HardState,
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    checkpoints: VecDeque<Checkpoint>,
    /// The index after the last that has been placed.
    written_end: u64,
    /// The first segment that recovery needs. It is zero until a standing has been placed.
    pub first_needed_segment: LogPosition,
    /// The index after the last entry of members that it has been given.
    pub membership_end: u64,
    pub expiring: ExpiringLeases,
    /// Whether its replica has been removed.
    pub is_closed: bool,
}

/// Where some entries are.
pub enum Location {
    InMemory(Vec<Entry>),
    /// The first of them, which have these indexes, are in the [`WINDOW`] at this place.
    OnDisk(Place, Range<u64>),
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
        self.recent.extend(entries.iter().cloned());
        self.hard_state.last = Some(last.id);
    }

    /// Takes another standing, and forgets the entries that lie outside it.
    pub fn set_hard_state(&mut self, hard_state: HardState) {
        self.forget_from(after(hard_state.last));
        self.evict(after(hard_state.purged), 0);
        self.expiring.replace(&self.hard_state.membership.1, &hard_state.membership.1, Instant::now());
        self.hard_state = hard_state;
    }

    fn forget_from(&mut self, index: u64) {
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

    pub fn entries_written(&mut self, indexes: Range<u64>, offset: Place) {
        while self.checkpoints.pop_back_if(|checkpoint| checkpoint.first >= indexes.start).is_some() {}
        let reaches = |checkpoint: &Checkpoint| {
            checkpoint.offset.segment == offset.segment && offset.offset < checkpoint.offset.offset + WINDOW
        };
        if indexes.start != self.written_end || !self.checkpoints.back().is_some_and(reaches) {
            self.checkpoints.push_back(Checkpoint { first: indexes.start, offset });
        }
        self.written_end = indexes.end;
    }

    /// A standing is in the log, by which the entries that matter have these indexes.
    pub fn hard_state_written(&mut self, kept: Range<u64>, offset: Place) {
        while self.checkpoints.get(1).is_some_and(|next| next.first <= kept.start) {
            self.checkpoints.pop_front();
        }
        while self.checkpoints.pop_back_if(|checkpoint| kept.is_empty() || checkpoint.first >= kept.end).is_some() {}
        self.first_needed_segment = self.checkpoints.front().map_or(offset, |checkpoint| checkpoint.offset).segment;
    }

    /// The index of the first entry that is not in a segment before this one.
    pub fn first_from(&self, segment: LogPosition) -> u64 {
        self.checkpoints
            .iter()
            .find(|checkpoint| checkpoint.offset.segment >= segment)
            .map_or(self.written_end, |checkpoint| checkpoint.first)
    }

    /// Finds the first of the entries with these indexes, and more up to about `budget` bytes.
    pub fn find(&self, wanted: Range<u64>, budget: usize) -> Location {
        let start = wanted
            .start
            .max(after(self.hard_state.purged))
            .max(self.checkpoints.front().map_or(0, |checkpoint| checkpoint.first).min(self.first_in_memory()));
        let end = wanted.end.min(after(self.hard_state.last));
        let next = self.checkpoints.partition_point(|checkpoint| checkpoint.first <= start);
        if start < end.min(self.first_in_memory()) && next > 0 {
            let end = self.checkpoints.get(next).map_or(end, |next| next.first.min(end)).min(self.first_in_memory());
            return Location::OnDisk(self.checkpoints[next - 1].offset, start..end);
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
