//! Lets the writes that wait for one partition's latch share it, and share one record of the log.
//!
//! A latch is held until its write is durable, so by itself it would allow one write to a partition for each sync. Here
//! the waiting requests take turns instead, first come, first served. The first takes the latch and opens a *group*.
//! Each reads the partition as the group's earlier members would leave it, and adds its own mutation. When those that
//! were waiting have had their turn, the whole is written under the latch, and all members get that one outcome.
//!
//! No member is answered before then, not even one whose condition failed. So the members are linearizable in the
//! order of their turns, and nobody learns of a write that fails. An *error* in a member's own statement is returned
//! at once, though it may follow from such a write: the caller runs that statement again outside any group.
//!
//! Safety rests on the latch alone. Requests with other options, or from other nodes, wait for it as usual.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use futures_util::future::{Either, Shared, WeakShared, select};
use smallvec::SmallVec;
use terrace_storage::{Mutation, PartitionBuf, Piece, Read, Span, TableId, Timestamp, Token};
use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::{Mutex, OwnedMutexGuard, oneshot};

use crate::{Consistency, Error, LatchGuard, Result, Store, StoreFuture, WriteKind, WriteOptions};

const SHARDS: usize = 1024;
/// A group takes no more members once its mutation has this many bytes, or once it is this many microseconds old.
const MAX_BYTES: usize = 64 << 10;
const MAX_AGE: Timestamp = 10_000;

/// What the members of a group have in common.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct GroupKey {
    token: Token,
    table: TableId,
    key: SmallVec<[u8; 24]>,
    consistency: Consistency,
    kind: WriteKind,
}

impl GroupKey {
    pub fn new(table: TableId, key: &[u8], token: Token, options: WriteOptions) -> Self {
        Self { token, table, key: SmallVec::from_slice(key), consistency: options.consistency, kind: options.kind }
    }
}

/// The requests that wait for their turn, and the group that is open, if any.
type Queue = Arc<Mutex<Option<Group>>>;
type Commit = StoreFuture<'static, ()>;

/// The queues that are in use, by token.
pub(crate) struct LatchGroups {
    shards: Box<[Arc<Shard>]>,
    store: Arc<dyn Store>,
}

#[derive(Default)]
struct Shard {
    /// Each with the number of its [`Place`]s.
    queues: parking_lot::Mutex<Vec<(GroupKey, Queue, usize)>>,
    joined: AtomicU64,
}

impl LatchGroups {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { shards: (0..SHARDS).map(|_| Arc::default()).collect(), store }
    }

    /// How many requests have used a latch that another had taken.
    pub fn joined(&self) -> u64 {
        self.shards.iter().map(|shard| shard.joined.load(Relaxed)).sum()
    }

    /// Waits for a turn at one partition. `latch` takes its latch, and is run only if there is no group to join.
    pub async fn enter(
        &self,
        key: GroupKey,
        latch: impl Future<Output = Result<Box<dyn LatchGuard>>>,
    ) -> Result<Box<dyn LatchGuard>> {
        let place = Place::new(self.shards[key.token.0 as usize % SHARDS].clone(), key);
        let mut group = place.queue.clone().lock_owned().await;
        if let Some(Group { write, close, .. }) = group.take_if(|group| !group.has_room(self.store.now())) {
            let _ = close.send(write);
        }
        let opening = match *group {
            Some(_) => None,
            None => Some(Opening { latch: latch.await?, time: self.store.now() }),
        };
        Ok(Box::new(Turn { opening, group, place }))
    }
}

/// A request's use of a queue. The last to be dropped removes the queue from its shard.
struct Place {
    shard: Arc<Shard>,
    key: GroupKey,
    queue: Queue,
}

impl Place {
    fn new(shard: Arc<Shard>, key: GroupKey) -> Self {
        let mut queues = shard.queues.lock();
        let at = queues.iter().position(|(other, ..)| *other == key).unwrap_or_else(|| {
            queues.push((key.clone(), Queue::default(), 0));
            queues.len() - 1
        });
        queues[at].2 += 1;
        let queue = queues[at].1.clone();
        drop(queues);
        Self { shard, key, queue }
    }

    fn is_alone(&self) -> bool {
        self.shard.queues.lock().iter().any(|(_, queue, places)| Arc::ptr_eq(queue, &self.queue) && *places == 1)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut queues = self.shard.queues.lock();
        if let Some(at) = queues.iter().position(|(_, queue, _)| Arc::ptr_eq(queue, &self.queue)) {
            queues[at].2 -= 1;
            if queues[at].2 == 0 {
                queues.swap_remove(at);
            }
        }
    }
}

/// What the request that would open a group has taken.
struct Opening {
    latch: Box<dyn LatchGuard>,
    time: Timestamp,
}

/// All that a group writes. With an empty mutation, it only confirms that its reads were current.
struct GroupWrite {
    opening: Opening,
    mutation: Mutation,
    options: Option<WriteOptions>,
}

impl GroupWrite {
    async fn run(self) -> Result<()> {
        let latch = self.opening.latch;
        match self.options {
            Some(options) => latch.write(self.mutation, options).await,
            None => latch.confirm().await,
        }
    }
}

/// A group that may still take members.
struct Group {
    write: GroupWrite,
    /// What the mutation does to the partition, merged.
    changes: PartitionBuf,
    /// Any member that is polled drives this. If all are cancelled before it has begun, nothing is written.
    commit: WeakShared<Commit>,
    /// Has the commit begin, without its waiting for a turn.
    close: oneshot::Sender<GroupWrite>,
}

impl Group {
    fn open(opening: Opening, queue: Queue) -> (Option<Self>, Shared<Commit>) {
        let (close, closed) = oneshot::channel();
        let commit = (Box::pin(commit(queue, closed)) as Commit).shared();
        let write = GroupWrite { opening, mutation: Mutation::new(), options: None };
        (commit.downgrade().map(|commit| Self { write, changes: PartitionBuf::default(), commit, close }), commit)
    }

    fn has_room(&self, now: Timestamp) -> bool {
        let is_young = now.abs_diff(self.write.opening.time) < MAX_AGE.unsigned_abs();
        is_young && self.write.mutation.encoded().len() < MAX_BYTES && !self.close.is_closed()
    }

    fn add(&mut self, key: &GroupKey, mutation: &Mutation, options: WriteOptions) {
        for update in mutation.updates() {
            self.write.mutation.add_update(update);
            if (update.table, update.key) == (key.table, &key.key[..]) {
                self.changes = PartitionBuf::merged(&[self.changes.view(), update.partition], Span::ALL);
            }
        }
        self.write.options.get_or_insert(options);
    }
}

/// Waits behind the requests that are in the queue now, or until the group is closed, and then writes it.
async fn commit(queue: Queue, mut closed: oneshot::Receiver<GroupWrite>) -> Result<()> {
    let write = match select(&mut closed, pin!(queue.lock())).await {
        Either::Left((write, _)) => write.ok(),
        Either::Right((mut open, closed)) => match closed.try_recv() {
            Err(TryRecvError::Empty) => open.take().map(|group| group.write),
            write => write.ok(),
        },
    };
    write.ok_or(Error::Outdated)?.run().await
}

/// One request's turn. Dropping it passes the turn on, with the group unchanged.
struct Turn {
    /// Either this is set, or there is a group.
    opening: Option<Opening>,
    group: OwnedMutexGuard<Option<Group>>,
    place: Place,
}

impl Turn {
    fn finish(self, write: Option<(Mutation, WriteOptions)>) -> Commit {
        let Self { opening, mut group, place } = self;
        let commit = match opening {
            Some(Opening { latch, .. }) if place.is_alone() => {
                return match write {
                    Some((mutation, options)) => latch.write(mutation, options),
                    None => latch.confirm(),
                };
            }
            Some(opening) => {
                let commit;
                (*group, commit) = Group::open(opening, place.queue.clone());
                Some(commit)
            }
            None => {
                place.shard.joined.fetch_add(1, Relaxed);
                group.as_ref().and_then(|group| group.commit.upgrade())
            }
        };
        if let (Some(group), Some((mutation, options))) = (&mut *group, write) {
            group.add(&place.key, &mutation, options);
        }
        // Without a commit, all earlier members were cancelled during this turn, and what it read will not be written.
        Box::pin(async { commit.ok_or(Error::Outdated)?.await })
    }
}

impl LatchGuard for Turn {
    fn read(&self, read: Read) -> StoreFuture<'_, Piece> {
        match (&self.opening, &*self.group) {
            (Some(opening), _) => opening.latch.read(read),
            (None, group) => Box::pin(async move {
                let (group, range) = (group.as_ref().ok_or(Error::Outdated)?, read.slice.range.clone());
                debug_assert!(!read.slice.reversed && !read.slice.with_head);
                let Piece { partition, rest } = group.write.opening.latch.read(read).await?;
                let span = Span { start: &range.start, end: rest.as_ref().map_or(&range.end, |rest| &rest.start) };
                Ok(Piece { partition: PartitionBuf::merged(&[partition.view(), group.changes.view()], span), rest })
            }),
        }
    }

    fn write(self: Box<Self>, mutation: Mutation, options: WriteOptions) -> Commit {
        self.finish(Some((mutation, options)))
    }

    fn confirm(self: Box<Self>) -> Commit {
        self.finish(None)
    }
}
