//! How a row of a view is stored.
//!
//! It has one cell, whose timestamp is a version and which expires when the row leaves the view. The cell's value is an
//! encoded partition. Its head row has the base row's cells, with their own timestamps and times to live.

use terrace_storage::{Cell, ColumnId, Expiry, Partition, PartitionBuilder, Row, Timestamp};

use crate::keys::{ClusteringKey, HEAD_ROW};
use crate::{Error, Result};

const COPY: ColumnId = ColumnId(0);

/// A row of a view.
#[derive(PartialEq)]
pub(super) struct ViewRow {
    pub key: Vec<u8>,
    pub clustering: ClusteringKey,
    pub expiry: Option<Expiry>,
    copy: Vec<u8>,
}

impl ViewRow {
    pub fn new<'a>(
        (key, clustering): (Vec<u8>, ClusteringKey),
        expiry: Option<Expiry>,
        cells: impl Iterator<Item = Cell<'a>>,
    ) -> Self {
        let mut copy = PartitionBuilder::new();
        let mut row = copy.row(HEAD_ROW);
        cells.for_each(|cell| _ = row.cell(cell));
        Self { key, clustering, expiry, copy: copy.build().view().encoded().to_vec() }
    }

    pub fn cell(&self, version: Timestamp) -> Cell<'_> {
        Cell::new(COPY, &self.copy, version, self.expiry)
    }
}

/// The base row's cells in a live row of a view, if it has any.
pub(crate) fn base_row<'a>(stored: &Row<'a>) -> Result<Option<Row<'a>>> {
    match stored.cells().next().map(|cell| cell.value) {
        None | Some([]) => Ok(None),
        Some(copy) => Partition::check(copy)
            .map(|copy| copy.head())
            .ok_or_else(|| Error::Server("a row of the view is damaged; drop the view and create it again".into())),
    }
}
