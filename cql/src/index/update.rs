//! The updates that write the index entries of a row.

use terrace_storage::{KeyRef, PartitionBuilder, Row, Timestamp};

use super::arrival_time;
use super::entry::{Entries, Source};
use crate::topology::PartitionUpdate;

/// One update of the index's table for each of the row's `sources`.
pub(super) fn edits_for(
    entries: &Entries<'_>,
    sources: &[Source<'_>],
    key: KeyRef<'_>,
    row: &Row<'_>,
    arrival: Timestamp,
) -> Vec<PartitionUpdate> {
    let edit = |source: &Source<'_>| {
        let ((partition, clustering), mut edits) =
            (entries.locate(source, key, row.clustering()), PartitionBuilder::new());
        arrival_time::add_cell(edits.row(&clustering).cell(source.cell), arrival, source.cell.expiry());
        (entries.index.id, partition, edits)
    };
    sources.iter().filter(|_| !entries.is_vector()).map(edit).collect()
}
