//! An encoded row, read in place.
//!
//! ```text
//! row  = clustering:bytes flags:u8 timestamp:u64 [expiry] [deletion] [spelling:bytes] cell*
//! cell = (column << 1 | odd):varint [detail, if odd] value:bytes
//! detail = flags:u8 [timestamp - row's:signed] [expiry | deleted at:signed] [path:bytes]
//! ```
//!
//! The row's timestamp and expiry, its [`Stamp`], are its marker's, or else its first cell's. A cell is *odd* unless
//! it shares both and has no path, so a row written by one statement spends two bytes on each short cell.

use super::{Cell, ColumnId, Deletion, Expiry, Life, Marker, Seconds, Timestamp};
use crate::codec::{EMPTY, Put, Reader, flag};

/// The timestamp and expiry that a row's cells have unless they say otherwise.
type Stamp = Marker;

/// All of a row but its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RowHead<'a> {
    pub clustering: &'a [u8],
    pub marker: Option<Marker>,
    pub deletion: Option<Deletion>,
    pub spelling: &'a [u8],
}

impl Default for RowHead<'_> {
    fn default() -> Self {
        Self { clustering: EMPTY, marker: None, deletion: None, spelling: EMPTY }
    }
}

impl<'a> RowHead<'a> {
    const MARKER: u8 = 1;
    const EXPIRY: u8 = 2;
    const DELETION: u8 = 4;
    const SPELLING: u8 = 8;

    /// Reconciles with another version of the same row.
    pub fn absorb(&mut self, other: &RowHead<'a>) {
        self.marker = self.marker.into_iter().chain(other.marker).max_by_key(Marker::rank);
        self.deletion = self.deletion.max(other.deletion);
        self.spelling = self.spelling.max(other.spelling);
    }

    /// The stamp of a row with this head and this first cell.
    pub fn stamp(&self, first: Option<&Cell<'_>>) -> Stamp {
        let of_cell = first.map(|cell| Stamp { timestamp: cell.timestamp, expiry: cell.expiry() });
        let timestamp = self.deletion.map_or(0, |deletion| deletion.timestamp);
        self.marker.or(of_cell).unwrap_or(Stamp { timestamp, expiry: None })
    }

    /// Which optional fields are present. Uses the low four bits.
    pub fn flags(&self, stamp: Stamp) -> u8 {
        flag(Self::MARKER, self.marker.is_some())
            | flag(Self::EXPIRY, stamp.expiry.is_some())
            | flag(Self::DELETION, self.deletion.is_some())
            | flag(Self::SPELLING, !self.spelling.is_empty())
    }

    pub fn encode_optional(&self, stamp: Stamp, out: &mut Vec<u8>) {
        if let Some(expiry) = stamp.expiry {
            expiry.encode(out);
        }
        if let Some(deletion) = self.deletion {
            deletion.encode(out);
        }
        if !self.spelling.is_empty() {
            out.put_bytes(self.spelling);
        }
    }

    #[inline]
    pub fn decode_optional<'r: 'a>(
        clustering: &'a [u8],
        flags: u8,
        timestamp: Timestamp,
        reader: &mut Reader<'r>,
    ) -> Option<(Self, Stamp)> {
        let stamp = Stamp { timestamp, expiry: reader.when(flags & Self::EXPIRY != 0, Expiry::decode)? };
        let head = Self {
            clustering,
            marker: (flags & Self::MARKER != 0).then_some(stamp),
            deletion: reader.when(flags & Self::DELETION != 0, Deletion::decode)?,
            spelling: reader.when(flags & Self::SPELLING != 0, Reader::bytes)?.unwrap_or(EMPTY),
        };
        Some((head, stamp))
    }

    pub fn encode(&self, stamp: Stamp, out: &mut Vec<u8>) {
        out.put_bytes(self.clustering);
        out.push(self.flags(stamp));
        out.put_u64(stamp.timestamp as u64);
        self.encode_optional(stamp, out);
    }
}

impl<'a> Cell<'a> {
    pub(super) const OWN_TIMESTAMP: u8 = 1;
    const PATH: u8 = 2;
    /// Two bits for the life; zero means the row's.
    const LIFE: u8 = 12;
    const FOREVER: u8 = 4;
    const UNTIL: u8 = 8;
    const DELETED: u8 = 12;

    /// How the cell differs from its row's stamp; zero if in nothing. Uses the low four bits.
    #[inline]
    pub(crate) fn detail_flags(&self, stamp: Stamp) -> u8 {
        let life = match self.life {
            life if life == stamp.expiry.into() => 0,
            Life::Forever => Self::FOREVER,
            Life::Until(_) => Self::UNTIL,
            Life::Deleted(_) => Self::DELETED,
        };
        life | flag(Self::OWN_TIMESTAMP, self.timestamp != stamp.timestamp) | flag(Self::PATH, !self.path.is_empty())
    }

    /// Writes the fields that `flags` announces.
    #[inline]
    pub(crate) fn encode_detail(&self, flags: u8, stamp: Stamp, out: &mut Vec<u8>) {
        if flags & Self::OWN_TIMESTAMP != 0 {
            out.put_signed(self.timestamp.wrapping_sub(stamp.timestamp));
        }
        match self.life {
            Life::Until(expiry) if flags & Self::LIFE != 0 => expiry.encode(out),
            Life::Deleted(at) => out.put_signed(at),
            Life::Until(_) | Life::Forever => {}
        }
        if flags & Self::PATH != 0 {
            out.put_bytes(self.path);
        }
    }

    /// Reads the fields that `flags` announces. The cell has no value yet.
    #[inline]
    pub(crate) fn decode_detail(column: ColumnId, flags: u8, stamp: Stamp, reader: &mut Reader<'a>) -> Option<Self> {
        let mut cell = Cell::new(column, &[], stamp.timestamp, stamp.expiry);
        if flags != 0 {
            if flags & Self::OWN_TIMESTAMP != 0 {
                cell.timestamp = cell.timestamp.wrapping_add(reader.signed()?);
            }
            match flags & Self::LIFE {
                Self::FOREVER => cell.life = Life::Forever,
                Self::UNTIL => cell.life = Life::Until(Expiry::decode(reader)?),
                Self::DELETED => cell.life = Life::Deleted(reader.signed()?),
                _ => {}
            }
            if flags & Self::PATH != 0 {
                cell.path = reader.bytes()?;
            }
        }
        Some(cell)
    }

    #[inline]
    pub(super) fn encode(&self, stamp: Stamp, out: &mut Vec<u8>) {
        let flags = self.detail_flags(stamp);
        out.put_varint(u64::from(self.column.0) << 1 | u64::from(flags != 0));
        if flags != 0 {
            out.push(flags);
            self.encode_detail(flags, stamp, out);
        }
        out.put_bytes(self.value);
    }
}

/// One row of a partition. It may hold tombstones and expired cells: see [`Row::is_live`].
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    pub(crate) head: RowHead<'a>,
    pub(crate) stamp: Stamp,
    pub(super) cells: &'a [u8],
    pub(crate) encoded: &'a [u8],
}

impl<'a> Row<'a> {
    #[inline]
    pub(super) fn decode(encoded: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(encoded);
        let (clustering, flags, timestamp) = (reader.bytes()?, reader.u8()?, reader.u64()? as Timestamp);
        let (head, stamp) = RowHead::decode_optional(clustering, flags, timestamp, &mut reader)?;
        Some(Self { head, stamp, cells: reader.rest(), encoded })
    }

    /// The row's clustering key; empty for the head row.
    pub fn clustering(&self) -> &'a [u8] {
        self.head.clustering
    }

    /// What the writer attached with [`RowBuilder::spell`](super::RowBuilder::spell); usually empty.
    pub fn spelling(&self) -> &'a [u8] {
        self.head.spelling
    }

    /// The row's marker, live or expired.
    pub fn marker(&self) -> Option<Marker> {
        self.head.marker
    }

    /// The row's tombstone. What that shadows is already gone.
    pub fn deletion(&self) -> Option<Deletion> {
        self.head.deletion
    }

    /// All the row's cells, by column and then path, tombstones and expired ones included.
    #[inline]
    pub fn cells(&self) -> Cells<'a> {
        Cells { stamp: self.stamp, reader: Reader::new(self.cells) }
    }

    /// The cells that a read made `now` sees.
    #[inline]
    pub fn live_cells(&self, now: Seconds) -> impl Iterator<Item = Cell<'a>> + Clone + use<'a> {
        self.cells().filter(move |cell| cell.is_live(now))
    }

    /// Whether the row has a live marker or a live cell, in any column, dropped or not.
    pub fn is_live(&self, now: Seconds) -> bool {
        self.marker().is_some_and(|marker| marker.is_live(now)) || self.live_cells(now).next().is_some()
    }

    /// The least timestamp of its marker and cells: a tombstone older than that shadows nothing here.
    pub(crate) fn oldest_timestamp(&self) -> Option<Timestamp> {
        self.cells().map(|cell| cell.timestamp).chain(self.marker().map(|marker| marker.timestamp)).min()
    }

    /// Whether the row's cells decode to the last byte, in order.
    pub(super) fn is_well_formed(&self) -> bool {
        let (mut cells, mut last) = (self.cells(), None);
        while !cells.reader.is_empty() {
            match cells.next() {
                Some(cell) if last < Some(cell.place()) => last = Some(cell.place()),
                _ => return false,
            }
        }
        true
    }
}

/// The cells of a [`Row`].
#[derive(Clone, Debug)]
pub struct Cells<'a> {
    stamp: Stamp,
    reader: Reader<'a>,
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cell<'a>> {
        let tag = self.reader.varint()?;
        let column = ColumnId((tag >> 1) as u32);
        if tag & 1 == 0 {
            return Some(Cell::new(column, self.reader.bytes()?, self.stamp.timestamp, self.stamp.expiry));
        }
        let cell = Cell::decode_detail(column, self.reader.u8()?, self.stamp, &mut self.reader)?;
        Some(Cell { value: self.reader.bytes()?, ..cell })
    }
}
