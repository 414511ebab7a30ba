//! The batch log, for a logged batch that spans groups. The batch is recorded in one of them, written, and its record
//! removed again.
//!
//! If the coordinator does not get that far, the leader of that group finds the record and replays the batch, but for
//! the tables that have been truncated since. A batch that was acknowledged has no record, so it is never replayed.
//!
//! The same search finds the view updates that a leader has recorded and no coordinator has delivered.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use terrace_storage::store::{Consistency, Result, ShortfallKind, WriteOptions, read_error};
use terrace_storage::{Mutation, TableId, Timestamp, Token};
use tokio::time::sleep;

use super::group_writer::{GroupWriter, Parts, split_by_group};
use super::latch::{HeldLatches, LatchOwner, Leases};
use super::metadata::MetadataClient;
use super::router::Router;
use super::truncate::{truncated_at, truncation_latch};
use crate::ids::GroupId;
use crate::message::ViewUpdates;
use crate::metrics::METRICS;
use crate::node_store::{BATCH_TABLE, RangeScanner, RecordId, RecordKind};
use crate::replica::Replica;

/// How many records of one group are replayed at once.
const MAX_IN_FLIGHT: usize = 32;

pub struct BatchLog {
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
    pub writer: Arc<GroupWriter>,
}

impl BatchLog {
    /// The record goes to a group that this node leads, if the batch has one.
    pub(super) async fn write(&self, batch: &Mutation, parts: Parts, how: WriteOptions) -> Result<()> {
        let router = &*self.router;
        let group = parts.iter().map(|part| part.0).find(|&group| router.replicas.leads(group)).unwrap_or(parts[0].0);
        let mut record = Mutation::new();
        let id = RecordId::create(RecordKind::Batch, batch, router.store.now(), &mut record);
        self.writer.write_record(group, record).await?;
        self.writer.write_parts(parts, how, &mut Leases::new()).await?;
        let request = router.request(group, how.consistency, ShortfallKind::Write(how.kind)).in_doubt();
        let removed = self.writer.write_record(group, id.removal(router.store.now())).await;
        removed.map_err(|_| router.timeout_error(&request, 0))
    }

    /// Keeps replaying, in the groups that this node leads, the batches whose coordinators have had time to give up.
    pub async fn run_replays(self: Arc<Self>) {
        let age = 2 * self.router.timeout;
        loop {
            sleep(age).await;
            for replica in self.router.replicas.all_owned().values().filter(|replica| replica.raft.is_leader()) {
                if let Err(error) = self.replay_overdue(replica, age).await {
                    tracing::warn!(%error, "a logged batch, or the update of a view, is not finished yet");
                }
            }
        }
    }

    /// Replays the batches whose records in a replica are older than `age`. A batch that fails holds up no other.
    async fn replay_overdue(self: &Arc<Self>, replica: &Replica, age: Duration) -> Result<()> {
        let (store, tree) = (&self.router.store, BATCH_TABLE.within(replica.log.namespace()));
        // A new leader may not yet have applied the removal of a record.
        if !store.database.has_table(tree) || replica.read_index.wait().await.is_err() {
            return Ok(());
        }
        let (mut scanner, before) = (RangeScanner::all(&store.database, tree), store.now() - age.as_micros() as i64);
        let mut outcome = Ok(());
        while let Some(records) = scanner.next().await.map_err(read_error)? {
            let records = records.updates().filter_map(RecordId::read).filter(|(id, ..)| id.written_at < before);
            let finish = |(id, kind, work)| self.finish(replica.log.group, id, kind, work);
            let mut outcomes = stream::iter(records.map(finish).collect::<Vec<_>>()).buffer_unordered(MAX_IN_FLIGHT);
            while let Some(finished) = outcomes.next().await {
                outcome = outcome.and(finished);
            }
        }
        outcome
    }

    async fn finish(
        self: &Arc<Self>,
        group: GroupId,
        record: RecordId,
        kind: RecordKind,
        work: Mutation,
    ) -> Result<()> {
        if kind == RecordKind::ViewUpdates {
            self.writer.deliver(group, ViewUpdates { record, mutation: work.into() }, Consistency::One).await?;
            METRICS.view_updates_replayed.increment(1);
        } else {
            self.replay(&work, record.written_at).await?;
            self.writer.write_record(group, record.removal(self.router.store.now())).await?;
            METRICS.replayed.increment(1);
        }
        Ok(())
    }

    async fn replay(self: &Arc<Self>, batch: &Mutation, logged_at: Timestamp) -> Result<()> {
        self.metadata.catch_up().await?;
        let layout = self.router.store.layout_owned();
        let is_table = |id: TableId| layout.tables.get(&id).is_some_and(|table| !table.is_index);
        let updates = || batch.updates().filter(|update| is_table(update.table));
        let latches =
            updates().map(|it| truncation_latch(it.table, layout.slices, layout.slices.of(Token::of(it.key))));
        let latches = latches.collect::<BTreeSet<_>>().into_iter().collect();
        let mut held = HeldLatches::acquire(self, latches, WriteOptions::default()).await?;

        self.metadata.catch_up().await?;
        let (database, mut rest) = (&self.router.store.database, Mutation::new());
        updates().filter(|it| truncated_at(it.table, database) < Some(logged_at)).for_each(|it| rest.add_update(it));
        self.writer.write_parts(split_by_group(&layout, rest.into()), WriteOptions::default(), &mut held.leases).await
    }
}

impl LatchOwner for BatchLog {
    fn router(&self) -> &Router {
        &self.router
    }
}
