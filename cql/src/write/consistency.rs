//! The consistency levels that a write may have, and the kind of write that its timeout names. Both are Cassandra's.

use super::bound_statement::Bound;
use super::{Write, json::Members};
use crate::Consistency;
use crate::context::Context;
use crate::syntax::ast::BatchKind;
use crate::term::{Env, Value};
use crate::{Result, WriteKind, ensure};

/// Refuses a level that does not suit these statements.
///
/// A batch without a condition takes any level, unless it has to read a list.
#[inline]
pub(super) fn check_level(writes: &[(&Write, &[Value<'_>])], is_batch: bool, cx: &Context<'_>) -> Result<()> {
    let (level, writes) = (cx.options.consistency, || writes.iter().map(|(write, _)| write));
    let conditional = writes().find(|write| write.condition.is_some());
    if !is_batch || conditional.is_some() {
        cx.options.check_write(writes().any(|write| write.table.is_counter()), conditional.is_some())?;
    }
    match (level, conditional) {
        (Consistency::Any, None) => ensure!(
            !writes().any(|write| write.reads && !write.table.is_counter()),
            "this edit of a list has to read it, which consistency ANY cannot do; use ONE or above"
        ),
        (Consistency::EachQuorum, Some(write)) => {
            let schema = cx.schema();
            let class = schema.keyspace(&write.table.keyspace)?.replication.get("class");
            ensure!(
                class.is_some_and(|class| class.ends_with("NetworkTopologyStrategy")),
                "a conditional write at EACH_QUORUM needs a keyspace with NetworkTopologyStrategy; use QUORUM"
            );
        }
        _ => {}
    }
    Ok(())
}

/// The write type that Cassandra reports. It depends on the partitions that are written, not on how the statements were
/// sent.
pub(crate) fn kind_of(
    writes: &[(&Write, &[Value<'_>])],
    batch: Option<BatchKind>,
    now_micros: i64,
) -> Result<WriteKind> {
    if writes.iter().any(|(write, _)| write.condition.is_some()) {
        return Ok(WriteKind::Conditional);
    } else if writes.iter().any(|(write, _)| write.table.is_counter()) {
        return Ok(WriteKind::Counter);
    }
    let mut first = None;
    for (write, values) in writes {
        let env = Env { values, now_micros };
        let document: Option<Members> = write.json.as_ref().map(|json| json.read(&write.table, env)).transpose()?;
        let members = document.as_ref().map(Members::values).unwrap_or_default();
        let statement = Bound::new(write, env, &members)?;
        for key in statement.partitions.iter().filter(|_| !statement.is_void()) {
            // One key in several tables of a keyspace is one partition.
            let (keyspace, first_key) = first.get_or_insert_with(|| (&write.table.keyspace, key.to_vec()));
            if **keyspace != write.table.keyspace || first_key[..] != key[..] {
                return Ok(if batch == Some(BatchKind::Logged) { WriteKind::Batch } else { WriteKind::UnloggedBatch });
            }
        }
    }
    Ok(WriteKind::Simple)
}
