//! A replica's rows, or the schema and the layout, as a Raft state machine.
//!
//! The snapshot of a slice is simply its area as it is. Its rows are read while later entries are applied, so they hold
//! parts of those. That does no harm: the receiver applies those entries too, and to apply one twice changes nothing.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{ApplyResponder, EntryResponder, RaftStateMachine};
use terrace_storage::{Change, Command, Mutation, Record, TableId};

use super::{LogId, Snapshot, SnapshotMeta, StoredMembership, Types, convert};
use crate::depot::{IDENTITY, LAYOUT};
use crate::entry::{Entry, EntryId, Op, Payload, Verdict};
use crate::ids::GroupId;
use crate::journal::{Book, Durability, Standing, Stopped};
use crate::layout::Layout;
use crate::message::Image;

/// No more writes join a run that has this many bytes.
const RUN_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub struct Machine {
    book: Arc<Book>,
    fence: Option<TableId>,
}

/// Consecutive writes, which one note applies.
#[derive(Default)]
struct Run {
    last: Option<EntryId>,
    writes: Vec<Arc<Mutation>>,
    bytes: usize,
    refused: Vec<u64>,
    replies: Vec<(ApplyResponder<Types>, Verdict)>,
}

impl Machine {
    pub fn new(book: Arc<Book>) -> Self {
        Self { fence: book.standing().fence, book }
    }

    async fn finish(&self, run: &mut Run) -> Result<(), Stopped> {
        let Run { last: Some(last), writes, refused, replies, .. } = std::mem::take(run) else { return Ok(()) };
        self.book.apply_writes(last, writes, refused).await?;
        self.book.publish(last);
        replies.into_iter().for_each(|(reply, verdict)| reply.send(verdict));
        Ok(())
    }

    /// Applies an entry that is no write.
    async fn apply_other(&mut self, Entry { id, payload }: Entry) -> Result<Verdict, Stopped> {
        let (book, nothing) = (&self.book, Command::default());
        let mut verdict = Verdict::Done;
        match payload {
            Payload::Blank | Payload::Op(Op::Write { .. }) => book.apply_writes(id, Vec::new(), Vec::new()).await?,
            Payload::Roster(roster) => book.apply_other(id, nothing, |it| it.roster = (Some(id), roster)).await?,
            Payload::Op(Op::Fence(index)) => {
                self.fence = self.fence.max(Some(index));
                book.apply_other(id, nothing, |standing| standing.fence = self.fence).await?;
            }
            Payload::Op(Op::Truncate(tables)) => {
                let changes = tables.into_iter().map(|table| Change::TruncateTable(table.within(book.area())));
                book.apply_other(id, Command(changes.collect()), |_| ()).await?;
            }
            Payload::Op(Op::Amend(amendment)) => {
                let mut layout = Layout::clone(&book.depot.layout());
                verdict = layout.amend(&amendment);
                self.adopt(id, Vec::new(), layout).await?;
            }
            Payload::Op(Op::Command { revision, command }) => {
                let (mut layout, mut changes) = (Layout::clone(&book.depot.layout()), command.0.clone());
                if revision.is_some_and(|revision| revision != layout.revision) {
                    (verdict, changes) = (Verdict::Refused, Vec::new());
                } else {
                    layout.revision += u64::from(revision.is_some());
                }
                changes.iter().for_each(|change| layout.obey(change));
                self.adopt(id, changes, layout).await?;
            }
        }
        self.book.publish(id);
        Ok(verdict)
    }

    async fn adopt(&self, id: EntryId, changes: Vec<Change>, layout: Layout) -> Result<(), Stopped> {
        let depot = &self.book.depot;
        let _trees = depot.lock_trees().await;
        self.book.apply_other(id, depot.adopting(changes, &layout), |_| ()).await?;
        depot.set_layout(layout);
        Ok(())
    }

    fn snapshot(&self) -> Snapshot {
        let Standing { applied, roster, area, fence, .. } = self.book.standing();
        let image = match self.book.group {
            GroupId::META => Image::Schema(Command(self.book.depot.description())),
            _ => Image::Rows { area, fence },
        };
        convert::snapshot(applied, roster, image)
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Image;
    type SnapshotBuilder = Built;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let Standing { applied, roster, .. } = self.book.standing();
        Ok((applied.map(Into::into), convert::stored_membership(roster)))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut run = Run::default();
        while let Some((entry, reply)) = entries.try_next().await? {
            let entry = Entry::from(entry);
            let Payload::Op(Op::Write { mutation, schema }) = entry.payload else {
                self.finish(&mut run).await?;
                let verdict = Box::pin(self.apply_other(entry)).await?;
                reply.into_iter().for_each(|reply| reply.send(verdict));
                continue;
            };
            let verdict = if self.fence.is_some_and(|index| schema <= index.0) {
                run.refused.push(entry.id.index);
                Verdict::Refused
            } else {
                self.book.depot.plant(self.book.area(), mutation.tables()).await?;
                run.bytes += mutation.encoded().len();
                run.writes.push(mutation);
                Verdict::Done
            };
            run.last = Some(entry.id);
            run.replies.extend(reply.map(|reply| (reply, verdict)));
            if run.bytes >= RUN_BYTES {
                self.finish(&mut run).await?;
            }
        }
        Ok(self.finish(&mut run).await?)
    }

    async fn get_snapshot_builder(&mut self) -> Built {
        Built(Some(self.snapshot()))
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, image: Image) -> io::Result<()> {
        let (book, applied) = (&self.book, meta.last_log_id.map(EntryId::from));
        let (_trees, mut layout) = (book.depot.lock_trees().await, None);
        let record = match image {
            Image::Rows { area, fence } => {
                let old = book.area();
                self.fence = fence;
                book.set_area(area);
                book.depot.clearing(old)
            }
            Image::Schema(Command(changes)) => {
                let is_stored = |change: &Change| matches!(change, Change::PutMetadata(key, _) if key == LAYOUT);
                let Some(Change::PutMetadata(_, stored)) = changes.iter().find(|change| is_stored(change)) else {
                    return Err(io::Error::other("a snapshot of the schema has no layout"));
                };
                let decoded =
                    crate::decode_stored(stored).ok_or_else(|| io::Error::other("a layout does not decode"))?;
                let old = book.depot.database.metadata().into_keys().filter(|key| key != IDENTITY);
                let changes = old.map(Change::DeleteMetadata).chain(changes).collect();
                Record::Command(book.depot.adopting(changes, layout.insert(decoded)))
            }
        };
        let (area, fence, roster) = (book.area(), self.fence, convert::named_roster(&meta.last_membership));
        let change = |it: &mut Standing| (it.area, it.fence, it.applied, it.roster) = (area, fence, applied, roster);
        book.restate(vec![record], Durability::Synced, change).await?;
        layout.into_iter().for_each(|layout| book.depot.set_layout(layout));
        applied.into_iter().for_each(|applied| book.publish(applied));
        Ok(())
    }
}

/// A snapshot that needs no building.
pub struct Built(Option<Snapshot>);

impl RaftSnapshotBuilder<Types> for Built {
    type SnapshotData = Image;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.0.take().ok_or_else(|| io::Error::other("a snapshot was built twice"))
    }
}
