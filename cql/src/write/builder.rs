//! Binds the statements of a request, and puts their mutation together, partition by partition.

use smallvec::SmallVec;
use terrace_storage::{Expiry, Mutation, TableId, Timestamp};

use super::Write;
use super::batch::{self, Options};
use super::batch_size::batch_size;
use super::bound_statement::{Bound, check_size};
use super::cas::Conditions;
use super::current_rows::Stored;
use super::edits::{Edits, Stamp};
use super::json::Members;
use crate::context::Context;
use crate::syntax::ast::BatchKind;
use crate::term::{Env, Value};
use crate::{Result, WriteKind, WriteOptions, ensure};

/// The statements of a request, each with its values.
pub(crate) type Statements<'a> = &'a [(&'a Write, &'a [Value<'a>])];

/// Checks the request's consistency level, and says how its mutation is written.
#[inline]
pub(super) fn write_options(writes: Statements<'_>, batch: Option<Options>, cx: &Context<'_>) -> Result<WriteOptions> {
    super::consistency::check_level(writes, batch.is_some(), cx)?;
    let kind = match batch.map(|batch| batch.kind) {
        _ if writes.iter().any(|(write, _)| write.condition.is_some()) => WriteKind::Conditional,
        _ if writes.iter().any(|(write, _)| write.table.is_counter()) => WriteKind::Counter,
        Some(BatchKind::Logged) => WriteKind::Batch,
        Some(_) => WriteKind::UnloggedBatch,
        None => WriteKind::Simple,
    };
    Ok(WriteOptions { consistency: cx.options.consistency, kind, schema: 0 })
}

/// The timestamp that the client gives the whole request.
#[inline]
pub(super) fn client_timestamp(batch: Option<Options>, cx: &Context<'_>) -> Option<Timestamp> {
    batch.and_then(|batch| batch.timestamp).or(cx.options.timestamp)
}

/// For each statement, the document of its `INSERT JSON`, or an empty one.
pub(super) struct Documents {
    each: SmallVec<[Members; 1]>,
    bytes: usize,
}

pub(super) fn read_documents(writes: Statements<'_>, cx: &Context<'_>) -> Result<Documents> {
    let mut documents = Documents { each: SmallVec::new(), bytes: 0 };
    for (write, values) in writes {
        let read = write.json.as_ref().map(|json| json.read(&write.table, Env { values, now_micros: cx.now_micros }));
        let document = read.transpose()?.unwrap_or_default();
        documents.bytes += document.size;
        check_size(documents.bytes)?;
        documents.each.push(document);
    }
    Ok(documents)
}

impl Documents {
    /// The values in each document.
    pub fn values(&self) -> SmallVec<[Vec<Value<'_>>; 1]> {
        self.each.iter().map(Members::values).collect()
    }

    /// Binds each statement to its own values, and to those `members` of its document.
    pub fn bind<'a>(
        &self,
        writes: Statements<'a>,
        members: &'a [Vec<Value<'a>>],
        cx: &Context<'_>,
    ) -> Result<Vec<Bound<'a>>> {
        let (mut statements, mut bytes) = (Vec::with_capacity(writes.len()), self.bytes);
        for ((write, values), members) in writes.iter().zip(members) {
            let statement = statements.push_mut(Bound::new(write, Env { values, now_micros: cx.now_micros }, members)?);
            bytes += statement.key_bytes();
            check_size(bytes)?;
            if (write.restrictions.has_partition_in() || write.restrictions.has_clustering_in())
                && cx.services.guardrails.load().in_select_cartesian_product.is_set()
            {
                cx.check_in_lists(write.restrictions.in_combinations(statement.env)?)?;
            }
        }
        Ok(statements)
    }
}

/// One statement in one of its partitions.
pub(super) struct PartitionWrite<'a> {
    pub statement: &'a Bound<'a>,
    pub key: &'a [u8],
}

impl<'a> PartitionWrite<'a> {
    pub fn partition(&self) -> (TableId, &'a [u8]) {
        (self.statement.write.table.id, self.key)
    }

    pub fn reads(&self) -> bool {
        self.statement.write.reads_first()
    }
}

/// What the statements do to each partition, in the order of the partitions. The statements on one stay in their order.
pub(super) fn by_partition<'a>(statements: &'a [Bound<'a>]) -> SmallVec<[PartitionWrite<'a>; 1]> {
    let mut parts = SmallVec::with_capacity(statements.len());
    for statement in statements.iter().filter(|statement| !statement.is_void()) {
        parts.extend(statement.partitions.iter().map(|key| PartitionWrite { statement, key }));
    }
    parts.sort_by_key(PartitionWrite::partition);
    parts
}

pub(super) fn partitions<'v, 'a>(parts: &'v [PartitionWrite<'a>]) -> impl Iterator<Item = &'v [PartitionWrite<'a>]> {
    parts.chunk_by(|a, b| a.partition() == b.partition())
}

/// The mutation so far.
pub(super) struct MutationBuilder<'a> {
    cx: &'a Context<'a>,
    batch: Option<Options>,
    conditions: Option<&'a Conditions<'a>>,
    mutation: Mutation,
    size: usize,
    /// What counts towards the limit on a batch, if it is one over several partitions.
    batch_size: Option<usize>,
    /// The latest timestamp that the server has chosen, which the answer must wait out.
    stamped: Option<Timestamp>,
}

impl<'a> MutationBuilder<'a> {
    pub fn new(
        cx: &'a Context<'a>,
        batch: Option<Options>,
        conditions: Option<&'a Conditions<'a>>,
        parts: &[PartitionWrite<'_>],
    ) -> Self {
        let is_spread = parts.first().map(PartitionWrite::partition) != parts.last().map(PartitionWrite::partition);
        let batch_size = (batch.is_some() && is_spread).then_some(0);
        Self { cx, batch, conditions, mutation: Mutation::new(), size: 0, batch_size, stamped: None }
    }

    /// A condition ignores the client's timestamp, as in Cassandra.
    fn client_timestamp(&self) -> Option<Timestamp> {
        client_timestamp(self.batch, self.cx).filter(|_| self.conditions.is_none())
    }

    /// The timestamp of the statements that have none of their own.
    pub fn timestamp(&self, parts: &[PartitionWrite<'_>], now: Timestamp) -> Timestamp {
        let choose = || self.cx.services.timestamps.choose(parts.iter().map(PartitionWrite::partition), now);
        self.client_timestamp().unwrap_or_else(choose)
    }

    /// Adds the statements on one partition, which has been read if they need that.
    pub fn add(
        &mut self,
        partition: &[PartitionWrite<'_>],
        stored: Option<&Stored<'_>>,
        timestamp: Timestamp,
    ) -> Result<()> {
        let (cells, bytes) = partition[0].statement.size_hint();
        let mut edits = Edits::with_capacity(cells, bytes);
        let (now_seconds, now_micros) = (self.cx.now_seconds, self.cx.now_micros);
        let (timestamps, is_clients) = (&self.cx.services.timestamps, self.client_timestamp().is_some());
        // What was read must be replaced, whatever the clocks say. Only a list edit keeps a client's timestamp.
        let replaced = stored.filter(|stored| !is_clients || stored.table.is_counter());
        // A range is deleted with one timestamp, and what the batch writes into it must be later still.
        let deletes_range = || partition.iter().any(|part| part.statement.deletes_range());
        let timestamp = match replaced.filter(|_| deletes_range()) {
            Some(stored) => edits.raise(timestamp, stored.newest),
            None => timestamp,
        };
        for part @ PartitionWrite { statement, .. } in partition {
            let own = statement.timestamp.filter(|_| self.conditions.is_none());
            match own.or(self.client_timestamp()) {
                Some(given) => timestamps.observe(part.partition(), given, now_micros),
                None => self.stamped = self.stamped.max(Some(timestamp)),
            }
            let (timestamp, must_win) = (own.unwrap_or(timestamp), own.is_none() && replaced.is_some());
            ensure!(timestamp != Timestamp::MIN, "a timestamp must be greater than {timestamp}");
            // As in Cassandra, a conditional batch can delete a partition or a range and fill it again.
            let range_timestamp = timestamp - i64::from(self.conditions.is_some());
            let expiry = Expiry::after(statement.ttl.clone()?, now_seconds);
            let stamp = Stamp { timestamp, range_timestamp, must_win, expiry, now_seconds, now_micros };
            statement.apply(stamp, stored, &mut edits)?;
            check_size(self.size + edits.size)?;
        }
        self.size += edits.size;
        let (table, key) = partition[0].partition();
        for &raised in &edits.raised {
            if timestamps.observe_raised((table, key), raised, self.cx.store().now()) {
                self.stamped = self.stamped.max(Some(raised));
            }
        }
        let edits = edits.finish();
        if let Some(total) = &mut self.batch_size {
            *total += batch_size(&partition[0].statement.write.table, edits.build().view())?;
        }
        self.mutation.add(table, key, edits);
        Ok(())
    }

    /// Checks the guardrails of a batch. Returns the mutation, and the latest timestamp that the server has chosen.
    pub fn finish(self, parts: &[PartitionWrite<'_>]) -> Result<(Mutation, Option<Timestamp>)> {
        if let Some(batch) = self.batch.filter(|_| self.conditions.is_none()) {
            let parts = parts.iter().map(|part| (&*part.statement.write.table, part.key));
            batch::check_guardrails(batch.kind, parts, self.batch_size.unwrap_or(0), self.cx)?;
        }
        Ok((self.mutation, self.stamped))
    }
}
