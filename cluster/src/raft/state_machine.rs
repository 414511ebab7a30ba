//! A replica's rows, or the schema and the layout, as a Raft state machine.
//!
//! The snapshot of a slice is simply its namespace as it is. Its rows are read while later entries are applied, so they
//! hold parts of those. That does no harm: the receiver applies those entries too, and writes are idempotent.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{ApplyResponder, EntryResponder, RaftStateMachine};
use terrace_storage::{Change, Command, Mutation, Record, TableId};

use super::config::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types};
use super::convert;
use crate::entry::{ApplyResult, Entry, EntryId, Op, Payload};
use crate::ids::GroupId;
use crate::layout::Layout;
use crate::message::SnapshotContent;
use crate::node_store::{Durability, HardState, LAYOUT_KEY, Stopped};
use crate::raft_log::RaftLog;

/// No more writes join a batch that has this many bytes.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct StateMachine {
    log: Arc<RaftLog>,
    fence: Option<TableId>,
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
    pub fn new(log: Arc<RaftLog>) -> Self {
        Self { fence: log.hard_state().fence, log }
    }

    async fn apply_batch(&self, batch: &mut WriteBatch) -> Result<(), Stopped> {
        let WriteBatch { last: Some(last), writes, rejected, responders, .. } = std::mem::take(batch) else {
            return Ok(());
        };
        self.log.apply_writes(last, writes, rejected).await?;
        self.log.publish(last);
        responders.into_iter().for_each(|(responder, result)| responder.send(result));
        Ok(())
    }

    /// Applies an entry that is not a write.
    async fn apply_other(&mut self, Entry { id, payload }: Entry) -> Result<ApplyResult, Stopped> {
        let (log, nothing) = (&self.log, Command::default());
        let mut result = ApplyResult::Applied;
        match payload {
            Payload::Blank | Payload::Op(Op::Write { .. }) => log.apply_writes(id, Vec::new(), Vec::new()).await?,
            Payload::Membership(membership) => {
                log.apply_other(id, nothing, |it| it.membership = (Some(id), membership)).await?
            }
            Payload::Op(Op::Fence(view)) => {
                self.fence = self.fence.max(Some(view));
                log.apply_other(id, nothing, |hard_state| hard_state.fence = self.fence).await?;
            }
            Payload::Op(Op::Truncate(tables)) => {
                let changes = tables.into_iter().map(|table| Change::TruncateTable(table.within(log.namespace())));
                log.apply_other(id, Command(changes.collect()), |_| ()).await?;
            }
            Payload::Op(Op::ChangeLayout(change)) => {
                let mut layout = Layout::clone(&log.store.layout());
                if !layout.apply(&change) {
                    result = ApplyResult::Rejected;
                }
                self.apply_schema(id, &nothing.into(), layout).await?;
            }
            Payload::Op(Op::Command { revision, mut command }) => {
                let mut layout = Layout::clone(&log.store.layout());
                if revision.is_some_and(|revision| revision != layout.revision) {
                    (result, command) = (ApplyResult::Rejected, nothing.into());
                } else {
                    layout.revision += u64::from(revision.is_some());
                }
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
        self.log.apply_other(id, store.schema_command(command.0.clone(), &layout), |_| ()).await?;
        let made_on = store.layout().revision;
        if layout.revision > made_on {
            store.recent_commands.push(made_on, command.clone());
        }
        store.set_layout(layout);
        Ok(())
    }

    fn snapshot(&self) -> Snapshot {
        let HardState { applied, membership, namespace, fence, .. } = self.log.hard_state();
        let content = match self.log.group {
            GroupId::META => SnapshotContent::Schema(Command(self.log.store.schema_snapshot())),
            _ => SnapshotContent::Rows { namespace, fence },
        };
        convert::snapshot(applied, membership, content)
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
        let mut batch = WriteBatch::default();
        while let Some((entry, responder)) = entries.try_next().await? {
            let entry = Entry::from(entry);
            let Payload::Op(Op::Write { mutation, schema }) = entry.payload else {
                self.apply_batch(&mut batch).await?;
                let result = Box::pin(self.apply_other(entry)).await?;
                responder.into_iter().for_each(|responder| responder.send(result));
                continue;
            };
            let result = if self.fence.is_some_and(|view| schema <= view.0) {
                batch.rejected.push(entry.id.index);
                ApplyResult::Rejected
            } else {
                self.log.store.create_trees(self.log.namespace(), mutation.tables()).await?;
                batch.bytes += mutation.encoded().len();
                batch.writes.push(mutation);
                ApplyResult::Applied
            };
            batch.last = Some(entry.id);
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
        let (_trees, mut layout) = (log.store.lock_trees().await, None);
        let record = match content {
            SnapshotContent::Rows { namespace, fence } => {
                let old = log.namespace();
                self.fence = fence;
                log.set_namespace(namespace);
                log.store.clear_record(old)
            }
            SnapshotContent::Schema(Command(changes)) => {
                let is_stored = |change: &Change| matches!(change, Change::PutMetadata(key, _) if key == LAYOUT_KEY);
                let Some(Change::PutMetadata(_, stored)) = changes.iter().find(|change| is_stored(change)) else {
                    return Err(io::Error::other("a snapshot of the schema has no layout"));
                };
                let decoded =
                    crate::decode_stored(stored).ok_or_else(|| io::Error::other("a layout does not decode"))?;
                Record::Command(log.store.install_command(changes, layout.insert(decoded)))
            }
        };
        let (namespace, fence, membership) =
            (log.namespace(), self.fence, convert::membership_with_id(&meta.last_membership));
        let change = |it: &mut HardState| {
            (it.namespace, it.fence, it.applied, it.membership) = (namespace, fence, applied, membership)
        };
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
