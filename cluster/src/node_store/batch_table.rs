//! The table of a slice that no schema has. It is replicated like any other, and holds the work that is under way.
//!
//! ```text
//! a random key    one cell: a logged batch, or view updates, until they are written
//! "view version"  one cell, whose timestamp is the last version of view updates that a leader gave
//! ```

use terrace_storage::{
    Cell, ColumnId, Database, Deletion, Mutation, Namespace, PartitionBuilder, PartitionKey, Read, Result,
    RowSelection, Span, TableId, TableOptions, Timestamp, Update,
};
use uuid::Uuid;

use crate::ids::{GroupId, Slices};

/// The id of a slice's table. Slices that may share their trees have different ones.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct BatchTable(pub TableId);

const HIGHEST_ID: u64 = u32::MAX as u64;
const ROW: &[u8] = b"batch";
const VERSION_KEY: &[u8] = b"view version";
const VERSION: ColumnId = ColumnId(2);

/// What a record holds. The number is its column.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    Batch = 0,
    ViewUpdates = 1,
}

/// Names a record.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct RecordId {
    table: BatchTable,
    pub key: Uuid,
    pub written_at: Timestamp,
}

impl RecordId {
    /// Adds a new record to `out`.
    pub fn create(
        table: BatchTable,
        (kind, work): (RecordKind, &Mutation),
        now: Timestamp,
        out: &mut Mutation,
    ) -> Self {
        let (key, mut record) = (Uuid::new_v4(), PartitionBuilder::new());
        record.row(ROW).cell(Cell::new(ColumnId(kind as u32), work.encoded(), now, None));
        out.add(table.0, key.as_bytes(), &record);
        Self { table, key, written_at: now }
    }

    /// The record in a partition of the table, if it has one.
    pub fn read(stored: Update<'_>) -> Option<(Self, RecordKind, Mutation)> {
        let (key, cell) = (Uuid::from_slice(stored.key).ok()?, stored.partition.row(ROW)?.cells().next()?);
        let kinds = [RecordKind::Batch, RecordKind::ViewUpdates];
        let kind = kinds.into_iter().find(|&kind| ColumnId(kind as u32) == cell.column)?;
        Some((
            Self { table: BatchTable(stored.table), key, written_at: cell.timestamp },
            kind,
            Mutation::decode(cell.value)?,
        ))
    }

    /// The key of the record that an update of the table removes, if it does.
    pub fn removed_by(update: Update<'_>) -> Option<Uuid> {
        update.partition.deletion().and_then(|_| Uuid::from_slice(update.key).ok())
    }

    /// The write that removes the record.
    pub fn removal(self, now: Timestamp) -> Mutation {
        let (mut removal, mut record) = (Mutation::new(), PartitionBuilder::new());
        record.delete(Deletion { timestamp: self.written_at, at: now.div_euclid(1_000_000) });
        removal.add(self.table.0, self.key.as_bytes(), &record);
        removal
    }
}

impl BatchTable {
    /// The slices that a cluster was founded with share nothing, and have the id that the first release gave all.
    pub fn of(group: GroupId, slices: Slices) -> Self {
        Self(TableId(HIGHEST_ID - if group.slice < slices.0 { 0 } else { group.slice.into() }))
    }

    /// The batch table with this id, if it is one.
    #[inline]
    pub fn with_id(table: TableId) -> Option<Self> {
        (HIGHEST_ID - u64::from(u16::MAX)..=HIGHEST_ID).contains(&table.0).then_some(Self(table))
    }

    pub fn options(self) -> TableOptions {
        let name = match HIGHEST_ID - self.0.0 {
            0 => "system.batches".into(),
            slice => format!("system.batches_{slice}"),
        };
        TableOptions { name, cached: false, gc_grace_seconds: 0, ..TableOptions::default() }
    }

    /// Adds the write that notes a version of view updates.
    pub fn note_view_version(self, version: Timestamp, out: &mut Mutation) {
        out.add_row((self.0, VERSION_KEY), (ROW, &[]), None, [Cell::new(VERSION, &[], version, None)].into_iter());
    }

    /// The greatest version that a replica has noted.
    pub async fn last_view_version(self, database: &Database, namespace: Namespace) -> Result<Option<Timestamp>> {
        let (table, key) = (self.0.within(namespace), PartitionKey::new(VERSION_KEY));
        if !database.has_table(table) {
            return Ok(None);
        }
        let piece = database.read(Read { table, key, slice: RowSelection::default(), bypass_cache: true }).await?;
        Ok(piece.partition.view().rows(Span::ALL).flat_map(|row| row.cells()).map(|cell| cell.timestamp).max())
    }
}
