//! The commonest write, compiled when it is prepared: whole values for simple columns of one row.
//!
//! It goes from the request's values to the mutation's bytes in one step. Those are the bytes that `edits` would give.
//! Whatever is not valid makes it give up, and is then reported by the general path.

use std::borrow::Cow;

use smallvec::SmallVec;
use terrace_storage::{Cell, ColumnId, Deletion, Expiry, Marker, Mutation, Seconds, TableId, Timestamp};

use super::statement::Write;
use crate::keys::ClusteringKey;
use crate::term::{Env, Evaluated};

/// The columns that a statement writes, in rising order, each with the index of its operation.
#[derive(Debug)]
pub(super) struct RowWrite(Box<[(ColumnId, usize)]>);

/// One execution of a [`RowWrite`].
pub(super) struct BoundRow<'a> {
    pub write: &'a Write,
    compiled: &'a RowWrite,
    env: Env<'a>,
    pub key: Cow<'a, [u8]>,
    clustering: ClusteringKey,
    /// What `USING` says.
    pub timestamp: Option<Timestamp>,
}

impl RowWrite {
    /// `None` unless the statement is of this kind.
    pub fn compile(write: &Write) -> Option<Self> {
        let adds_to_row = write.marks_row() || !write.regular.is_empty();
        let is_plain = !write.reads_first() && write.json.is_none() && write.statics.is_empty() && adds_to_row;
        (is_plain && write.restrictions.is_one_row()).then_some(())?;
        let columns = write.regular.iter().enumerate().map(|(index, operation)| {
            let column = &write.table.columns()[operation.position];
            (operation.writes_one_cell(column) && operation.value.is_plain()).then_some((column.id, index))
        });
        let mut columns = columns.collect::<Option<Box<[_]>>>()?;
        columns.sort_unstable();
        columns.is_sorted_by(|a, b| a.0 < b.0).then_some(Self(columns))
    }
}

impl<'a> BoundRow<'a> {
    /// `None` unless the statement is compiled, and its keys and its timestamp are valid.
    #[inline]
    pub fn new(write: &'a Write, env: Env<'a>) -> Option<Self> {
        let (compiled, (key, clustering)) = (write.row_write.as_ref()?, write.restrictions.one_row(env)?);
        Some(Self { write, compiled, env, key, clustering, timestamp: write.using.timestamp(env).ok()? })
    }

    #[inline]
    pub fn partition(&self) -> (TableId, &[u8]) {
        (self.write.table.id, &self.key)
    }

    /// Adds the row to a mutation. `None`, with nothing added, if a value or the time to live is not valid.
    #[inline]
    pub fn encode(&self, timestamp: Timestamp, now: Seconds, mutation: &mut Mutation) -> Option<()> {
        let Self { write, env, .. } = *self;
        (timestamp != Timestamp::MIN).then_some(())?;
        let expiry = Expiry::after(write.using.ttl(&write.table, env).ok()?, now);
        let mut values = SmallVec::<[_; 16]>::new();
        for &(column, index) in &self.compiled.0 {
            match write.regular[index].value.eval(env).ok()? {
                Evaluated::Bytes(value) => values.push((column, Some(value))),
                Evaluated::Null => values.push((column, None)),
                Evaluated::Unset => {}
            }
        }
        let cells = values.iter().map(|(column, value)| match value {
            Some(value) => Cell::new(*column, value, timestamp, expiry),
            None => Cell::tombstone(*column, Deletion { timestamp, at: now }),
        });
        let marker = write.marks_row().then_some(Marker { timestamp, expiry });
        let row = (self.clustering.bytes(), &self.clustering.spelling[..]);
        mutation.add_row(self.partition(), row, marker, cells);
        Some(())
    }
}
