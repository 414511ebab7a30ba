//! Walks the partitions of `Data.db`, and the rows and the bounds of range tombstones in each.
//!
//! ```text
//! partition = length:u16 key tombstone [static row] (row | bound)* END
//! row       = flags [more flags] [values] size:vint body
//! bound     = IS_BOUND kind:u8 count:u16 values size:vint previous:vint tombstone [tombstone]
//! values    = (two bits for each of 32 values:vint value*)*
//! ```

use std::ops::Range;

use terrace_storage::Deletion;

use super::chunks::Stream;
use super::decode::Decode;
use super::row::{self, RowVisitor};
use super::{Format, Header, SsTable, header};
use crate::error::{Problem, Step};

const END: u8 = 0x01;
const IS_BOUND: u8 = 0x02;
const HAS_MORE_FLAGS: u8 = 0x80;
const IS_STATIC: u8 = 0x01;
/// In Cassandra 5, this one byte stands for a partition's tombstone if it has none.
const NOT_DELETED: u8 = 0x80;
const MAX_ROW_SIZE: u64 = 512 << 20;
const MAX_KEY_SIZE: usize = u16::MAX as usize;

/// What a partition has next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    StaticRow,
    Row,
    /// From here on rows are under this tombstone, or none. It lies before or after the rows that begin with its values.
    Bound {
        is_after: bool,
        opens: Option<Deletion>,
    },
    End,
}

pub(crate) struct Reader<'a> {
    stream: Stream<'a>,
    header: &'a Header,
    format: Format,
    /// The clustering values of the current entry, up to the first null, as places in `bytes`.
    values: Vec<Range<usize>>,
    bytes: Vec<u8>,
    /// Whether nulls follow them, as they may in a compact table.
    pub has_nulls: bool,
    /// The flags and the size of the current row.
    row: (u8, usize),
}

impl<'a> Reader<'a> {
    /// It reads up to about `read_size` bytes at once.
    pub fn new(sstable: &'a SsTable, read_size: u64) -> Self {
        let (stream, header, format) = (Stream::new(&sstable.chunks, read_size), &sstable.header, sstable.format);
        Self { stream, header, format, values: Vec::new(), bytes: Vec::new(), has_nulls: false, row: (0, 0) }
    }

    pub fn position(&self) -> u64 {
        self.stream.position()
    }

    /// A partition must start there.
    pub fn seek(&mut self, position: u64) -> Step<()> {
        self.stream.seek(position)
    }

    /// Starts the next partition, and returns its key and its tombstone.
    pub fn partition(&mut self) -> Step<Option<(&[u8], Option<Deletion>)>> {
        let stream = &mut self.stream;
        if stream.is_at_end() {
            return Ok(None);
        }
        let length = stream.u16()?;
        self.bytes.clear();
        self.bytes.extend_from_slice(stream.take(length.into())?);
        let deletion = if self.format < Format::O {
            let at = stream.u32()?;
            header::deletion(stream.u64()?.cast_signed(), at.into())
        } else {
            match stream.u8()? {
                NOT_DELETED => None,
                first => {
                    let timestamp =
                        stream.take(7)?.iter().fold(first.into(), |it: i64, &byte| it << 8 | i64::from(byte));
                    header::deletion(timestamp, stream.u32()?.into())
                }
            }
        };
        Ok(Some((&self.bytes, deletion)))
    }

    pub fn entry(&mut self) -> Step<Entry> {
        let flags = self.stream.u8()?;
        if flags & END != 0 {
            return Ok(Entry::End);
        }
        if flags & IS_BOUND != 0 {
            return self.bound();
        }
        let is_static = flags & HAS_MORE_FLAGS != 0 && self.stream.u8()? & IS_STATIC != 0;
        self.read_values(if is_static { 0 } else { self.header.clustering.len() })?;
        let size = self.stream.vint()?;
        if size > MAX_ROW_SIZE {
            return Err(Problem::Unsupported(format!("it has a row of {size} bytes, and the limit is {MAX_ROW_SIZE}")));
        }
        self.row = (flags, self.stream.take(size as usize)?.len());
        Ok(if is_static { Entry::StaticRow } else { Entry::Row })
    }

    /// The clustering values of the current entry.
    pub fn values(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.values.iter().map(|place| &self.bytes[place.clone()])
    }

    /// Decodes the current entry, which is a row of this kind.
    pub fn visit_row(&self, entry: Entry, visitor: &mut impl RowVisitor) -> Step<()> {
        let (Header { static_count, columns, .. }, (flags, size)) = (self.header, self.row);
        let columns = if entry == Entry::StaticRow { 0..*static_count } else { *static_count..columns.len() };
        row::decode(self.header, columns, flags, self.stream.last_taken(size), visitor)
    }

    fn bound(&mut self) -> Step<Entry> {
        let (is_after, closes, opens) = match self.stream.u8()? {
            0 => (false, true, false),
            1 => (false, false, true),
            2 => (false, true, true),
            5 => (true, true, true),
            6 => (true, true, false),
            7 => (true, false, true),
            _ => return Err(Problem::damaged("a range tombstone has a bound of no known kind")),
        };
        let count = self.stream.u16()?;
        self.read_values(count.into())?;
        (0..2).try_for_each(|_| self.stream.vint().map(drop))?;
        if closes {
            self.header.deletion(&mut self.stream)?;
        }
        Ok(Entry::Bound { is_after, opens: if opens { self.header.deletion(&mut self.stream)? } else { None } })
    }

    fn read_values(&mut self, count: usize) -> Step<()> {
        let (malformed, mut bits) = (|| Problem::damaged("a clustering key is malformed"), 0);
        self.values.clear();
        self.bytes.clear();
        self.has_nulls = false;
        for (position, ty) in self.header.clustering.get(..count).ok_or_else(malformed)?.iter().enumerate() {
            bits = if position % 32 == 0 { self.stream.vint()? } else { bits >> 2 };
            let (is_empty, is_null, start) = (bits & 1 != 0, bits & 2 != 0, self.bytes.len());
            self.has_nulls |= is_null;
            let length = match ty.width {
                _ if is_null => continue,
                _ if is_empty => 0,
                Some(width) => width,
                None => self.stream.vint()? as usize,
            };
            if self.has_nulls || length > MAX_KEY_SIZE - start {
                return Err(malformed());
            }
            self.bytes.extend_from_slice(self.stream.take(length)?);
            self.values.push(start..self.bytes.len());
        }
        Ok(())
    }
}
