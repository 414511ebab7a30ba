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

use super::index::{Location, LogIndex, WINDOW, after};
use super::{Durability, HardState, RaftRecord, Stopped};
use crate::entry::{Entry, EntryId, Vote};
use crate::ids::{GroupId, ReplicaId};
use crate::node_store::NodeStore;

/// How much of what has been applied stays in memory, for the slower followers.
const RECENT_BYTES: usize = 1 << 20;

pub struct RaftLog {
    pub group: GroupId,
    pub replica_id: ReplicaId,
    pub store: Arc<NodeStore>,
    log_index: Arc<Mutex<LogIndex>>,
    namespace: AtomicU32,
    /// The last entry that reads see, and for the cost of one load, the index after it.
    applied: watch::Sender<Option<EntryId>>,
    first_unapplied: AtomicU64,
    /// Positions of the commit log, each with the index before which all entries had been applied by then.
    samples: Mutex<VecDeque<(LogPosition, u64)>>,
}

impl RaftLog {
    pub(super) fn open(store: Arc<NodeStore>, log_index: LogIndex) -> Arc<Self> {
        let HardState { group, replica_id, namespace, applied, .. } = log_index.hard_state;
        Arc::new(Self {
            group,
            replica_id,
            store,
            log_index: Arc::new(Mutex::new(log_index)),
            namespace: namespace.0.into(),
            applied: watch::Sender::new(applied),
            first_unapplied: after(applied).into(),
            samples: Mutex::default(),
        })
    }

    /// A book that the log has yet to hear of.
    pub fn new(store: Arc<NodeStore>, hard_state: HardState) -> Arc<Self> {
        let mut log_index = LogIndex::default();
        log_index.set_hard_state(hard_state);
        Self::open(store, log_index)
    }

    pub fn hard_state(&self) -> HardState {
        self.log_index.lock().hard_state.clone()
    }

    pub fn vote(&self) -> Option<Vote> {
        self.log_index.lock().hard_state.vote
    }

    /// Looks at the standing.
    pub fn with_hard_state<T>(&self, look: impl FnOnce(&HardState) -> T) -> T {
        look(&self.log_index.lock().hard_state)
    }

    /// Looks at the standing, unless the log has a change of members that is not applied.
    pub fn if_membership_stable<T>(&self, look: impl FnOnce(&HardState) -> Option<T>) -> Option<T> {
        let log_index = self.log_index.lock();
        (log_index.membership_end <= after(log_index.hard_state.applied)).then(|| look(&log_index.hard_state))?
    }

    /// Whether the roster that it has applied trusts this replica.
    pub fn has_read_lease(&self) -> bool {
        self.log_index.lock().hard_state.membership.1.grants_read_lease(self.replica_id)
    }

    /// The learners that may be serving reads without the entries that it has applied.
    pub fn read_lease_holders(&self) -> Vec<ReplicaId> {
        let log_index = self.log_index.lock();
        log_index.expiring.holders(&log_index.hard_state.membership.1, Instant::now())
    }

    /// The last entry that the trees may have, which is ahead of those that reads are promised.
    pub fn last_applied(&self) -> Option<EntryId> {
        self.log_index.lock().hard_state.applied
    }

    /// Where its rows are. It changes before the trees of the old area go.
    #[inline]
    pub fn namespace(&self) -> Area {
        Area(self.namespace.load(Acquire))
    }

    pub fn set_namespace(&self, namespace: Area) {
        self.namespace.store(namespace.0, Release);
    }

    /// Leaves it without an area. Raft's state machine may outlive Raft by a moment, and from now on writes nothing.
    pub fn close(&self) {
        self.set_namespace(Area::NONE);
        self.log_index.lock().is_closed = true;
    }

    /// The index of the first entry that reads do not see.
    #[inline]
    pub fn first_unapplied(&self) -> u64 {
        self.first_unapplied.load(Acquire)
    }

    pub async fn wait_applied_when(&self, test: impl Fn(EntryId) -> bool) {
        // It fails only without a sender, and this is one.
        let _ = self.applied.subscribe().wait_for(|applied| applied.is_some_and(&test)).await;
    }

    /// Waits until reads see the entry with this index.
    pub async fn wait_applied(&self, index: u64) {
        if self.first_unapplied() <= index {
            self.wait_applied_when(|applied| applied.index >= index).await;
        }
    }

    pub fn watch(&self) -> watch::Receiver<Option<EntryId>> {
        self.applied.subscribe()
    }

    /// Says that reads see this entry.
    pub fn publish(&self, applied: EntryId) {
        self.first_unapplied.store(applied.index + 1, Release);
        self.applied.send_replace(Some(applied));
        self.log_index.lock().evict(applied.index + 1, RECENT_BYTES);
    }

    /// Adds entries to the log. They can be read at once, and have been synced when `done` is called.
    pub fn append(&self, entries: Vec<Entry>, done: Box<dyn FnOnce() + Send>) {
        let indexes = entries.first().zip(entries.last()).map(|(first, last)| first.id.index..last.id.index + 1);
        let (shared, mut log_index) = (self.log_index.clone(), self.log_index.lock());
        log_index.append(&entries);
        let on_written =
            move |offset| indexes.into_iter().for_each(|indexes| shared.lock().entries_written(indexes, offset));
        let records = vec![RaftRecord::Entries(self.group, entries).record()];
        self.store.log_writer.submit(records, Some(Box::new(on_written)), Durability::Synced, done);
    }

    /// Changes the standing, in one step with other `records`.
    pub fn update_hard_state<F: FnOnce(&mut HardState)>(
        &self,
        mut records: Vec<Record>,
        durability: Durability,
        change: F,
    ) -> impl Future<Output = Result<(), Stopped>> + use<F> {
        let (shared, mut log_index) = (self.log_index.clone(), self.log_index.lock());
        let mut hard_state = log_index.hard_state.clone();
        change(&mut hard_state);
        let kept = after(hard_state.purged)..after(hard_state.last);
        log_index.set_hard_state(hard_state.clone());
        records.push(RaftRecord::HardState(hard_state).record());
        let on_written = move |offset| shared.lock().hard_state_written(kept, offset);
        records.retain(|_| !log_index.is_closed);
        self.store.log_writer.record(records, Some(Box::new(on_written)), durability)
    }

    /// Writes the standing as it is. That is how the log hears of a new book, and how an idle one lets go of an old segment.
    pub fn persist_hard_state(&self) -> impl Future<Output = Result<(), Stopped>> + use<> {
        self.update_hard_state(Vec::new(), Durability::Applied, |_| ())
    }

    /// Applies the entries up to `last`, which come to these writes, and are not to be [published](Self::publish) before.
    pub fn apply_writes(
        &self,
        last: EntryId,
        writes: Vec<Arc<Mutation>>,
        refused: Vec<u64>,
    ) -> impl Future<Output = Result<(), Stopped>> + use<> {
        let mut log_index = self.log_index.lock();
        let namespace = log_index.hard_state.namespace;
        log_index.hard_state.applied = Some(last);
        let record = RaftRecord::Applied { group: self.group, namespace, last, refused };
        let mut records = vec![record.with(writes.into_iter().map(|mutation| (namespace, mutation)).collect())];
        records.retain(|_| !log_index.is_closed);
        self.store.log_writer.record(records, None, Durability::Applied)
    }

    /// Applies one entry that comes to a command and a change of standing.
    pub async fn apply_other(
        &self,
        id: EntryId,
        command: Command,
        change: impl FnOnce(&mut HardState),
    ) -> Result<(), Stopped> {
        let record =
            RaftRecord::Applied { group: self.group, namespace: self.namespace(), last: id, refused: Vec::new() };
        let command = (!command.0.is_empty()).then_some(Record::Command(command));
        let change = |hard_state: &mut HardState| {
            hard_state.applied = Some(id);
            change(hard_state);
        };
        self.update_hard_state(command.into_iter().chain([record.record()]).collect(), Durability::Applied, change)
            .await
    }

    /// The first of the entries with these indexes that it has, and more up to about `budget` bytes.
    pub async fn read(&self, wanted: Range<u64>, budget: usize) -> Result<Vec<Entry>, Error> {
        let found = self.log_index.lock().find(wanted, budget);
        let (offset, indexes) = match found {
            Location::InMemory(entries) => return Ok(entries),
            Location::OnDisk(offset, indexes) => (offset, indexes),
        };
        let (store, group, first) = (self.store.clone(), self.group, indexes.start);
        let read = tokio::task::spawn_blocking(move || read_window(&store, group, offset, indexes)).await;
        match read.unwrap_or_else(|error| Err(Error::Stopped(error.to_string().into()))) {
            // Its segment may have gone meanwhile.
            Err(_) if first < after(self.log_index.lock().hard_state.purged) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// The first segment of the commit log that it needs.
    pub fn first_needed_segment(&self) -> LogPosition {
        self.log_index.lock().first_needed_segment
    }

    /// The index before which entries may be purged, to let go of the segments before `horizon`. Recovery needs an entry
    /// for as long as the note that applied it is not flushed. To be called every so often.
    pub fn purgeable(&self, horizon: LogPosition) -> u64 {
        let first_unapplied = self.first_unapplied();
        let ((next, unflushed), mut samples) = (self.store.database.first_unflushed(), self.samples.lock());
        if samples.back().is_none_or(|sample| sample.1 != first_unapplied) {
            samples.push_back((next, first_unapplied));
        } else {
            self.log_index.lock().evict(first_unapplied, 0);
        }
        while samples.get(1).is_some_and(|sample| sample.0 <= unflushed) {
            samples.pop_front();
        }
        let flushed = samples.front().filter(|sample| sample.0 <= unflushed).map_or(0, |sample| sample.1);
        flushed.min(self.log_index.lock().first_from(horizon))
    }
}

/// Where a window has two entries with one index, the later has replaced the earlier.
fn read_window(store: &NodeStore, group: GroupId, offset: Place, indexes: Range<u64>) -> Result<Vec<Entry>, Error> {
    let mut found = BTreeMap::new();
    store.database.read_notes(offset, WINDOW, &mut |bytes| {
        let entries = RaftRecord::entries_in(bytes, group).into_iter().flatten();
        found.extend(entries.map(|entry| (entry.id.index, entry)).filter(|(index, _)| indexes.contains(index)));
    })?;
    if found.len() as u64 != indexes.end - indexes.start {
        return Err(Error::Stopped(format!("segment {} of the commit log is damaged", offset.segment.0).into()));
    }
    Ok(found.into_values().collect())
}
