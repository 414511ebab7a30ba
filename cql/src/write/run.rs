//! Runs one statement, or the statements of a batch, as one mutation.

use std::time::{Duration, Instant};

use terrace_storage::diagnostics::{Profile, Wait};
use terrace_storage::{Mutation, Token};

use super::Write;
use super::batch::Options;
use super::blind::{self, Commit};
use super::builder::{self, MutationBuilder, PartitionWrite, Statements, partitions};
use super::cas::{Conditions, applied_result};
use super::condition::Condition;
use super::current_rows::Stored;
use super::guardrails::check_mutation;
use crate::context::Context;
use crate::diagnostics::Sampler;
use crate::keys::HEAD_ROW;
use crate::latch_groups::GroupKey;
use crate::pacer::Pacer;
use crate::request::Outcome;
use crate::{Error, LatchGuard, Result, WriteOptions};

/// A latch that takes longer than this to get counts as contended.
const CONTENDED_AFTER: Duration = Duration::from_millis(1);

/// Runs a statement by itself.
pub(crate) async fn execute(write: &Write, cx: &Context<'_>) -> Result<Outcome> {
    run(&[(write, cx.values)], None, cx).await
}

/// Puts what a statement that reads nothing writes into `mutation`, which is empty.
#[inline]
pub(crate) fn encode(write: &Write, cx: &Context<'_>, mutation: &mut Mutation) -> Result<Commit> {
    blind::encode(&[(write, cx.values)], None, cx, mutation)
}

pub(super) async fn run(writes: Statements<'_>, batch: Option<Options>, cx: &Context<'_>) -> Result<Outcome> {
    if !writes.iter().any(|(write, _)| write.reads_first()) {
        let mut mutation = Mutation::new();
        let Commit { options, stamped } = blind::encode(writes, batch, cx, &mut mutation)?;
        return cx.services.commit(mutation, options, None, (stamped, cx.now_micros)).await.map(|()| Outcome::Void);
    }

    let options = builder::write_options(writes, batch, cx)?;
    for (write, _) in writes {
        cx.sees_masks(&write.table, write.condition.iter().flat_map(Condition::columns))?;
    }
    let documents = builder::read_documents(writes, cx)?;
    let members = documents.values();
    let statements = documents.bind(writes, &members, cx)?;
    let conditional = writes.iter().map(|(write, _)| write).find(|write| write.condition.is_some());
    let conditions = conditional.map(|write| Conditions::new(&write.table, &statements)).transpose()?;
    let parts = builder::by_partition(&statements);
    let _timer = conditional.map(|_| ConditionTimer(cx, Instant::now()));
    let attempt = Attempt { cx, writes, batch, options, conditions: conditions.as_ref(), parts: &parts };
    let mut may_join = partitions(&parts).count() == 1;
    loop {
        match Box::pin(attempt.read_and_write(may_join)).await {
            Err(Error::Outdated) => {}
            // Nothing was written. The cause may be another member of the group, or a write that has yet to commit.
            Err(Error::Invalid(_) | Error::FunctionFailure(_)) if may_join => may_join = false,
            outcome => return outcome,
        }
    }
}

/// Records the latency of a conditional write when it is dropped.
struct ConditionTimer<'a>(&'a Context<'a>, Instant);

impl Drop for ConditionTimer<'_> {
    fn drop(&mut self) {
        self.0.services.diagnostics.conditional_writes.record_time(self.1.elapsed(), 1);
    }
}

/// A request that reads before it writes. It can be tried again while it has written nothing.
struct Attempt<'a> {
    cx: &'a Context<'a>,
    writes: Statements<'a>,
    batch: Option<Options>,
    options: WriteOptions,
    conditions: Option<&'a Conditions<'a>>,
    parts: &'a [PartitionWrite<'a>],
}

impl<'a> Attempt<'a> {
    /// Takes the latches of the partitions that are read, if the statements name any. With `may_join` there is one, and
    /// its latch may be shared.
    async fn latch(&self, may_join: bool) -> Result<Option<Box<dyn LatchGuard>>> {
        let Self { cx, options, parts, .. } = *self;
        let latched = parts.iter().filter(|part| part.reads()).map(PartitionWrite::partition);
        let latched: Vec<_> = latched.map(|(table, key)| (table, Token::of(key))).collect();
        let Some(&(table, token)) = latched.first() else { return Ok(None) };
        let key = may_join.then(|| GroupKey::new(table, parts[0].key, token, options));
        let latch = async { cx.topology().latch(latched, cx.read_options(), options).await };
        let (wait, start) = (Profile::wait(Wait::Latch), Instant::now());
        let latches = match key {
            Some(key) => cx.services.latch_groups.enter(key, latch).await?,
            None => latch.await?,
        };
        drop(wait);
        if cx.services.diagnostics.samplers.is_on() && start.elapsed() > CONTENDED_AFTER {
            cx.services.diagnostics.samplers.note(table, parts[0].key, &[(Sampler::CasContentions, 1)]);
        }
        // The client has been told of the timeout. Going on would only make the writes queued behind this one late too.
        let limits = cx.services.limits.load();
        if cx.has_taken(limits.write_timeout) {
            return Err(limits.write_timed_out());
        }
        Ok(Some(latches))
    }

    async fn read_and_write(&self, may_join: bool) -> Result<Outcome> {
        let (&Self { cx, writes, batch, options, conditions, parts }, mut latches) =
            (self, self.latch(may_join).await?);
        let mut builder = MutationBuilder::new(cx, batch, conditions, parts);
        let (timestamp, mut pacer) = (builder.timestamp(parts, cx.store().now()), cx.pacer());
        let mut refusal = None;
        for partition in partitions(parts) {
            let Some(latches) = latches.as_deref().filter(|_| partition.iter().any(PartitionWrite::reads)) else {
                builder.add(partition, None, timestamp)?;
                continue;
            };
            let mut stored = self.read(partition, latches, &mut pacer).await?;
            if let Some(conditions) = conditions
                && !conditions.hold(&stored)?
            {
                refusal = Some(conditions.not_applied_result(batch.is_some(), &mut stored, cx).await?);
                break;
            }
            builder.add(partition, Some(&stored), timestamp)?;
        }
        if let Some(refusal) = refusal
            && let Some(latches) = latches.take()
        {
            return latches.confirm().await.map(|()| Outcome::Rows(refusal));
        }
        let (mutation, stamped) = builder.finish(parts)?;
        check_mutation(writes, &mutation, cx)?;
        cx.services.commit(mutation, options, latches, (stamped, cx.now_micros)).await?;
        Ok(match (conditions, parts.first()) {
            (Some(_), Some(part)) => Outcome::Rows(applied_result(part.statement.write, true)),
            _ => Outcome::Void,
        })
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
}
