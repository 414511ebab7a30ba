//! One replica's Raft log and hard state, and how far the log has been applied.
//!
//! The index is changed and the record is submitted under one lock, so that the commit log has changes in the same
//! order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use parking_lot::Mutex;
use terrace_storage::{Database, Error, LogOffset, LogPosition, Mutation, Namespace, Record, Token};
use tokio::sync::{MutexGuard, watch};
use tokio::time::Instant;

use super::index::{Location, LogIndex, WINDOW, after};
use crate::entry::{Entry, EntryId, Membership, Payload, Term, Vote};
use crate::ids::{GroupId, ReplicaId};
use crate::node_store::{BatchTable, Durability, HardState, NodeStore, RaftRecord, Stopped};

/// How much of what has been applied stays in memory, for the slower followers.
const RECENT_BYTES: usize = 1 << 20;

pub struct RaftLog {
    pub group: GroupId,
    pub replica_id: ReplicaId,
    pub store: Arc<NodeStore>,
    log_index: Arc<Mutex<LogIndex>>,
    /// Copies of what the hard state says, for the cost of one load.
    namespace: AtomicU32,
    depth: AtomicU8,
    serves_reads: AtomicBool,
    /// How many appends have yet to be synced.
    unsynced: Arc<AtomicU32>,
    /// The rows may have parts of the entries up to this index, since another replica that had applied them gave them.
    pub newest_in_rows: AtomicU64,
    /// The index of the last truncation that has been applied since the node started.
    pub last_truncation: AtomicU64,
    applying: tokio::sync::Mutex<()>,
    /// The last entry that reads see.
    applied: watch::Sender<Option<EntryId>>,
    /// The index after that entry, for the cost of one load.
    first_unapplied: AtomicU64,
    /// Samples of the commit log's position, each with the index before which all entries had been applied by then.
    apply_history: Mutex<VecDeque<(LogPosition, u64)>>,
}

impl RaftLog {
    pub(super) fn open(store: Arc<NodeStore>, log_index: LogIndex) -> Arc<Self> {
        let HardState { group, replica_id, namespace, applied, depth, .. } = log_index.hard_state;
        store.namespaces.set(group, namespace, applied.map(|_| depth));
        Arc::new(Self {
            group,
            replica_id,
            store,
            serves_reads: log_index.hard_state.serves_reads().into(),
            log_index: Arc::new(Mutex::new(log_index)),
            namespace: namespace.0.into(),
            depth: depth.into(),
            unsynced: Arc::default(),
            newest_in_rows: 0.into(),
            last_truncation: 0.into(),
            applying: tokio::sync::Mutex::default(),
            applied: watch::Sender::new(applied),
            first_unapplied: after(applied).into(),
            apply_history: Mutex::default(),
        })
    }

    /// A new log, of which the commit log has no record yet.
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

    /// Reads the hard state without copying it.
    pub fn with_hard_state<T>(&self, read: impl FnOnce(&HardState) -> T) -> T {
        read(&self.log_index.lock().hard_state)
    }

    /// Reads the hard state, unless the log has a membership change that is not applied.
    pub fn if_membership_stable<T>(&self, read: impl FnOnce(&HardState) -> Option<T>) -> Option<T> {
        let log_index = self.log_index.lock();
        (log_index.membership_end <= after(log_index.hard_state.applied)).then(|| read(&log_index.hard_state))?
    }

    /// Whether the applied membership grants this replica a read lease.
    pub fn grants_own_read_lease(&self) -> bool {
        self.log_index.lock().hard_state.membership.1.grants_read_lease(self.replica_id)
    }

    /// The learners that may be serving reads without the entries that this replica has applied.
    pub fn read_lease_holders(&self) -> Vec<ReplicaId> {
        let log_index = self.log_index.lock();
        log_index.expiring.holders(&log_index.hard_state.membership.1, Instant::now())
    }

    /// The last entry that the trees may have, which is ahead of those that reads are promised.
    pub fn last_applied(&self) -> Option<EntryId> {
        self.log_index.lock().hard_state.applied
    }

    /// Where the replica's rows are. This changes before the trees of the old namespace are dropped.
    #[inline]
    pub fn namespace(&self) -> Namespace {
        Namespace(self.namespace.load(Acquire))
    }

    /// Whether the replica keeps only a cache of its slice.
    #[inline]
    pub fn is_mirror(&self) -> bool {
        self.namespace().is_cache_only()
    }

    /// How often the slice has been halved. This changes before the second half takes a write.
    #[inline]
    pub fn depth(&self) -> u8 {
        self.depth.load(Acquire)
    }

    /// The slice's tokens.
    pub fn tokens(&self) -> RangeInclusive<Token> {
        self.store.layout().slices.tokens(self.group.slice, self.depth())
    }

    /// Whether the slice has all these tokens, which a coordinator has found in it at some depth.
    #[inline]
    pub fn covers(&self, tokens: impl IntoIterator<Item = Token>) -> bool {
        self.depth() == 0 || {
            let own = self.tokens();
            tokens.into_iter().all(|token| own.contains(&token))
        }
    }

    /// Like [`RaftLog::covers`], for the partitions of a write.
    #[inline]
    pub fn covers_write(&self, write: &Mutation) -> bool {
        let rows = write.updates().filter(|update| BatchTable::with_id(update.table).is_none());
        self.covers(rows.map(|update| Token::of(update.key)))
    }

    /// See [`HardState::serves_reads`].
    #[inline]
    pub fn serves_reads(&self) -> bool {
        self.serves_reads.load(Acquire)
    }

    /// Held while entries or a snapshot are applied, and so keeps the rows and the namespace as they are.
    pub async fn lock_applying(&self) -> MutexGuard<'_, ()> {
        self.applying.lock().await
    }

    /// Leaves the replica without a namespace. Raft's state machine may outlive Raft by a moment, and from now on
    /// writes nothing.
    pub fn close(&self) {
        let mut log_index = self.log_index.lock();
        log_index.is_closed = true;
        self.namespace.store(Namespace::NONE.0, Release);
        self.store.namespaces.remove(self.group);
    }

    pub fn is_closed(&self) -> bool {
        self.log_index.lock().is_closed
    }

    /// Whether the whole log has been synced, and reads see it.
    pub fn is_at_rest(&self) -> bool {
        self.with_hard_state(|it| it.last == it.applied && after(it.last) == self.first_unapplied())
            && self.unsynced.load(Acquire) == 0
    }

    /// Waits until all that has been appended is synced.
    pub async fn sync(&self) -> Result<(), Stopped> {
        match self.unsynced.load(Acquire) {
            0 => Ok(()),
            _ => self.store.log_writer.write(Vec::new(), None, Durability::Synced).await,
        }
    }

    /// Frees the memory that an idle log does not need.
    pub fn shrink(&self) {
        self.log_index.lock().shrink();
    }

    /// The id of an entry that the log has.
    pub fn id_of(&self, index: u64) -> Option<EntryId> {
        self.log_index.lock().id_of(index)
    }

    /// The last entry of each term, from the entry `first` to the entry `last`.
    pub fn term_ends(&self, first: EntryId, last: EntryId) -> Vec<EntryId> {
        self.log_index.lock().term_ends(first, last)
    }

    /// The index of the first entry that reads do not see.
    #[inline]
    pub fn first_unapplied(&self) -> u64 {
        self.first_unapplied.load(Acquire)
    }

    pub async fn wait_applied_when(&self, test: impl Fn(EntryId) -> bool) {
        // This fails only without a sender, and `self` has one.
        let _ = self.applied.subscribe().wait_for(|applied| applied.is_some_and(&test)).await;
    }

    /// Waits until reads see the entry with this index.
    pub async fn wait_applied(&self, index: u64) {
        if self.first_unapplied() <= index {
            self.wait_applied_when(|applied| applied.index >= index).await;
        }
    }

    pub fn watch_applied(&self) -> watch::Receiver<Option<EntryId>> {
        self.applied.subscribe()
    }

    /// Announces that reads see this entry.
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
        let records = vec![RaftRecord::Entries(self.group, entries).encode()];
        let unsynced = self.unsynced.clone();
        unsynced.fetch_add(1, Release);
        let done = Box::new(move || {
            unsynced.fetch_sub(1, Release);
            done();
        });
        self.store.log_writer.submit(records, Some(Box::new(on_written)), Durability::Synced, done);
    }

    /// Changes the hard state, atomically with other `records`.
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
        if !log_index.is_closed {
            let HardState { namespace, depth, applied, .. } = hard_state;
            self.store.namespaces.set(self.group, namespace, applied.map(|_| depth));
            self.serves_reads.store(hard_state.serves_reads(), Release);
            self.depth.store(depth, Release);
            self.namespace.store(namespace.0, Release);
        }
        records.push(hard_state.into_record());
        let on_written = move |offset| shared.lock().hard_state_written(kept, offset);
        records.retain(|_| !log_index.is_closed);
        self.store.log_writer.write(records, Some(Box::new(on_written)), durability)
    }

    /// Writes the hard state as it is. That records a new log, and lets an idle one release an old segment.
    pub fn persist_hard_state(&self) -> impl Future<Output = Result<(), Stopped>> + use<> {
        self.update_hard_state(Vec::new(), Durability::Applied, |_| ())
    }

    /// Applies the entries up to `last`, which amount to these writes. They must not be [published](Self::publish)
    /// before the future ends.
    pub fn apply_writes(
        &self,
        last: EntryId,
        writes: Vec<Arc<Mutation>>,
        rejected: Vec<u64>,
    ) -> impl Future<Output = Result<(), Stopped>> + use<> {
        let mut log_index = self.log_index.lock();
        let namespace = log_index.hard_state.namespace;
        log_index.hard_state.applied = Some(last);
        log_index.rejected.extend(&rejected);
        let record = RaftRecord::Applied { group: self.group, namespace, last, rejected };
        let mut records = vec![record.encode_with(writes.into_iter().map(|mutation| (namespace, mutation)).collect())];
        records.retain(|_| !log_index.is_closed);
        self.store.log_writer.write(records, None, Durability::Applied)
    }

    /// Applies one entry that amounts to some records and a change of the hard state.
    pub fn apply_other<F: FnOnce(&mut HardState)>(
        &self,
        id: EntryId,
        mut records: Vec<Record>,
        change: F,
    ) -> impl Future<Output = Result<(), Stopped>> + use<F> {
        let (group, namespace) = (self.group, self.namespace());
        records.push(RaftRecord::Applied { group, namespace, last: id, rejected: Vec::new() }.encode());
        self.update_hard_state(records, Durability::Applied, move |hard_state: &mut HardState| {
            hard_state.applied = Some(id);
            change(hard_state);
        })
    }

    /// Removes the entries up to this one.
    pub fn purge(&self, id: EntryId) -> impl Future<Output = Result<(), Stopped>> + use<> {
        self.update_hard_state(Vec::new(), Durability::Applied, move |hard_state| {
            hard_state.purged = hard_state.purged.max(Some(id));
            hard_state.last = hard_state.last.filter(|last| last.index > id.index).or(hard_state.purged);
        })
    }

    /// Ends the log with an entry by which its replica is the only member. Raft must have stopped. Started again, it
    /// commits all that the log has.
    pub async fn force_sole_voter(&self) -> Result<(), Stopped> {
        let HardState { replica_id, vote, last, .. } = self.hard_state();
        let last = last.unwrap_or_default();
        let term =
            Term { number: vote.map_or(0, |vote| vote.term.number).max(last.term.number) + 1, leader: replica_id };
        let vote = |hard_state: &mut HardState| hard_state.vote = Some(Vote { term, is_committed: false });
        self.update_hard_state(Vec::new(), Durability::Applied, vote).await?;
        let payload = Payload::Membership(Membership::of(&[replica_id]));
        self.append(vec![Entry { id: EntryId { term, index: last.index + 1 }, payload, time: None }], Box::new(|| ()));
        self.update_hard_state(Vec::new(), Durability::Synced, |_| ()).await
    }

    /// The first entry in `wanted` that the log has, and more up to about `budget` bytes.
    pub async fn read(&self, wanted: Range<u64>, budget: usize) -> Result<Vec<Entry>, Error> {
        let found = self.log_index.lock().find(wanted, budget);
        let (offset, indexes) = match found {
            Location::InMemory(entries) => return Ok(entries),
            Location::OnDisk(offset, indexes) => (offset, indexes),
        };
        let (group, first) = (self.group, indexes.start);
        match self.store.blocking.run(move |database| read_window(database, group, offset, indexes)).await {
            // The entry may have been purged meanwhile, and its segment removed.
            Err(_) if first < after(self.log_index.lock().hard_state.purged) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// Notes that a snapshot takes the place of the entries up to this one.
    pub fn skip_to(&self, snapshot: Option<EntryId>) {
        self.log_index.lock().snapshot_end = after(snapshot);
    }

    /// The entries that an archive can read, or will be able to once they are applied.
    pub fn readable(&self) -> Range<u64> {
        let log_index = self.log_index.lock();
        let end = after(log_index.hard_state.last.max(log_index.hard_state.applied));
        log_index.first_readable().min(end)..end
    }

    /// A frame of the commit log at or before which a [readable](Self::readable) entry lies.
    pub fn offset_before(&self, index: u64) -> Option<LogOffset> {
        let log_index = self.log_index.lock();
        log_index.offset_before(index).filter(|_| index >= log_index.first_readable())
    }

    /// Whether an entry that has been applied had an effect. `None` if the log has another with its index, or none.
    pub fn has_accepted(&self, id: EntryId) -> Option<bool> {
        let log_index = self.log_index.lock();
        (log_index.id_of(id.index) == Some(id)).then(|| !log_index.rejected.contains(&id.index))
    }

    /// The index of the first entry that is not in a segment before this one.
    pub fn first_from(&self, segment: LogPosition) -> u64 {
        self.log_index.lock().first_from(segment)
    }

    /// The first segment of the commit log that this log needs.
    pub fn first_needed_segment(&self) -> LogPosition {
        self.log_index.lock().first_needed_segment
    }

    /// The index before which entries may be purged, to release the segments before `horizon`. Recovery needs an entry
    /// for as long as the record that applied it is not flushed. Call this regularly while entries are applied.
    pub fn purgeable(&self, horizon: LogPosition) -> u64 {
        let first_unapplied = self.first_unapplied();
        let ((next, unflushed), mut apply_history) = (self.store.database.first_unflushed(), self.apply_history.lock());
        if apply_history.back().is_none_or(|sample| sample.1 != first_unapplied) {
            apply_history.push_back((next, first_unapplied));
        } else {
            self.log_index.lock().evict(first_unapplied, 0);
        }
        while apply_history.get(1).is_some_and(|sample| sample.0 <= unflushed) {
            apply_history.pop_front();
        }
        let flushed = apply_history.front().filter(|sample| sample.0 <= unflushed).map_or(0, |sample| sample.1);
        flushed.min(self.log_index.lock().first_from(horizon))
    }
}

/// Reads entries from disk. Where a window has two with one index, the later has replaced the earlier.
fn read_window(
    database: &Database,
    group: GroupId,
    offset: LogOffset,
    indexes: Range<u64>,
) -> Result<Vec<Entry>, Error> {
    let mut found = BTreeMap::new();
    database.read_external_records(offset, WINDOW, &mut |bytes| {
        let entries = RaftRecord::entries_in(bytes, group).into_iter().flatten();
        found.extend(entries.map(|entry| (entry.id.index, entry)).filter(|(index, _)| indexes.contains(index)));
    })?;
    if found.len() as u64 != indexes.end - indexes.start {
        return Err(Error::Stopped(format!("segment {} of the commit log is damaged", offset.segment.0).into()));
    }
    Ok(found.into_values().collect())
}
