//! Secondary indexes, legacy and storage-attached alike.
//!
//! Each index is a hidden table of entries (`entry`) that say where a value was once written. They go into the same
//! mutation as the write, with no read before it, so an index is as durable as its table and never lacks a row
//! (`maintenance`); existing rows are indexed in the background (`build`). An entry may be out of date, so
//! `select::index_search` gives only candidates, which are checked like the rows of any filtered query. A search
//! deletes the entries that are `obsolete`, and a later write brings one back whatever its timestamp (`arrival_time`).
//!
//! In a cluster, an entry lies in the slice of its row, and a search goes through the slices in turn.
//!
//! A vector index has no entries: `ANN OF` scores every row that the rest of the query allows (`similarity`).

mod arrival_time;
mod build;
mod entry;
mod epoch;
mod maintenance;
mod obsolete;
mod similarity;
mod update;
mod upgrade;

pub(crate) use arrival_time::seconds;
pub(crate) use entry::{Entries, token_in, token_prefix};
pub(crate) use epoch::Epoch;
pub(crate) use maintenance::Indexes;
pub(crate) use obsolete::{FoundEntry, Target};
pub(crate) use similarity::{check_vector, similarity_of};

use crate::Result;
use crate::restrictions::{Condition, serves};
use crate::schema::{IndexKind, Table};

/// Makes conditions compare values as the indexes that serve them do, whether or not those indexes are then read.
pub(crate) fn apply_folding(table: &Table, conditions: &mut [Condition<'_>]) -> Result<()> {
    let kind = preferred_kind(table, conditions);
    for condition in conditions {
        if let Some(entries) = serving(table, condition, kind) {
            entries.check_operand(&condition.check)?;
            condition.fold_by(entries.folding);
        }
    }
    Ok(())
}

/// As in Cassandra, a query that a legacy index can serve does not use storage-attached ones.
pub(crate) fn preferred_kind(table: &Table, conditions: &[Condition<'_>]) -> IndexKind {
    let has_legacy = conditions.iter().any(|condition| serving(table, condition, IndexKind::Legacy).is_some());
    if has_legacy { IndexKind::Legacy } else { IndexKind::Sai }
}

pub(crate) fn serving<'a>(table: &'a Table, condition: &Condition<'_>, kind: IndexKind) -> Option<Entries<'a>> {
    let column = &table.columns()[condition.column];
    let index = table.indexes.iter().find(|index| index.kind == kind && serves(index, column, condition.operator()))?;
    Some(Entries::of(table, index))
}
