//! A write, in the form that is logged.
//!
//! ```text
//! mutation = version:u8 (table:varint key:bytes length:u32 partition)*
//! ```

use crate::codec::{Put, Reader};
use crate::model::{Cell, Marker, Partition, PartitionBuilder, PartitionWriter, RowHead, Span, TableId};

const VERSION: u8 = 1;

/// Changes to any partitions of any tables, which survive a crash together or not at all.
///
/// It is fully resolved: applying it reads neither clock nor data, and applying it twice changes nothing.
#[derive(Clone, Debug, Default)]
pub struct Mutation {
    encoded: Vec<u8>,
}

/// What a [`Mutation`] does to one partition.
#[derive(Clone, Copy, Debug)]
pub struct Update<'a> {
    /// The table. If it has been dropped, the update does nothing.
    pub table: TableId,
    /// The serialized partition key.
    pub key: &'a [u8],
    /// The rows and tombstones to merge in.
    pub partition: Partition<'a>,
}

impl Mutation {
    /// A mutation that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds edits to a partition. Readers see the edits of one call all at once.
    pub fn add(&mut self, table: TableId, key: &[u8], edits: &PartitionBuilder) {
        self.push(table, key, edits.size_hint(), |out| edits.encode(out));
    }

    /// Adds edits to one row, as [`Mutation::add`] would, without a builder. The row has this clustering key and
    /// [spelling](crate::RowBuilder::spell).
    ///
    /// # Panics
    ///
    /// Unless each cell is of a whole column, and their columns rise.
    #[inline]
    pub fn add_row<'c>(
        &mut self,
        (table, key): (TableId, &[u8]),
        (clustering, spelling): (&[u8], &[u8]),
        marker: Option<Marker>,
        cells: impl Iterator<Item = Cell<'c>> + Clone,
    ) {
        assert!(Span::ALL.contains(clustering), "a clustering key never starts with 0xFF");
        let (mut size, mut last) = (24 + clustering.len() + spelling.len(), None);
        for cell in cells.clone() {
            assert!(cell.path.is_empty() && last.replace(cell.column) < Some(cell.column), "the cells are in order");
            size += cell.value.len() + 4;
        }
        self.push(table, key, size, |out| {
            let mut writer = PartitionWriter::new(out, None, &[]);
            writer.row(&RowHead { clustering, marker, deletion: None, spelling }, cells);
            writer.finish();
        });
    }

    /// Adds all the updates of another mutation.
    #[inline]
    pub fn append(&mut self, other: &Self) {
        let updates = if self.is_empty() { Some(other.encoded()) } else { other.encoded.get(1..) };
        self.encoded.extend_from_slice(updates.unwrap_or_default());
    }

    /// Removes all updates, and keeps the memory.
    #[inline]
    pub fn clear(&mut self) {
        self.encoded.clear();
    }

    /// Adds an update of another mutation, or a piece that was read.
    pub fn add_update(&mut self, update: Update<'_>) {
        match update.partition.encoded() {
            [] => self.add(update.table, update.key, &PartitionBuilder::new()),
            bytes => self.push(update.table, update.key, bytes.len(), |out| out.extend_from_slice(bytes)),
        }
    }

    #[inline]
    fn push(&mut self, table: TableId, key: &[u8], size_hint: usize, encode: impl FnOnce(&mut Vec<u8>)) {
        self.encoded.reserve(16 + key.len() + size_hint);
        if self.encoded.is_empty() {
            self.encoded.push(VERSION);
        }
        self.encoded.put_varint(table.0);
        self.encoded.put_bytes(key);
        self.encoded.put_u32(0);
        let start = self.encoded.len();
        encode(&mut self.encoded);
        let length = (self.encoded.len() - start) as u32;
        self.encoded[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }

    /// The table of each update.
    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        self.updates().map(|update| update.table)
    }

    /// Whether nothing was added.
    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    /// The encoded form; its length is what size limits count.
    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Reads the encoded form, checking all of it.
    pub fn decode(encoded: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(encoded);
        (reader.is_empty() || reader.u8()? == VERSION).then_some(())?;
        while !reader.is_empty() {
            let (_, _, partition) = next_update(&mut reader)?;
            (partition.is_empty() || Partition::check(partition).is_some()).then_some(())?;
        }
        Some(Self { encoded: encoded.to_vec() })
    }

    /// The mutation's updates, in the order added.
    pub fn updates(&self) -> impl Iterator<Item = Update<'_>> {
        let mut reader = Reader::new(self.encoded.get(1..).unwrap_or_default());
        std::iter::from_fn(move || {
            let (table, key, partition) = next_update(&mut reader)?;
            Some(Update { table, key, partition: Partition::trusted(partition) })
        })
    }
}

fn next_update<'a>(reader: &mut Reader<'a>) -> Option<(TableId, &'a [u8], &'a [u8])> {
    let (table, key, length) = (TableId(reader.varint()?), reader.bytes()?, reader.u32()?);
    Some((table, key, reader.take(length as usize)?))
}
