//! Batches, as CQL text and as the protocol's message.
//!
//! Every kind is written atomically. The kind only decides, as in Cassandra, what a batch may hold and what it is
//! warned of.

use std::collections::HashSet;

use terrace_storage::Timestamp;

use super::Write;
use super::run::{Visit, run};
use super::using::Using;
use crate::engine::{Context, Outcome};
use crate::schema::Schema;
use crate::syntax::ast::{self, BatchKind};
use crate::term::{ColumnSpec, Value, Variables};
use crate::types::Type;
use crate::{Result, ensure};

/// The sizes at which a batch over several partitions is warned of, and refused.
const WARNING_BYTES: usize = 5 << 10;
const MAX_BYTES: usize = 50 << 10;
/// The most partitions that an unlogged batch writes without a warning.
const WARNING_PARTITIONS: usize = 10;

/// A prepared `BEGIN BATCH ... APPLY BATCH`.
#[derive(Debug)]
pub(crate) struct Batch {
    kind: BatchKind,
    using: Using,
    writes: Vec<Write>,
}

/// What holds for all statements of one execution of a batch.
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

    /// Its statements.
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
}

/// Runs statements that each have their own values as a batch.
pub(crate) async fn execute_batch(
    kind: BatchKind,
    writes: &[(&Write, &[Value<'_>])],
    cx: &Context<'_>,
) -> Result<Outcome> {
    check_members(kind, writes.iter().map(|(write, _)| *write))?;
    run(writes, Some(Options { kind, timestamp: None }), cx).await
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

/// Warns of a batch that spreads wide, or refuses it. `size` is the weight of its edits.
pub(super) fn check_extent(kind: BatchKind, visits: &[Visit<'_>], size: usize, cx: &Context<'_>) -> Result<()> {
    let tables = || visits.iter().map(|visit| &visit.statement.write.table);
    if kind == BatchKind::Logged
        && let Some(table) = tables().find(|table| table.options.gc_grace_seconds == 0)
    {
        cx.warn(format!("A logged batch writes to {}.{}, whose gc_grace_seconds is 0", table.keyspace, table.name));
    }
    // One key in several tables of a keyspace is one partition here: the same replicas hold it.
    let partitions: HashSet<_> = tables().zip(visits).map(|(table, visit)| (&table.keyspace, visit.key)).collect();
    let count = partitions.len();
    if count > 1 {
        ensure!(
            size <= MAX_BYTES,
            "Batch too large: {size} bytes in {count} partitions; the limit is {MAX_BYTES} bytes"
        );
        if size > WARNING_BYTES {
            cx.warn(format!("Batch of {size} bytes in {count} partitions; keep such batches to {WARNING_BYTES} bytes"));
        }
    }
    if kind != BatchKind::Logged && count > WARNING_PARTITIONS {
        cx.warn(format!("Unlogged batch covering {count} partitions; separate concurrent writes spread better"));
    }
    Ok(())
}
