//! Encodes the statements of a request that reads nothing. That takes no waiting, so the caller can gather the
//! mutations of many requests before it commits them.

use smallvec::SmallVec;
use terrace_storage::{Mutation, Timestamp};

use super::batch::{self, Options};
use super::batch_size::batch_size;
use super::bound_statement::check_size;
use super::builder::{self, MutationBuilder, Statements, partitions};
use super::guardrails::check_mutation;
use super::row_write::BoundRow;
use crate::context::Context;
use crate::term::Env;
use crate::{Result, WriteOptions};

/// How a mutation is to be committed.
#[derive(Clone, Copy)]
pub(crate) struct Commit {
    pub options: WriteOptions,
    /// The latest timestamp that the server has chosen, which the answer must wait out.
    pub stamped: Option<Timestamp>,
}

/// Puts what the statements write into `mutation`, which is empty.
#[inline]
pub(super) fn encode(
    writes: Statements<'_>,
    batch: Option<Options>,
    cx: &Context<'_>,
    mutation: &mut Mutation,
) -> Result<Commit> {
    let options = builder::write_options(writes, batch, cx)?;
    if let Some(stamped) = encode_rows(writes, batch, cx, mutation) {
        let stamped = stamped?;
        return check_mutation(writes, mutation, cx).map(|()| Commit { options, stamped });
    }
    let documents = builder::read_documents(writes, cx)?;
    let members = documents.values();
    let statements = documents.bind(writes, &members, cx)?;
    let parts = builder::by_partition(&statements);
    let mut builder = MutationBuilder::new(cx, batch, None, &parts);
    let timestamp = builder.timestamp(&parts, cx.now_micros);
    partitions(&parts).try_for_each(|partition| builder.add(partition, None, timestamp))?;
    let stamped;
    (*mutation, stamped) = builder.finish(&parts)?;
    check_mutation(writes, mutation, cx).map(|()| Commit { options, stamped })
}

/// Does so if all are compiled and valid, and each has a partition to itself. Returns [`Commit::stamped`].
#[inline]
fn encode_rows(
    writes: Statements<'_>,
    batch: Option<Options>,
    cx: &Context<'_>,
    mutation: &mut Mutation,
) -> Option<Result<Option<Timestamp>>> {
    writes.iter().all(|(write, _)| write.row_write.is_some()).then_some(())?;
    let mut rows = SmallVec::<[_; 1]>::with_capacity(writes.len());
    for (write, values) in writes {
        rows.push(BoundRow::new(write, Env { values, now_micros: cx.now_micros })?);
    }
    if rows.len() > 1 {
        rows.sort_unstable_by(|a, b| a.partition().cmp(&b.partition()));
        rows.is_sorted_by(|a, b| a.partition() != b.partition()).then_some(())?;
    }

    let (timestamps, mut stamped) = (&cx.services.timestamps, None);
    let choose = || timestamps.choose(rows.iter().map(BoundRow::partition), cx.now_micros);
    for row in &rows {
        let given = row.timestamp.or(builder::client_timestamp(batch, cx));
        let observation = given.map(|given| timestamps.begin_to_observe(row.partition(), given, cx.now_micros));
        row.encode(given.unwrap_or_else(|| *stamped.get_or_insert_with(choose)), cx.now_seconds, mutation)?;
        observation.into_iter().for_each(|finish| finish());
        check_size(mutation.encoded().len()).ok()?;
    }
    let Some(batch) = batch else { return Some(Ok(stamped)) };
    let sizes = rows.iter().zip(mutation.updates()).map(|(row, update)| batch_size(&row.write.table, update.partition));
    let (size, parts) = (sizes.sum::<Result<usize>>().ok()?, rows.iter().map(|row| (&*row.write.table, &row.key[..])));
    Some(batch::check_guardrails(batch.kind, parts, size, cx).map(|()| stamped))
}
