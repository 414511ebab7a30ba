//! A replica's rows, or the schema and the layout, as a Raft state machine.
//!
//! The snapshot of a slice names only an entry. The receiver fetches the rows of any replica that has applied it, which may
//! hold later entries too. That does no harm: the receiver applies those again, and writes are idempotent.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{ApplyResponder, EntryResponder, RaftStateMachine};
use terrace_storage::{Change, Command, Mutation, Record};
use tokio::sync::{OwnedMutexGuard, watch};

use super::config::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types};
use super::slice_changes::{self, OnIngest, OnSplit};
use super::{Digests, convert};
use crate::entry::{ApplyResult, Entry, EntryId, Op, Payload, SliceState};
use crate::ids::GroupId;
use crate::layout::Layout;
use crate::message::SnapshotContent;
use crate::node_store::{Durability, HardState, LAYOUT_KEY, Stopped, decode_layout};
use crate::raft_log::RaftLog;

/// No more writes join a batch that has this many bytes.
const BATCH_BYTES: usize = 256 << 10;

pub struct StateMachine {
    pub log: Arc<RaftLog>,
    pub digests: Arc<Digests>,
    pub on_split: OnSplit,
    pub on_ingest: OnIngest,
    /// Changes once the Raft instance has stopped.
    pub stopped: watch::Receiver<()>,
    /// Keeps the replica's next Raft instance from starting while this one may still apply an entry.
    pub _turn: OwnedMutexGuard<()>,
}

/// Consecutive writes, which one record applies.
#[derive(Default)]
struct WriteBatch {
    last: Option<EntryId>,
    writes: Vec<Arc<Mutation>>,
    bytes: usize,
    rejected: Vec<u64>,
    responders: Vec<(ApplyResponder<Types>, ApplyResult)>,
}

impl StateMachine {
    async fn apply_batch(&self, batch: &mut WriteBatch) -> Result<(), Stopped> {
        let WriteBatch { last: Some(last), writes, rejected, responders, .. } = std::mem::take(batch) else {
            return Ok(());
        };
        self.log.apply_writes(last, writes, rejected).await?;
        self.log.publish(last);
        responders.into_iter().for_each(|(responder, result)| responder.send(result));
        Ok(())
    }

    /// Whether an operation was made on another schema, or for other voters.
    #[inline]
    fn is_outdated(&self, op: &Op) -> bool {
        match op {
            Op::Command { revision: Some(revision), .. } => *revision != self.log.store.layout().revision,
            Op::Ingest { holders, .. } => {
                !self.log.with_hard_state(|it| it.membership.1.has_majority(|id| holders.contains(&id.node)))
            }
            _ => false,
        }
    }

    /// Applies an entry that is not a write. `state` is that after it.
    async fn apply_other(&self, Entry { id, payload, .. }: Entry, state: SliceState) -> io::Result<ApplyResult> {
        let (log, mut result) = (&self.log, ApplyResult::Applied);
        match payload {
            Payload::Blank | Payload::Op(Op::Write { .. }) => log.apply_writes(id, Vec::new(), Vec::new()).await?,
            Payload::Membership(membership) => {
                log.apply_other(id, Vec::new(), |it| it.membership = (Some(id), membership)).await?
            }
            Payload::Op(Op::Fence(_) | Op::FenceAt { .. }) => {
                log.apply_other(id, Vec::new(), |hard_state| hard_state.fence = state.fence).await?
            }
            Payload::Op(Op::Truncate(tables) | Op::TruncateAt { tables, .. }) => {
                slice_changes::truncate(log, id, &tables).await?
            }
            Payload::Op(Op::Split { .. }) => slice_changes::split(log, id, &self.on_split).await?,
            Payload::Op(Op::Digest { live_at }) => {
                self.digests.start(log, id.index, live_at).await;
                log.apply_writes(id, Vec::new(), Vec::new()).await?;
            }
            Payload::Op(Op::ChangeLayout(change)) => {
                let mut layout = Layout::clone(&log.store.layout());
                if !layout.apply(&change) {
                    result = ApplyResult::Rejected;
                }
                self.apply_schema(id, &Arc::default(), layout).await?;
            }
            Payload::Op(Op::Ingest { table, .. }) if log.is_mirror() => {
                slice_changes::truncate(log, id, &[table]).await?
            }
            Payload::Op(Op::Ingest { table, load, holders, .. }) => {
                let mut stopped = self.stopped.clone();
                tokio::select! {
                    biased;
                    () = (self.on_ingest)(id.index, table, load, holders.contains(&log.replica_id.node)) => {}
                    _ = stopped.changed() => return Err(io::ErrorKind::Interrupted.into()),
                }
                log.apply_writes(id, Vec::new(), Vec::new()).await?;
            }
            Payload::Op(Op::Command { revision, command }) => {
                let mut layout = Layout::clone(&log.store.layout());
                layout.revision += u64::from(revision.is_some());
                command.0.iter().for_each(|change| layout.apply_schema_change(change));
                self.apply_schema(id, &command, layout).await?;
            }
        }
        self.log.publish(id);
        Ok(result)
    }

    async fn apply_schema(&self, id: EntryId, command: &Arc<Command>, layout: Layout) -> Result<(), Stopped> {
        let store = &self.log.store;
        let _trees = store.lock_trees().await;
        let record = Record::Command(store.schema_command(command.0.clone(), &layout));
        self.log.apply_other(id, vec![record], |_| ()).await?;
        let made_on = store.layout().revision;
        if layout.revision > made_on {
            store.recent_commands.push(made_on, command.clone());
        }
        store.set_layout(layout);
        Ok(())
    }

    fn snapshot(&self) -> Snapshot {
        let hard_state = self.log.hard_state();
        let content = match self.log.group {
            GroupId::META => SnapshotContent::Schema(Command(self.log.store.schema_snapshot())),
            _ => SnapshotContent::Rows { namespace: hard_state.namespace, state: hard_state.slice_state() },
        };
        convert::snapshot(hard_state.applied, hard_state.membership, content)
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotContent;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let HardState { applied, membership, .. } = self.log.hard_state();
        Ok((applied.map(Into::into), convert::stored_membership(membership)))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let _applying = self.log.lock_applying().await;
        let (mut batch, mut state) = (WriteBatch::default(), self.log.with_hard_state(HardState::slice_state));
        while let Some((entry, responder)) = entries.try_next().await? {
            let entry = Entry::from(entry);
            let (id, covers) = (entry.id, |write: &Mutation| self.log.covers_write(write));
            let result = match entry.payload {
                Payload::Op(ref op) if !state.accept(op, covers) || self.is_outdated(op) => {
                    batch.rejected.push(id.index);
                    ApplyResult::Rejected
                }
                Payload::Op(Op::Write { mutation, .. }) => {
                    self.log.store.create_trees(self.log.namespace(), mutation.tables()).await?;
                    batch.bytes += mutation.encoded().len();
                    batch.writes.push(mutation);
                    ApplyResult::Applied
                }
                _ => {
                    self.apply_batch(&mut batch).await?;
                    let result = Box::pin(self.apply_other(entry, state)).await?;
                    responder.into_iter().for_each(|responder| responder.send(result));
                    continue;
                }
            };
            batch.last = Some(id);
            batch.responders.extend(responder.map(|responder| (responder, result)));
            if batch.bytes >= BATCH_BYTES {
                self.apply_batch(&mut batch).await?;
            }
        }
        Ok(self.apply_batch(&mut batch).await?)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder(Some(self.snapshot()))
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, content: SnapshotContent) -> io::Result<()> {
        let (log, applied) = (&self.log, meta.last_log_id.map(EntryId::from));
        let (_applying, _trees, mut layout) = (log.lock_applying().await, log.store.lock_trees().await, None);
        let (mut namespace, mut state) = (log.namespace(), SliceState::default());
        let record = match content {
            SnapshotContent::Rows { namespace: new, state: theirs } => {
                state = theirs;
                log.store.release_record(log.group, std::mem::replace(&mut namespace, new))
            }
            SnapshotContent::Schema(Command(changes)) => {
                let is_stored = |change: &Change| matches!(change, Change::PutMetadata(key, _) if key == LAYOUT_KEY);
                let Some(Change::PutMetadata(_, stored)) = changes.iter().find(|change| is_stored(change)) else {
                    return Err(io::Error::other("a snapshot of the schema has no layout"));
                };
                let decoded = decode_layout(stored).ok_or_else(|| io::Error::other("a layout does not decode"))?;
                Record::Command(log.store.install_command(changes, layout.insert(decoded)))
            }
        };
        let membership = convert::membership_with_id(&meta.last_membership);
        let change = |it: &mut HardState| {
            (it.namespace, it.applied, it.membership) = (namespace, applied, membership);
            it.set_slice_state(state);
        };
        log.skip_to(applied);
        log.update_hard_state(vec![record], Durability::Synced, change).await?;
        layout.into_iter().for_each(|layout| log.store.set_layout(layout));
        applied.into_iter().for_each(|applied| log.publish(applied));
        Ok(())
    }
}

/// Holds a snapshot that needs no building.
pub struct SnapshotBuilder(Option<Snapshot>);

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotContent;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.0.take().ok_or_else(|| io::Error::other("a snapshot was built twice"))
    }
}
