//! What a restore needs of the place that its tables come from.

use std::collections::BTreeMap;

use terrace_cql::schema::{Schema, Table};
use terrace_storage::store::{LoadSource, Store, StoreFuture};
use terrace_storage::{ExportListing, TableId};

use super::RestoreReport;
use crate::Result;
use crate::status::Tracker;

/// The saved state of a database at one moment.
pub trait Saved: Send + Sync {
    /// Where it is, of which moment, and what to warn of.
    fn describe(&self) -> RestoreReport;

    fn schema(&self) -> &Schema;

    /// Whether it has the rows of a table of its schema.
    fn has_rows_of(&self, _table: &Table) -> bool {
        true
    }

    /// Fails if anything that these tables need is missing. If `is_thorough` it reads all of that, and otherwise damage may
    /// show only later. Returns the bytes to read.
    fn check<'a>(&'a self, tables: &'a [&'a Table], is_thorough: bool, tracker: &'a Tracker) -> StoreFuture<'a, u64>;

    /// The SSTables of a table.
    fn sstables(&self, table: TableId) -> Result<(ExportListing, Box<dyn LoadSource + '_>)>;

    /// Writes what came after the SSTables. `targets` has the table to write to for each saved one.
    fn replay<'a>(
        &'a self,
        _targets: &'a BTreeMap<TableId, TableId>,
        _store: &'a dyn Store,
        _tracker: &'a Tracker,
    ) -> StoreFuture<'a, ()> {
        Box::pin(async { Ok(()) })
    }
}
