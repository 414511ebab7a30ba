//! A logged batch that spans groups. It is recorded in one of them, written, and struck out again.
//!
//! If its coordinator does not get that far, the leader of that group finds the record and finishes the batch, but for
//! the tables that have been truncated since. A batch that was acknowledged has no record, so it is never made again.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use terrace_cql::{Consistency, Lack, Result, WriteKind, Writing, failed_read};
use terrace_storage::{Cell, ColumnId, Deletion, Mutation, PartitionBuilder, Span, TableId, Timestamp, Token};
use uuid::Uuid;

use super::router::GroupRequest;
use super::truncate::{truncated_at, truncation_latch};
use super::write::Leases;
use crate::Cluster;
use crate::ids::GroupId;
use crate::metrics::METRICS;
use crate::node_store::BATCH_TABLE;
use crate::replica::Replica;
use crate::scanner::RangeScanner;

/// A record is a partition with one cell, in one row.
const ROW: &[u8] = b"batch";
const MUTATION: ColumnId = ColumnId(0);

impl Cluster {
    pub(super) async fn write_logged(
        &self,
        whole: &Mutation,
        parts: Vec<(GroupId, Arc<Mutation>)>,
        how: Writing,
    ) -> Result<()> {
        let leads = |group: &GroupId| self.replicas.load().get(group).is_some_and(|replica| replica.term().is_some());
        let keeper = parts.iter().map(|part| part.0).find(leads).unwrap_or(parts[0].0);
        let (key, now, mut record) = (Uuid::new_v4(), self.store.now(), PartitionBuilder::new());
        record.row(ROW).cell(Cell::new(MUTATION, whole.encoded(), now, None));
        self.write_record(keeper, key.as_bytes(), &record).await?;
        self.write_parts(parts, how, &mut Leases::new()).await?;
        let errand = GroupRequest { is_in_doubt: true, ..self.errand(keeper, how.consistency, Lack::Write(how.kind)) };
        self.strike_out(keeper, key.as_bytes(), now).await.map_err(|_| self.give_up(&errand, 0))
    }

    async fn strike_out(&self, keeper: GroupId, key: &[u8], timestamp: Timestamp) -> Result<()> {
        let mut record = PartitionBuilder::new();
        record.delete(Deletion { timestamp, at: self.store.now().div_euclid(1_000_000) });
        self.write_record(keeper, key, &record).await
    }

    async fn write_record(&self, keeper: GroupId, key: &[u8], record: &PartitionBuilder) -> Result<()> {
        let mut mutation = Mutation::new();
        mutation.add(BATCH_TABLE, key, record);
        let errand = self.errand(keeper, Consistency::One, Lack::Write(WriteKind::BatchLog));
        self.write_part(errand, mutation.into(), Writing::ENTRIES.schema, None).await
    }

    /// Finishes the batches that a replica has had the record of for longer than `age`. One that fails holds up no other.
    pub(crate) async fn replay_batches(&self, replica: &Arc<Replica>, age: Duration) -> Result<()> {
        let (database, tree) = (&self.store.database, BATCH_TABLE.within(replica.log.namespace()));
        // A new leader may not yet have applied the removal of a record.
        if !database.has_table(tree) || replica.barrier().await.is_err() {
            return Ok(());
        }
        let (mut scanner, before) = (RangeScanner::all(database, tree), self.store.now() - age.as_micros() as i64);
        let mut outcome = Ok(());
        while let Some(records) = scanner.next().await.map_err(failed_read)? {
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
                    self.replay_batch(&batch, logged_at).await?;
                    self.strike_out(replica.log.group, &key, logged_at).await
                };
                outcome = outcome.and(finish.await.inspect(|()| METRICS.replayed.increment(1)));
            }
        }
        outcome
    }

    async fn replay_batch(&self, batch: &Mutation, logged_at: Timestamp) -> Result<()> {
        self.follow_latest_schema().await?;
        let layout = self.store.layout_full();
        let is_table = |id: TableId| layout.tables.get(&id).is_some_and(|table| !table.is_index);
        let updates = || batch.updates().filter(|update| is_table(update.table));
        let latches =
            updates().map(|it| truncation_latch(it.table, layout.slices, layout.slices.of(Token::of(it.key))));
        let latches = latches.collect::<BTreeSet<_>>().into_iter().collect();
        let mut held = self.take_latches(latches, Writing::default()).await?;

        self.catch_up_on_layout().await?;
        let (metadata, mut rest) = (self.store.database.metadata(), Mutation::new());
        updates().filter(|it| truncated_at(it.table, &metadata) < Some(logged_at)).for_each(|it| rest.add_update(it));
        let how = Writing { schema: self.engine()?.add_index_entries(&mut rest)?, ..Writing::default() };
        self.write_parts(layout.split(rest.into()), how, &mut held.leases).await
    }
}
