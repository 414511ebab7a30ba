//! A statement with its values bound: the partitions and rows that it names, and what it does to each.

use std::borrow::Cow;

use smallvec::SmallVec;
use terrace_storage::Timestamp;

use super::current_rows::{RowPart, Stored};
use super::edits::{Edits, RowEdits, Stamp};
use super::operation::Operation;
use super::statement::{Verb, Write};
use crate::keys::{ClusteringKey, HEAD_ROW};
use crate::restrictions::Ranges;
use crate::term::{Env, Value};
use crate::{Result, ensure};

/// The most bytes of edits to gather. `IN` lists multiply a statement; storage has the exact limit, which is lower.
const MAX_BYTES: usize = 64 << 20;

/// Refuses edits of this size if no mutation could hold them.
#[inline]
pub(super) fn check_size(bytes: usize) -> Result<()> {
    ensure!(bytes <= MAX_BYTES, "the write makes over {} MiB of changes; split it", MAX_BYTES >> 20);
    Ok(())
}

/// One execution of a [`Write`].
pub(super) struct Bound<'a> {
    pub write: &'a Write,
    pub env: Env<'a>,
    pub partitions: Vec<Cow<'a, [u8]>>,
    /// The rows that the statement names in each partition; the head row, if it restricts no clustering column.
    pub rows: SmallVec<[ClusteringKey; 1]>,
    /// The ranges that the statement deletes instead.
    ranges: Ranges,
    /// What `USING` says. As in Cassandra, a bad TTL is an error only if something is written with it.
    pub timestamp: Option<Timestamp>,
    pub ttl: Result<u32>,
}

impl<'a> Bound<'a> {
    /// `members` are the values in the document of an `INSERT JSON`.
    pub fn new(write: &'a Write, env: Env<'a>, members: &'a [Value<'a>]) -> Result<Bound<'a>> {
        let (timestamp, ttl) = (write.using.timestamp(env)?, write.using.ttl(&write.table, env));
        let env = if write.json.is_some() { Env { values: members, ..env } } else { env };
        let restrictions = &write.restrictions;
        let partitions = restrictions.partition_keys(env)?.into_vec();
        let (rows, ranges) = match restrictions.has_clustering() {
            false => ([ClusteringKey::default()].into(), Ranges::new()),
            // In a compact table, a prefix of the clustering key can name a row of its own.
            true if restrictions.names_rows() || write.verb != Verb::Delete => {
                (restrictions.clustering_keys(env)?, Ranges::new())
            }
            true => (SmallVec::new(), restrictions.clustering_ranges(env)?),
        };
        Ok(Bound { write, env, partitions, rows, ranges, timestamp, ttl })
    }

    /// Whether the statement names no row and no range, as with an empty `IN` list.
    pub fn is_void(&self) -> bool {
        self.rows.is_empty() && self.ranges.is_empty()
    }

    fn deletes_rows(&self) -> bool {
        self.write.verb == Verb::Delete && self.write.regular.is_empty() && self.write.statics.is_empty()
    }

    fn deletes_partition(&self) -> bool {
        self.deletes_rows() && !self.write.restrictions.has_clustering()
    }

    /// Whether the statement deletes a partition or a range of rows.
    pub fn deletes_range(&self) -> bool {
        self.deletes_partition() || !self.ranges.is_empty()
    }

    /// About how much memory the statement's keys take.
    pub fn key_bytes(&self) -> usize {
        let ranges = self.ranges.iter().map(|range| range.start.len() + range.end.len());
        let keys = self.partitions.iter().map(|key| key.len()).chain(self.rows.iter().map(|row| row.key.len()));
        keys.chain(ranges).map(|length| length + size_of::<ClusteringKey>()).sum()
    }

    /// About how many cells the statement writes to a row, and how many bytes.
    pub fn size_hint(&self) -> (usize, usize) {
        let length = |value: &Value<'_>| if let Value::Bytes(bytes) = value { bytes.len() } else { 0 };
        (self.write.regular.len() + self.write.statics.len(), self.env.values.iter().take(64).map(length).sum())
    }

    /// Adds the statement's edits to one of its partitions, which has been read if the statement needs that.
    pub fn apply(&self, stamp: Stamp, stored: Option<&Stored<'_>>, edits: &mut Edits) -> Result<()> {
        let write = self.write;
        if self.deletes_partition() {
            edits.delete_partition(stamp);
            return Ok(());
        }
        let names_its_rows = write.regular.is_empty() || (self.ranges.is_empty() && write.has_rows());
        ensure!(names_its_rows, "to delete columns, restrict every PRIMARY KEY column by = or IN");
        self.ranges.iter().for_each(|range| edits.delete_range(range.span(), stamp));
        for clustering in &self.rows {
            if write.has_rows() {
                let mut row = edits.row(clustering, stamp);
                match write.verb {
                    Verb::Insert if write.marks_row() => {
                        row.supersede(stored, RowPart::Marker);
                        row.mark();
                    }
                    Verb::Insert => ensure!(
                        !write.regular.is_empty(),
                        "a row of a table with COMPACT STORAGE needs a value outside its primary key"
                    ),
                    Verb::Delete if self.deletes_rows() => {
                        row.supersede(stored, RowPart::Whole);
                        row.delete();
                    }
                    _ => {}
                }
                self.operate(&write.regular, stored, clustering.bytes(), &mut row)?;
            }
            // As in Cassandra, a static counter or list is added to once for each row that is named.
            if !write.statics.is_empty() {
                self.operate(&write.statics, stored, HEAD_ROW, &mut edits.row(&ClusteringKey::default(), stamp))?;
            }
            check_size(edits.size)?;
        }
        Ok(())
    }

    fn operate(
        &self,
        operations: &[Operation],
        stored: Option<&Stored<'_>>,
        clustering: &[u8],
        row: &mut RowEdits<'_>,
    ) -> Result<()> {
        let columns = self.write.table.columns();
        if let Some(stored) = stored.filter(|_| self.write.reads) {
            let view = stored.view(clustering)?;
            for operation in operations.iter().filter(|it| it.reads(&columns[it.position])) {
                row.load(&columns[operation.position], view.cells(operation.position));
            }
        }
        for operation in operations {
            // As in Cassandra, a counter that was deleted by name stays so for as long as its tombstone is kept.
            if stored.is_some_and(|stored| stored.is_deleted_counter(clustering, &columns[operation.position])) {
                continue;
            }
            row.supersede(stored, RowPart::Column(columns[operation.position].id));
            operation.apply(&columns[operation.position], self.env, row)?;
            check_size(*row.size)?;
        }
        Ok(())
    }
}
