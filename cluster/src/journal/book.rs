//! What one replica writes in the journal, and how far it has got.
//!
//! The ledger is changed and the note is submitted under one lock, so that the log has them in the same order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;
use terrace_storage::{Area, Command, Error, LogPosition, Mutation, Place, Record};
use tokio::sync::watch;

use super::ledger::{Found, Ledger, WINDOW, after};
use super::{Durability, Note, Standing, Stopped};
use crate::depot::Depot;
use crate::entry::{Ballot, Entry, EntryId};
use crate::ids::{GroupId, Seat};

/// How much of what has been applied stays in memory, for the slower followers.
const RECENT_BYTES: usize = 1 << 20;

pub struct Book {
    pub group: GroupId,
    pub seat: Seat,
    pub depot: Arc<Depot>,
    ledger: Arc<Mutex<Ledger>>,
    area: AtomicU32,
    /// The last entry that reads see, and for the cost of one load, the index after it.
    applied: watch::Sender<Option<EntryId>>,
    unapplied: AtomicU64,
    /// Positions of the commit log, each with the index before which all entries had been applied by then.
    samples: Mutex<VecDeque<(LogPosition, u64)>>,
}

impl Book {
    pub(super) fn open(depot: Arc<Depot>, ledger: Ledger) -> Arc<Self> {
        let Standing { group, seat, area, applied, .. } = ledger.standing;
        Arc::new(Self {
            group,
            seat,
            depot,
            ledger: Arc::new(Mutex::new(ledger)),
            area: area.0.into(),
            applied: watch::Sender::new(applied),
            unapplied: after(applied).into(),
            samples: Mutex::default(),
        })
    }

    /// A book that the log has yet to hear of.
    pub fn new(depot: Arc<Depot>, standing: Standing) -> Arc<Self> {
        let mut ledger = Ledger::default();
        ledger.stand(standing);
        Self::open(depot, ledger)
    }

    pub fn standing(&self) -> Standing {
        self.ledger.lock().standing.clone()
    }

    pub fn ballot(&self) -> Option<Ballot> {
        self.ledger.lock().standing.ballot
    }

    /// Looks at the standing.
    pub fn with_standing<T>(&self, look: impl FnOnce(&Standing) -> T) -> T {
        look(&self.ledger.lock().standing)
    }

    /// Looks at the standing, unless the log has a change of members that is not applied.
    pub fn if_steady<T>(&self, look: impl FnOnce(&Standing) -> Option<T>) -> Option<T> {
        let ledger = self.ledger.lock();
        (ledger.roster_end <= after(ledger.standing.applied)).then(|| look(&ledger.standing))?
    }

    /// Whether the roster that it has applied trusts this replica.
    pub fn is_trusted(&self) -> bool {
        self.ledger.lock().standing.roster.1.trusts(self.seat)
    }

    /// The learners that may be serving reads without the entries that it has applied.
    pub fn trusted(&self) -> Vec<Seat> {
        let ledger = self.ledger.lock();
        ledger.lapsing.with(&ledger.standing.roster.1, Instant::now())
    }

    /// The last entry that the trees may have, which is ahead of those that reads are promised.
    pub fn last_applied(&self) -> Option<EntryId> {
        self.ledger.lock().standing.applied
    }

    /// Where its rows are. It changes before the trees of the old area go.
    #[inline]
    pub fn area(&self) -> Area {
        Area(self.area.load(Acquire))
    }

    pub fn set_area(&self, area: Area) {
        self.area.store(area.0, Release);
    }

    /// Leaves it without an area. Raft's state machine may outlive Raft by a moment, and from now on writes nothing.
    pub fn close(&self) {
        self.set_area(Area::NONE);
        self.ledger.lock().is_closed = true;
    }

    /// The index of the first entry that reads do not see.
    #[inline]
    pub fn unapplied(&self) -> u64 {
        self.unapplied.load(Acquire)
    }

    pub async fn applied_when(&self, test: impl Fn(EntryId) -> bool) {
        // It fails only without a sender, and this is one.
        let _ = self.applied.subscribe().wait_for(|applied| applied.is_some_and(&test)).await;
    }

    /// Waits until reads see the entry with this index.
    pub async fn applied_to(&self, index: u64) {
        if self.unapplied() <= index {
            self.applied_when(|applied| applied.index >= index).await;
        }
    }

    pub fn watch(&self) -> watch::Receiver<Option<EntryId>> {
        self.applied.subscribe()
    }

    /// Says that reads see this entry.
    pub fn publish(&self, applied: EntryId) {
        self.unapplied.store(applied.index + 1, Release);
        self.applied.send_replace(Some(applied));
        self.ledger.lock().evict(applied.index + 1, RECENT_BYTES);
    }

    /// Adds entries to the log. They can be read at once, and have been synced when `done` is called.
    pub fn append(&self, entries: Vec<Entry>, done: Box<dyn FnOnce() + Send>) {
        let indexes = entries.first().zip(entries.last()).map(|(first, last)| first.id.index..last.id.index + 1);
        let (shared, mut ledger) = (self.ledger.clone(), self.ledger.lock());
        ledger.append(&entries);
        let placed = move |place| indexes.into_iter().for_each(|indexes| shared.lock().entries_placed(indexes, place));
        let records = vec![Note::Entries(self.group, entries).record()];
        self.depot.journal.submit(records, Some(Box::new(placed)), Durability::Synced, done);
    }

    /// Changes the standing, in one step with other `records`.
    pub fn restate<F: FnOnce(&mut Standing)>(
        &self,
        mut records: Vec<Record>,
        durability: Durability,
        change: F,
    ) -> impl Future<Output = Result<(), Stopped>> + use<F> {
        let (shared, mut ledger) = (self.ledger.clone(), self.ledger.lock());
        let mut standing = ledger.standing.clone();
        change(&mut standing);
        let kept = after(standing.purged)..after(standing.last);
        ledger.stand(standing.clone());
        records.push(Note::Standing(standing).record());
        let placed = move |place| shared.lock().standing_placed(kept, place);
        records.retain(|_| !ledger.is_closed);
        self.depot.journal.record(records, Some(Box::new(placed)), durability)
    }

    /// Writes the standing as it is. That is how the log hears of a new book, and how an idle one lets go of an old segment.
    pub fn record_standing(&self) -> impl Future<Output = Result<(), Stopped>> + use<> {
        self.restate(Vec::new(), Durability::Applied, |_| ())
    }

    /// Applies the entries up to `last`, which come to these writes, and are not to be [published](Self::publish) before.
    pub fn apply_writes(
        &self,
        last: EntryId,
        writes: Vec<Arc<Mutation>>,
        refused: Vec<u64>,
    ) -> impl Future<Output = Result<(), Stopped>> + use<> {
        let mut ledger = self.ledger.lock();
        let area = ledger.standing.area;
        ledger.standing.applied = Some(last);
        let note = Note::Applied { group: self.group, area, last, refused };
        let mut records = vec![note.with(writes.into_iter().map(|mutation| (area, mutation)).collect())];
        records.retain(|_| !ledger.is_closed);
        self.depot.journal.record(records, None, Durability::Applied)
    }

    /// Applies one entry that comes to a command and a change of standing.
    pub async fn apply_other(
        &self,
        id: EntryId,
        command: Command,
        change: impl FnOnce(&mut Standing),
    ) -> Result<(), Stopped> {
        let note = Note::Applied { group: self.group, area: self.area(), last: id, refused: Vec::new() };
        let command = (!command.0.is_empty()).then_some(Record::Command(command));
        let change = |standing: &mut Standing| {
            standing.applied = Some(id);
            change(standing);
        };
        self.restate(command.into_iter().chain([note.record()]).collect(), Durability::Applied, change).await
    }

    /// The first of the entries with these indexes that it has, and more up to about `budget` bytes.
    pub async fn read(&self, wanted: Range<u64>, budget: usize) -> Result<Vec<Entry>, Error> {
        let found = self.ledger.lock().find(wanted, budget);
        let (place, indexes) = match found {
            Found::InMemory(entries) => return Ok(entries),
            Found::OnDisk(place, indexes) => (place, indexes),
        };
        let (depot, group, first) = (self.depot.clone(), self.group, indexes.start);
        let read = tokio::task::spawn_blocking(move || read_window(&depot, group, place, indexes)).await;
        match read.unwrap_or_else(|error| Err(Error::Stopped(error.to_string().into()))) {
            // Its segment may have gone meanwhile.
            Err(_) if first < after(self.ledger.lock().standing.purged) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// The first segment of the commit log that it needs.
    pub fn pin(&self) -> LogPosition {
        self.ledger.lock().pin
    }

    /// The index before which entries may be purged, to let go of the segments before `horizon`. Recovery needs an entry
    /// for as long as the note that applied it is not flushed. To be called every so often.
    pub fn purgeable(&self, horizon: LogPosition) -> u64 {
        let unapplied = self.unapplied();
        let ((next, unflushed), mut samples) = (self.depot.database.first_unflushed(), self.samples.lock());
        if samples.back().is_none_or(|sample| sample.1 != unapplied) {
            samples.push_back((next, unapplied));
        } else {
            self.ledger.lock().evict(unapplied, 0);
        }
        while samples.get(1).is_some_and(|sample| sample.0 <= unflushed) {
            samples.pop_front();
        }
        let flushed = samples.front().filter(|sample| sample.0 <= unflushed).map_or(0, |sample| sample.1);
        flushed.min(self.ledger.lock().first_from(horizon))
    }
}

/// Where a window has two entries with one index, the later has replaced the earlier.
fn read_window(depot: &Depot, group: GroupId, place: Place, indexes: Range<u64>) -> Result<Vec<Entry>, Error> {
    let mut found = BTreeMap::new();
    depot.database.read_notes(place, WINDOW, &mut |bytes| {
        let entries = Note::entries_in(bytes, group).into_iter().flatten();
        found.extend(entries.map(|entry| (entry.id.index, entry)).filter(|(index, _)| indexes.contains(index)));
    })?;
    if found.len() as u64 != indexes.end - indexes.start {
        return Err(Error::Stopped(format!("segment {} of the commit log is damaged", place.segment.0).into()));
    }
    Ok(found.into_values().collect())
}
