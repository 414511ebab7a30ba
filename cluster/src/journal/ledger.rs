//! One replica's log, as far as memory has it: its standing, its recent entries, and marks that lead to the others.
//!
//! An entry leaves memory only once it has been applied. So what is read from disk is committed, and never changes.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use terrace_storage::{LogPosition, Place};

use super::Standing;
use super::trust::Lapsing;
use crate::entry::{Entry, EntryId, Payload};

/// The entries of a mark lie in frames that start within this many bytes of it.
pub const WINDOW: u64 = 256 << 10;

/// Where the entries from `first` up to the next mark are.
#[derive(Clone, Copy)]
struct Mark {
    first: u64,
    place: Place,
}

#[derive(Default)]
pub struct Ledger {
    /// As of the last note that was submitted.
    pub standing: Standing,
    recent: VecDeque<Entry>,
    recent_bytes: usize,
    marks: VecDeque<Mark>,
    /// The index after the last that has been placed.
    marked: u64,
    /// The first segment that recovery needs. It is zero until a standing has been placed.
    pub pin: LogPosition,
    /// The index after the last entry of members that it has been given.
    pub roster_end: u64,
    pub lapsing: Lapsing,
    /// Whether its replica has been removed.
    pub is_closed: bool,
}

/// Where some entries are.
pub enum Found {
    InMemory(Vec<Entry>),
    /// The first of them, which have these indexes, are in the [`WINDOW`] at this place.
    OnDisk(Place, Range<u64>),
}

/// The index after an entry, or the first of all.
pub fn after(id: Option<EntryId>) -> u64 {
    id.map_or(0, |id| id.index + 1)
}

impl Ledger {
    /// Adds entries, in place of any from the first one's index on.
    pub fn append(&mut self, entries: &[Entry]) {
        let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return };
        self.forget_from(first.id.index);
        self.recent_bytes += entries.iter().map(Entry::size).sum::<usize>();
        let rosters = entries.iter().filter(|entry| matches!(entry.payload, Payload::Roster(_)));
        self.roster_end = rosters.map(|entry| entry.id.index + 1).fold(self.roster_end, Ord::max);
        self.recent.extend(entries.iter().cloned());
        self.standing.last = Some(last.id);
    }

    /// Takes another standing, and forgets the entries that lie outside it.
    pub fn stand(&mut self, standing: Standing) {
        self.forget_from(after(standing.last));
        self.evict(after(standing.purged), 0);
        self.lapsing.replace(&self.standing.roster.1, &standing.roster.1, Instant::now());
        self.standing = standing;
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

    pub fn entries_placed(&mut self, indexes: Range<u64>, place: Place) {
        while self.marks.pop_back_if(|mark| mark.first >= indexes.start).is_some() {}
        let reaches = |mark: &Mark| mark.place.segment == place.segment && place.offset < mark.place.offset + WINDOW;
        if indexes.start != self.marked || !self.marks.back().is_some_and(reaches) {
            self.marks.push_back(Mark { first: indexes.start, place });
        }
        self.marked = indexes.end;
    }

    /// A standing is in the log, by which the entries that matter have these indexes.
    pub fn standing_placed(&mut self, kept: Range<u64>, place: Place) {
        while self.marks.get(1).is_some_and(|next| next.first <= kept.start) {
            self.marks.pop_front();
        }
        while self.marks.pop_back_if(|mark| kept.is_empty() || mark.first >= kept.end).is_some() {}
        self.pin = self.marks.front().map_or(place, |mark| mark.place).segment;
    }

    /// The index of the first entry that is not in a segment before this one.
    pub fn first_from(&self, segment: LogPosition) -> u64 {
        self.marks.iter().find(|mark| mark.place.segment >= segment).map_or(self.marked, |mark| mark.first)
    }

    /// Finds the first of the entries with these indexes, and more up to about `budget` bytes.
    pub fn find(&self, wanted: Range<u64>, budget: usize) -> Found {
        let start = wanted
            .start
            .max(after(self.standing.purged))
            .max(self.marks.front().map_or(0, |mark| mark.first).min(self.first_in_memory()));
        let end = wanted.end.min(after(self.standing.last));
        let next = self.marks.partition_point(|mark| mark.first <= start);
        if start < end.min(self.first_in_memory()) && next > 0 {
            let end = self.marks.get(next).map_or(end, |next| next.first.min(end)).min(self.first_in_memory());
            return Found::OnDisk(self.marks[next - 1].place, start..end);
        }
        let (mut bytes, skipped) = (0, self.recent.partition_point(|entry| entry.id.index < start));
        let fits = |entry: &&Entry| {
            let fits = entry.id.index < end && bytes < budget;
            bytes += entry.size();
            fits
        };
        Found::InMemory(self.recent.range(skipped..).take_while(fits).cloned().collect())
    }

    fn first_in_memory(&self) -> u64 {
        self.recent.front().map_or(after(self.standing.last), |entry| entry.id.index)
    }
}
