//! A logged batch that spans groups. It is recorded in one of them, written, and struck out again.
//!
//! If its coordinator does not get that far, the leader of that group finds the record and finishes the batch.

use std::sync::Arc;
use std::time::Duration;

use terrace_cql::{Consistency, Lack, Result, WriteKind, Writing, failed_read};
use terrace_storage::{Cell, ColumnId, Deletion, Mutation, PartitionBuilder, Span, Timestamp};
use uuid::Uuid;

use super::write::Leases;
use crate::Cluster;
use crate::depot::BATCHES;
use crate::ids::GroupId;
use crate::metrics::METRICS;
use crate::replica::Replica;
use crate::sweep::Sweep;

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
        let (key, now, mut record) = (Uuid::new_v4(), self.depot.now(), PartitionBuilder::new());
        record.row(ROW).cell(Cell::new(MUTATION, whole.encoded(), now, None));
        self.write_record(keeper, key.as_bytes(), &record).await?;
        self.write_parts(parts, how, &mut Leases::new()).await?;
        // It is waited for, so that a TRUNCATE which follows is not undone. If it fails, the batch is only made again.
        let _ = self.strike_out(keeper, key.as_bytes(), now).await;
        Ok(())
    }

    async fn strike_out(&self, keeper: GroupId, key: &[u8], timestamp: Timestamp) -> Result<()> {
        let mut record = PartitionBuilder::new();
        record.delete(Deletion { timestamp, at: self.depot.now().div_euclid(1_000_000) });
        self.write_record(keeper, key, &record).await
    }

    async fn write_record(&self, keeper: GroupId, key: &[u8], record: &PartitionBuilder) -> Result<()> {
        let mut mutation = Mutation::new();
        mutation.add(BATCHES, key, record);
        let errand = self.errand(keeper, Consistency::One, Lack::Write(WriteKind::BatchLog));
        self.write_part(errand, mutation.into(), Writing::ENTRIES.schema, None).await
    }

    /// Finishes the batches that a replica has had the record of for longer than `age`.
    pub(crate) async fn replay_batches(&self, replica: &Replica, age: Duration) -> Result<()> {
        let (database, tree) = (&self.depot.database, BATCHES.within(replica.book.area()));
        let (mut sweep, before) = (Sweep::all(database, tree), self.depot.now() - age.as_micros() as i64);
        while database.has_table(tree)
            && let Some(records) = sweep.next().await.map_err(failed_read)?
        {
            let mut overdue = Vec::new();
            for update in records.updates().filter(|update| update.partition.deletion().is_none()) {
                let cells = update.partition.rows(Span::ALL).flat_map(|row| row.cells());
                let batches = cells
                    .filter(|cell| cell.timestamp < before)
                    .map(|cell| (Mutation::decode(cell.value), cell.timestamp));
                overdue.extend(batches.filter_map(|(batch, timestamp)| Some((update.key.to_vec(), batch?, timestamp))));
            }
            for (key, mut batch, timestamp) in overdue {
                self.follow_latest_schema().await?;
                let how = Writing { schema: self.engine()?.add_index_entries(&mut batch)?, ..Writing::default() };
                let parts = self.depot.layout().split(batch.into());
                self.write_parts(parts, how, &mut Leases::new()).await?;
                self.strike_out(replica.book.group, &key, timestamp).await?;
                METRICS.replayed.increment(1);
            }
        }
        Ok(())
    }
}
