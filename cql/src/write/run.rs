//! Runs one statement, or the statements of a batch, as one mutation.

use smallvec::SmallVec;
use terrace_storage::{Expiry, Mutation, TableId, Timestamp, Token};

use super::Write;
use super::batch::{self, Options};
use super::batch_size::batch_size;
use super::bound_statement::{Bound, check_size};
use super::cas::{Conditions, applied_result};
use super::current_rows::Stored;
use super::edits::{Edits, Stamp};
use super::json::Members;
use crate::context::Context;
use crate::keys::HEAD_ROW;
use crate::latch_groups::GroupKey;
use crate::pacer::Pacer;
use crate::request::Outcome;
use crate::syntax::ast::BatchKind;
use crate::term::{Env, Value};
use crate::timestamps::commit_wait;
use crate::{Error, LatchGuard, Result, WriteKind, WriteOptions, ensure};

/// Runs a statement by itself.
pub(crate) async fn execute(write: &Write, cx: &Context<'_>) -> Result<Outcome> {
    run(&[(write, cx.values)], None, cx).await
}

/// One statement in one of its partitions.
pub(super) struct PartitionWrite<'a> {
    pub statement: &'a Bound<'a>,
    pub key: &'a [u8],
}

impl<'a> PartitionWrite<'a> {
    fn partition(&self) -> (TableId, &'a [u8]) {
        (self.statement.write.table.id, self.key)
    }

    fn reads(&self) -> bool {
        self.statement.write.reads_first()
    }
}

pub(super) async fn run(
    writes: &[(&Write, &[Value<'_>])],
    batch: Option<Options>,
    cx: &Context<'_>,
) -> Result<Outcome> {
    let conditional = writes.iter().map(|(write, _)| write).find(|write| write.condition.is_some());
    let is_counter = writes.iter().any(|(write, _)| write.table.is_counter());
    super::consistency::check_level(writes, batch.is_some(), cx)?;
    let kind = match batch.map(|batch| batch.kind) {
        _ if conditional.is_some() => WriteKind::Conditional,
        _ if is_counter => WriteKind::Counter,
        Some(BatchKind::Logged) => WriteKind::Batch,
        Some(_) => WriteKind::UnloggedBatch,
        None => WriteKind::Simple,
    };
    let options = WriteOptions { consistency: cx.options.consistency, kind, schema: 0 };
    let env = |values| Env { values, now_micros: cx.now_micros };

    let (mut documents, mut bytes) = (SmallVec::<[Members; 1]>::new(), 0);
    for (write, values) in writes {
        let read = write.json.as_ref().map(|json| json.read(&write.table, env(values)));
        let document = read.transpose()?.unwrap_or_default();
        bytes += document.size;
        check_size(bytes)?;
        documents.push(document);
    }
    let members: SmallVec<[_; 1]> = documents.iter().map(Members::values).collect();
    let mut statements = Vec::with_capacity(writes.len());
    for ((write, values), members) in writes.iter().zip(&members) {
        let statement = statements.push_mut(Bound::new(write, env(values), members)?);
        bytes += statement.key_bytes();
        check_size(bytes)?;
    }
    let conditions = conditional.map(|write| Conditions::new(&write.table, &statements)).transpose()?;

    // The sort is stable, so the statements on a partition stay in their order.
    let mut parts = SmallVec::<[_; 1]>::with_capacity(statements.len());
    for statement in statements.iter().filter(|statement| !statement.is_void()) {
        parts.extend(statement.partitions.iter().map(|key| PartitionWrite { statement, key }));
    }
    parts.sort_by_key(PartitionWrite::partition);

    let batch_size = (batch.is_some()
        && parts.first().map(PartitionWrite::partition) != parts.last().map(PartitionWrite::partition))
    .then_some(0);
    let (conditions, stamped) = (conditions.as_ref(), None);
    let builder =
        || Builder { cx, batch, options, conditions, mutation: Mutation::new(), size: 0, batch_size, stamped };
    let mut may_join = partitions(&parts).count() == 1;
    while parts.iter().any(PartitionWrite::reads) {
        match Box::pin(builder().read_and_write(&parts, may_join)).await {
            Err(Error::Outdated) => {}
            // Nothing was written. The cause may be another member of the group, or a write that has yet to commit.
            Err(Error::Invalid(_) | Error::FunctionFailure(_)) if may_join => may_join = false,
            outcome => return outcome,
        }
    }
    let mut builder = builder();
    let timestamp = builder.timestamp(&parts, cx.now_micros);
    partitions(&parts).try_for_each(|partition| builder.add(partition, None, timestamp))?;
    builder.write(&parts, None).await
}

fn partitions<'v, 'a>(parts: &'v [PartitionWrite<'a>]) -> impl Iterator<Item = &'v [PartitionWrite<'a>]> {
    parts.chunk_by(|a, b| a.partition() == b.partition())
}

/// Puts a request's mutation together, partition by partition.
struct Builder<'a> {
    cx: &'a Context<'a>,
    batch: Option<Options>,
    options: WriteOptions,
    conditions: Option<&'a Conditions<'a>>,
    mutation: Mutation,
    size: usize,
    /// What counts towards the limit on a batch, if it is one over several partitions.
    batch_size: Option<usize>,
    /// The latest timestamp that the server has chosen, which the answer must wait out.
    stamped: Option<Timestamp>,
}

impl<'a> Builder<'a> {
    /// The timestamp that the client gives the whole request. A condition ignores it, as in Cassandra.
    fn client_timestamp(&self) -> Option<Timestamp> {
        let given = self.batch.and_then(|batch| batch.timestamp).or(self.cx.options.timestamp);
        given.filter(|_| self.conditions.is_none())
    }

    /// The timestamp of the statements that have none of their own.
    fn timestamp(&self, parts: &[PartitionWrite<'_>], now: Timestamp) -> Timestamp {
        let choose = || self.cx.services.timestamps.choose(parts.iter().map(PartitionWrite::partition), now);
        self.client_timestamp().unwrap_or_else(choose)
    }

    /// Takes the latches of the partitions that are read. With `may_join` there is one, and its latch may be shared.
    async fn latch(&self, parts: &[PartitionWrite<'_>], may_join: bool) -> Result<Box<dyn LatchGuard>> {
        let (cx, options) = (self.cx, self.options);
        let latched = parts.iter().filter(|part| part.reads()).map(PartitionWrite::partition);
        let latched: Vec<_> = latched.map(|(table, key)| (table, Token::of(key))).collect();
        let key = may_join.then(|| GroupKey::new(latched[0].0, parts[0].key, latched[0].1, options));
        let latch = async { cx.topology().latch(latched, cx.read_options(), options).await };
        let latches = match key {
            Some(key) => cx.services.latch_groups.enter(key, latch).await?,
            None => latch.await?,
        };
        // The client has been told of the timeout. Going on would only make the writes queued behind this one late too.
        if cx.has_taken(cx.services.limits.write_timeout) {
            return Err(cx.services.limits.write_timed_out());
        }
        Ok(latches)
    }

    async fn read_and_write(mut self, parts: &[PartitionWrite<'_>], may_join: bool) -> Result<Outcome> {
        let (cx, latches) = (self.cx, self.latch(parts, may_join).await?);
        let (timestamp, mut pacer) = (self.timestamp(parts, cx.store().now()), cx.pacer());
        for partition in partitions(parts) {
            if !partition.iter().any(PartitionWrite::reads) {
                self.add(partition, None, timestamp)?;
                continue;
            }
            let mut stored = self.read(partition, &*latches, &mut pacer).await?;
            if let Some(conditions) = self.conditions
                && !conditions.hold(&stored)?
            {
                let result = conditions.not_applied_result(self.batch.is_some(), &mut stored, cx).await?;
                drop(stored);
                return latches.confirm().await.map(|()| Outcome::Rows(result));
            }
            self.add(partition, Some(&stored), timestamp)?;
        }
        self.write(parts, Some(latches)).await
    }

    /// Reads the rows that these statements need of their partition; under a condition, all that they name.
    async fn read<'v>(
        &self,
        partition: &[PartitionWrite<'v>],
        latches: &'v dyn LatchGuard,
        pacer: &mut Pacer<'_>,
    ) -> Result<Stored<'v>>
    where
        'a: 'v,
    {
        let write = partition[0].statement.write;
        let mut stored =
            Stored::new(write, partition[0].key, latches, &self.cx.services.result_budget, self.cx.now_seconds);
        if !write.table.static_columns().is_empty() {
            stored.load(HEAD_ROW, pacer).await?;
        }
        for part in partition {
            let rows = if part.reads() || self.conditions.is_some() { &part.statement.rows[..] } else { &[] };
            for row in rows {
                stored.load(row.bytes(), pacer).await?;
            }
        }
        Ok(stored)
    }

    fn add(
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

    async fn write(self, parts: &[PartitionWrite<'_>], latches: Option<Box<dyn LatchGuard>>) -> Result<Outcome> {
        if let Some(batch) = self.batch.filter(|_| self.conditions.is_none()) {
            batch::check_guardrails(batch.kind, parts, self.batch_size.unwrap_or(0), self.cx)?;
        }
        match latches {
            _ if !self.mutation.is_empty() => self.cx.apply(self.mutation, self.options, latches).await?,
            Some(latches) => latches.confirm().await?,
            None => {}
        }
        if let Some(timestamp) = self.stamped {
            commit_wait(self.cx.store(), timestamp, self.cx.now_micros).await;
        }
        Ok(match (self.conditions, parts.first()) {
            (Some(_), Some(part)) => Outcome::Rows(applied_result(part.statement.write, true)),
            _ => Outcome::Void,
        })
    }
}
