//! The batch log, for a logged batch that spans groups. The batch is recorded in one of them, written, and its record
//! removed again.
//!
//! If the coordinator does not get that far, the leader of that group finds the record and replays the batch, but for
//! the tables that have been truncated since. A batch that was acknowledged has no record, so it is never replayed.
//!
//! The same search finds the view updates that a leader has recorded and no coordinator has delivered.

use std::collections::{BTreeMap, BTreeSet};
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
use crate::node_store::{RangeScanner, RecordId, RecordKind};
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
        let id = RecordId::create(
            router.store.batch_table(group),
            (RecordKind::Batch, batch),
            router.store.now(),
            &mut record,
        );
        self.writer.write_record(group, record).await?;
        self.writer.write_parts(parts, how, &mut Leases::default()).await?;
        let request = router.request(group, how.consistency, ShortfallKind::Write(how.kind)).in_doubt();
        let removed = self.writer.write_record(group, id.removal(router.store.now())).await;
        removed.map_err(|_| router.timeout_error(&request, 0))
    }

    /// Keeps replaying the batches whose coordinators have had time to give up, in the groups that this node leads or would
    /// lead if they were awake.
    pub async fn run_replays(self: Arc<Self>) {
        let (age, store) = (2 * self.router.timeout, &self.router.store);
        // How far each log had been applied when its table was last found empty.
        let mut empty_at = BTreeMap::new();
        loop {
            sleep(age).await;
            let replicas = self.router.replicas.all_owned();
            empty_at.retain(|id, _| replicas.contains_key(id));
            for (&id, replica) in replicas.iter() {
                let (tree, applied) =
                    (store.batch_table(id).0.within(replica.log.namespace()), replica.log.first_unapplied());
                if !store.database.has_table(tree) || empty_at.get(&id) == Some(&applied) || !replica.is_in_charge() {
                    continue;
                }
                match self.replay_overdue(replica, tree, age).await {
                    Ok(true) => drop(empty_at.insert(id, applied)),
                    Ok(false) => {}
                    Err(error) => {
                        tracing::warn!(%error, "a logged batch, or the update of a view, is not finished yet")
                    }
                }
            }
        }
    }

    /// Replays the batches whose records in a replica are older than `age`, and returns whether it has no records at all. A
    /// batch that fails holds up no other.
    async fn replay_overdue(self: &Arc<Self>, replica: &Replica, tree: TableId, age: Duration) -> Result<bool> {
        let store = &self.router.store;
        // A new leader may not yet have applied the removal of a record.
        if replica.read_index.wait().await.is_err() {
            return Ok(false);
        }
        let (mut scanner, before) = (RangeScanner::all(&store.database, tree), store.now() - age.as_micros() as i64);
        let (mut outcome, mut is_empty) = (Ok(()), true);
        let failed = |error| {
            store.database.note_read_failure(tree, &error);
            read_error(error)
        };
        while let Some(records) = scanner.next().await.map_err(failed)? {
            let mut records: Vec<_> = records.updates().filter_map(RecordId::read).collect();
            is_empty &= records.is_empty();
            records.retain(|(id, ..)| id.written_at < before);
            let finish = |(id, kind, work)| self.finish(replica.log.group, id, kind, work);
            let mut outcomes =
                stream::iter(records.into_iter().map(finish).collect::<Vec<_>>()).buffer_unordered(MAX_IN_FLIGHT);
            while let Some(finished) = outcomes.next().await {
                outcome = outcome.and(finished);
            }
        }
        outcome.map(|()| is_empty)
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
        let latches = updates().map(|it| truncation_latch(&layout, it.table, Token::of(it.key)));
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
