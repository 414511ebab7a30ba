//! The batch log, for a logged batch that spans groups. The batch is recorded in one of them, written, and its record
//! removed again.
//!
//! If the coordinator does not get that far, the leader of that group finds the record and replays the batch, but for
//! the tables that have been truncated since. A batch that was acknowledged has no record, so it is never replayed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use terrace_storage::store::{Consistency, Result, ShortfallKind, WriteKind, WriteOptions, read_error};
use terrace_storage::{Cell, ColumnId, Deletion, Mutation, PartitionBuilder, Span, TableId, Timestamp, Token};
use tokio::time::sleep;
use uuid::Uuid;

use super::group_writer::{GroupWriter, Parts, split_by_group};
use super::latch::{HeldLatches, LatchOwner, Leases};
use super::metadata::MetadataClient;
use super::router::Router;
use super::truncate::{truncated_at, truncation_latch};
use crate::engine_handle::EngineHandle;
use crate::ids::GroupId;
use crate::metrics::METRICS;
use crate::node_store::{BATCH_TABLE, RangeScanner};
use crate::replica::Replica;

/// A record is a partition with one cell, in one row.
const ROW: &[u8] = b"batch";
const MUTATION: ColumnId = ColumnId(0);

pub struct BatchLog {
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
    pub writer: Arc<GroupWriter>,
    pub engine: Arc<EngineHandle>,
}

impl BatchLog {
    /// The record goes to a group that this node leads, if the batch has one.
    pub(super) async fn write(&self, batch: &Mutation, parts: Parts, how: WriteOptions) -> Result<()> {
        let router = &*self.router;
        let group = parts.iter().map(|part| part.0).find(|&group| router.replicas.leads(group)).unwrap_or(parts[0].0);
        let (key, now, mut record) = (Uuid::new_v4(), router.store.now(), PartitionBuilder::new());
        record.row(ROW).cell(Cell::new(MUTATION, batch.encoded(), now, None));
        self.write_record(group, key.as_bytes(), &record).await?;
        self.writer.write_parts(parts, how, &mut Leases::new()).await?;
        let request = router.request(group, how.consistency, ShortfallKind::Write(how.kind)).in_doubt();
        self.remove_record(group, key.as_bytes(), now).await.map_err(|_| router.timeout_error(&request, 0))
    }

    async fn remove_record(&self, group: GroupId, key: &[u8], timestamp: Timestamp) -> Result<()> {
        let mut record = PartitionBuilder::new();
        record.delete(Deletion { timestamp, at: self.router.store.now().div_euclid(1_000_000) });
        self.write_record(group, key, &record).await
    }

    async fn write_record(&self, group: GroupId, key: &[u8], record: &PartitionBuilder) -> Result<()> {
        let mut mutation = Mutation::new();
        mutation.add(BATCH_TABLE, key, record);
        let request = self.router.request(group, Consistency::One, ShortfallKind::Write(WriteKind::BatchLog));
        self.writer.write_part(request, mutation.into(), WriteOptions::ENTRIES.schema, None).await
    }

    /// Keeps replaying, in the groups that this node leads, the batches whose coordinators have had time to give up.
    pub async fn run_replays(self: Arc<Self>) {
        let age = 2 * self.router.timeout;
        loop {
            sleep(age).await;
            for replica in self.router.replicas.all_owned().values().filter(|replica| replica.raft.is_leader()) {
                if let Err(error) = self.replay_overdue(replica, age).await {
                    tracing::warn!(%error, "a logged batch is not finished yet");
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
            let mut overdue = Vec::new();
            for update in records.updates().filter(|update| update.partition.deletion().is_none()) {
                let cells = update.partition.rows(Span::ALL).flat_map(|row| row.cells());
                let batches = cells
                    .filter(|cell| cell.timestamp < before)
                    .map(|cell| (Mutation::decode(cell.value), cell.timestamp));
                overdue.extend(batches.filter_map(|(batch, timestamp)| Some((update.key.to_vec(), batch?, timestamp))));
            }
            for (key, batch, logged_at) in overdue {
                let finish = async {
                    self.replay(&batch, logged_at).await?;
                    self.remove_record(replica.log.group, &key, logged_at).await
                };
                outcome = outcome.and(finish.await.inspect(|()| METRICS.replayed.increment(1)));
            }
        }
        outcome
    }

    async fn replay(self: &Arc<Self>, batch: &Mutation, logged_at: Timestamp) -> Result<()> {
        self.metadata.refresh_schema().await?;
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
        let how = WriteOptions { schema: self.engine.get()?.add_index_entries(&mut rest)?, ..WriteOptions::default() };
        self.writer.write_parts(split_by_group(&layout, rest.into()), how, &mut held.leases).await
    }
}

impl LatchOwner for BatchLog {
    fn router(&self) -> &Router {
        &self.router
    }
}
