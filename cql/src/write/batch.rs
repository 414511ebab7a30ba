//! Batches, as CQL text and as the protocol's message.
//!
//! Every kind is written atomically. The kind only decides, as in Cassandra, what a batch may hold and what it is
//! warned of.

use std::collections::HashSet;

use terrace_storage::{Mutation, Timestamp};

use super::Write;
use super::blind::{self, Commit};
use super::builder::Statements;
use super::run::run;
use super::using::Using;
use crate::context::Context;
use crate::request::Outcome;
use crate::schema::{Schema, Table};
use crate::syntax::ast::{self, BatchKind};
use crate::syntax::quote_name;
use crate::term::{ColumnSpec, Variables};
use crate::types::Type;
use crate::violations::Guardrail;
use crate::{Result, ensure};

/// The most tables that a warning names.
const MAX_NAMED_TABLES: usize = 20;

/// A prepared `BEGIN BATCH ... APPLY BATCH`.
#[derive(Debug)]
pub(crate) struct Batch {
    kind: BatchKind,
    using: Using,
    writes: Vec<Write>,
}

/// The options that apply to all statements of one execution of a batch.
#[derive(Clone, Copy)]
pub(super) struct Options {
    pub kind: BatchKind,
    pub timestamp: Option<Timestamp>,
}

impl Batch {
    /// Prepares `batch`, whose tables are in `keyspace` unless they name another.
    pub fn prepare(
        batch: &ast::Batch,
        schema: &Schema,
        keyspace: Option<&str>,
        variables: &mut Variables,
    ) -> Result<Batch> {
        let writes = batch.statements.iter().map(|statement| Write::prepare(statement, schema, keyspace, variables));
        let writes = writes.collect::<Result<Vec<_>>>()?;
        let owner = ColumnSpec { keyspace: "[batch]".into(), table: "[batch]".into(), name: "".into(), ty: Type::Blob };
        let using = Using::prepare(&batch.using, &owner, schema, variables)?;
        ensure!(!using.has_ttl(), "a batch cannot have a TTL; give one to each of its statements");
        if using.has_timestamp() {
            let has_counters = batch.kind == BatchKind::Counter || writes.iter().any(|write| write.table.is_counter());
            ensure!(!has_counters, "a batch of counters cannot have a TIMESTAMP");
            for write in &writes {
                ensure!(
                    write.condition.is_none(),
                    "a batch with IF gets its timestamp from the server; drop TIMESTAMP"
                );
                ensure!(
                    !write.using.has_timestamp(),
                    "give a TIMESTAMP to the batch or to its statements, not to both"
                );
            }
        }
        check_members(batch.kind, writes.iter())?;
        Ok(Batch { kind: batch.kind, using, writes })
    }

    /// Whether the batch is logged, unlogged or of counters.
    pub fn kind(&self) -> BatchKind {
        self.kind
    }

    /// The batch's statements.
    pub fn writes(&self) -> &[Write] {
        &self.writes
    }

    /// The last marker for each column of the partition key, if all its statements and markers are on one table.
    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        let table = &self.writes.first()?.table;
        if self.using.has_marker() || self.writes.iter().any(|write| write.table.id != table.id) {
            return None;
        }
        let plain = self.writes.iter().filter(|write| write.json.is_none());
        let last_marker =
            |position| plain.clone().filter_map(|it| it.restrictions.partition_markers().nth(position)?).max();
        (0..table.partition_key().len()).map(last_marker).collect()
    }

    /// Runs the batch with the request's values.
    pub async fn execute(&self, cx: &Context<'_>) -> Result<Outcome> {
        let writes: Vec<_> = self.writes.iter().map(|write| (write, cx.values)).collect();
        run(&writes, Some(Options { kind: self.kind, timestamp: self.using.timestamp(cx.env())? }), cx).await
    }

    /// For a batch that reads nothing: puts what it writes into `mutation`, which is empty.
    pub fn encode(&self, cx: &Context<'_>, mutation: &mut Mutation) -> Result<Commit> {
        let writes: Vec<_> = self.writes.iter().map(|write| (write, cx.values)).collect();
        blind::encode(
            &writes,
            Some(Options { kind: self.kind, timestamp: self.using.timestamp(cx.env())? }),
            cx,
            mutation,
        )
    }
}

/// Runs statements that each have their own values as a batch.
pub(crate) async fn execute_batch(kind: BatchKind, writes: Statements<'_>, cx: &Context<'_>) -> Result<Outcome> {
    check_members(kind, writes.iter().map(|(write, _)| *write))?;
    run(writes, Some(Options { kind, timestamp: None }), cx).await
}

/// Like [`Batch::encode`], for statements that each have their own values.
pub(crate) fn encode_batch(
    kind: BatchKind,
    writes: Statements<'_>,
    cx: &Context<'_>,
    mutation: &mut Mutation,
) -> Result<Commit> {
    check_members(kind, writes.iter().map(|(write, _)| *write))?;
    blind::encode(writes, Some(Options { kind, timestamp: None }), cx, mutation)
}

/// Refuses statements that cannot be in one batch of this kind.
fn check_members<'a>(kind: BatchKind, writes: impl Iterator<Item = &'a Write> + Clone) -> Result<()> {
    let any = |test: fn(&Write) -> bool| writes.clone().any(test);
    let (counters, others) = (any(|write| write.table.is_counter()), any(|write| !write.table.is_counter()));
    ensure!(!(others && (counters || kind == BatchKind::Counter)), "a batch of counters cannot hold other writes");
    ensure!(!(counters && kind == BatchKind::Logged), "a logged batch cannot hold counters; use BEGIN COUNTER BATCH");
    let is_one_table = writes.clone().zip(writes.clone().skip(1)).all(|(a, b)| a.table.id == b.table.id);
    ensure!(is_one_table || !any(|write| write.condition.is_some()), "a batch with IF must write to a single table");
    Ok(())
}

/// Warns of a batch over several partitions that is too large, or refuses it. `parts` are the table and the key of each
/// write, in order, and `size` is that of their edits, by `batch_size`.
///
/// Each message begins as Cassandra's does, and goes to the log too, because alerts match on those words.
pub(super) fn check_guardrails<'a>(
    kind: BatchKind,
    parts: impl ExactSizeIterator<Item = (&'a Table, &'a [u8])> + Clone,
    size: usize,
    cx: &Context<'_>,
) -> Result<()> {
    let limits = cx.services.guardrails.load();
    let tables = || parts.clone().map(|(table, _)| table);
    let without_grace = || tables().filter(|table| table.options.gc_grace_seconds == 0);
    if kind == BatchKind::Logged && without_grace().next().is_some() {
        let (noun, names) = list(without_grace());
        let message = format!("Executing a LOGGED BATCH on {noun} {names}, configured with a gc_grace_seconds of 0");
        cx.warn_of(Guardrail::BatchWithoutGrace, message);
    }

    // One key in several tables of a keyspace is one partition here: the same replicas hold it.
    let mut partitions = parts.clone().map(|(table, key)| (&table.keyspace, key));
    let first = partitions.next();
    if partitions.all(|other| Some(other) == first) {
        return Ok(());
    }
    let beyond = |limit: usize, setting: &str| {
        let (names, excess) = (list(tables()).1, size - limit);
        format!(
            "Batch for {names} is of size {size}, exceeding specified threshold of {limit} by {excess}. See {setting}"
        )
    };
    if size > limits.batch_fail_size {
        let message = beyond(limits.batch_fail_size, "limits.batch_fail_size");
        return Err(cx.refuse(Guardrail::BatchSize, format!("Batch too large: {message}")));
    } else if size > limits.batch_warn_size {
        cx.warn_of(Guardrail::BatchSize, beyond(limits.batch_warn_size, "limits.batch_warn_size"));
    }

    if kind != BatchKind::Logged && parts.len() > limits.unlogged_batch_warn_partitions {
        let count = parts.clone().map(|(_, key)| key).collect::<HashSet<_>>().len();
        if count > limits.unlogged_batch_warn_partitions {
            let (noun, names) = list(tables());
            let advice = "Separate concurrent writes spread better";
            let message =
                format!("Unlogged batch covering {count} partitions detected against {noun} {names}. {advice}");
            cx.warn_of(Guardrail::UnloggedBatch, message);
        }
    }
    Ok(())
}

/// `table` or `tables`, and the names in brackets. Repeats of one table are consecutive.
fn list<'a>(tables: impl Iterator<Item = &'a Table>) -> (&'static str, String) {
    let mut tables: Vec<_> = tables.collect();
    tables.dedup_by_key(|table| table.id);
    let name = |table: &&Table| format!("{}.{}", quote_name(&table.keyspace), quote_name(&table.name));
    let names: Vec<_> = tables.iter().take(MAX_NAMED_TABLES).map(name).collect();
    let rest = if tables.len() > names.len() { ", ..." } else { "" };
    (if tables.len() == 1 { "table" } else { "tables" }, format!("[{}{rest}]", names.join(", ")))
}
