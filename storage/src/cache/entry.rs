//! A cache entry and its key. Both tiers hold the same bytes.
//!
//! ```text
//! entry = 0x80 0x00 table:varint born:varint key:bytes part:bytes ranges:bytes partition
//! range = start:bytes end:bytes version:varint
//! ```
//!
//! A partition's *main* entry has an empty `part`. With no ranges it holds the whole partition. Otherwise it holds the
//! first of its ranges, and lists others that have entries of their own, whose `part` is that range.
//!
//! Such a part is the state of its range at a log position, its `version`, so it never goes out of date; only the
//! list does. Removing the main entry is therefore enough to forget a partition, however many parts it has.
//!
//! An entry of the first format lacks the first two bytes. It may have merged a write into a tombstone that was purged,
//! so it is used only if it has nothing purgeable.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::generation::TableIncarnation;
use crate::codec::{EMPTY, Put, Reader};
use crate::model::{Life, LogPosition, Partition, Row, Span, TableId};

/// What an entry starts with. It is a varint with a needless byte, so no entry of the first format starts so.
const FORMAT: [u8; 2] = [0x80, 0];
/// No entry is larger.
pub(super) const MAX_ENTRY_LEN: usize = 250 << 10;
/// No entry of several rows is larger. A read of more is a stream, which would push out many rows for one use.
pub(super) const MAX_RANGE_LEN: usize = 64 << 10;

/// Whether a partition, or a range of one, is small enough to cache.
pub(super) fn is_cacheable(partition: Partition<'_>) -> bool {
    partition.row_count() <= 1 || partition.encoded().len() <= MAX_RANGE_LEN
}

/// Whether a partition has a tombstone, or anything that expires.
fn has_purgeable(partition: Partition<'_>) -> bool {
    let in_row = |row: Row<'_>| {
        row.deletion().is_some()
            || row.marker().is_some_and(|marker| marker.expiry.is_some())
            || row.cells().any(|cell| cell.life != Life::Forever)
    };
    partition.deletion().is_some()
        || partition.range_tombstones().next().is_some()
        || partition.rows(Span::ALL).any(in_row)
}

/// Names an entry.
#[derive(Clone, Copy)]
pub(crate) struct CacheKey<'a> {
    incarnation: TableIncarnation,
    key: &'a [u8],
    part: &'a [u8],
    /// Seeded, unlike the token, so that clients cannot choose keys that collide.
    pub hash: u64,
}

impl<'a> CacheKey<'a> {
    /// The key of a partition's main entry.
    #[inline]
    pub(super) fn new(incarnation: TableIncarnation, key: &'a [u8], seed: u64) -> Self {
        let salt = (incarnation.table.0.rotate_left(40) ^ incarnation.since.0).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        Self { incarnation, key, part: EMPTY, hash: xxh3_64_with_seed(key, seed ^ salt) }
    }

    /// The key of one of its parts.
    pub(super) fn part(self, part: &'a [u8]) -> Self {
        Self { part, hash: xxh3_64_with_seed(part, self.hash), ..self }
    }
}

/// A cached range of a wide partition.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Range<'a> {
    pub span: Span<'a>,
    pub version: LogPosition,
}

impl<'a> Range<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.span.start.len() + self.span.end.len() + 12);
        out.put_bytes(self.span.start);
        out.put_bytes(self.span.end);
        out.put_varint(self.version.0);
        out
    }

    fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        Some(Self {
            span: Span { start: reader.bytes()?, end: reader.bytes()? },
            version: LogPosition(reader.varint()?),
        })
    }
}

#[derive(Clone)]
pub(super) struct Entry(Box<[u8]>);

/// What an entry holds.
#[derive(Clone, Copy)]
pub(super) struct Contents<'a> {
    ranges: &'a [u8],
    pub partition: Partition<'a>,
}

impl Entry {
    /// `None` if it would be too large.
    pub fn new(key: CacheKey<'_>, ranges: &[Range<'_>], partition: Partition<'_>) -> Option<Self> {
        let ranges = if ranges.first().is_some_and(|first| first.span.is_all()) { &[] } else { ranges };
        let mut head = Vec::with_capacity(key.key.len() + 16);
        head.extend_from_slice(&FORMAT);
        head.put_varint(key.incarnation.table.0);
        head.put_varint(key.incarnation.since.0);
        head.put_bytes(key.key);
        head.put_bytes(key.part);
        head.put_bytes(&ranges.iter().flat_map(Range::encode).collect::<Vec<_>>());
        let parts = [&head, partition.encoded()];
        (is_cacheable(partition) && head.len() + parts[1].len() <= MAX_ENTRY_LEN).then(|| Self(parts.concat().into()))
    }

    /// From bytes that a device gave, if they hold a well-formed partition.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let current = bytes.strip_prefix(&FORMAT);
        let mut reader = Reader::new(current.unwrap_or(bytes));
        let (table, _born) = (TableId(reader.varint()?), reader.varint()?);
        let (_key, _part, _ranges) = (reader.bytes()?, reader.bytes()?, reader.bytes()?);
        let partition = if reader.is_empty() { Partition::default() } else { Partition::check(reader.rest())? };
        Some(Self(match current {
            Some(_) => bytes.into(),
            // An entry of a cache-only tree may also have a write which its origin has deleted and purged.
            None if table.namespace().is_cache_only() || has_purgeable(partition) => Box::default(),
            None => [&FORMAT, bytes].concat().into(),
        }))
    }

    /// The hash of the key of an entry of either format.
    pub fn hash_of(bytes: &[u8], seed: u64) -> Option<u64> {
        let mut reader = Reader::new(bytes.strip_prefix(&FORMAT).unwrap_or(bytes));
        let incarnation = TableIncarnation { table: TableId(reader.varint()?), since: LogPosition(reader.varint()?) };
        let (main, part) = (CacheKey::new(incarnation, reader.bytes()?, seed), reader.bytes()?);
        Some(if part.is_empty() { main.hash } else { main.part(part).hash })
    }

    /// Whether the entry is of the first format and may be stale. It then opens under no key.
    pub fn is_outdated(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// What the entry holds, if it is the entry of this key.
    #[inline]
    pub fn open(&self, key: CacheKey<'_>) -> Option<Contents<'_>> {
        let mut reader = Reader::new(self.0.get(FORMAT.len()..)?);
        let is_ours = reader.varint()? == key.incarnation.table.0
            && reader.varint()? == key.incarnation.since.0
            && reader.bytes()? == key.key
            && reader.bytes()? == key.part;
        is_ours.then_some(())?;
        Some(Contents { ranges: reader.bytes()?, partition: Partition::trusted(reader.rest()) })
    }
}

impl<'a> Contents<'a> {
    #[inline]
    pub fn is_whole(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The range that the entry holds.
    pub fn own(&self) -> Range<'a> {
        Range::decode(&mut Reader::new(self.ranges)).unwrap_or(Range { span: Span::ALL, version: LogPosition(0) })
    }

    /// The ranges that have entries of their own, the oldest first.
    pub fn parts(&self) -> impl Iterator<Item = Range<'a>> + use<'a> {
        let mut reader = Reader::new(self.ranges);
        std::iter::from_fn(move || Range::decode(&mut reader)).skip(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Cell, ColumnId, Deletion, Expiry, Marker, PartitionBuilder};

    #[test]
    fn one_of_the_first_format_is_used_only_if_it_has_nothing_purgeable() {
        const DELETION: Deletion = Deletion { timestamp: 1, at: 1 };
        let purgeable: [fn(&mut PartitionBuilder); 6] = [
            |edits| edits.delete(DELETION),
            |edits| edits.delete_range(Span::BODY, DELETION),
            |edits| _ = edits.row(&[1]).delete(DELETION),
            |edits| _ = edits.row(&[1]).mark(Marker { timestamp: 1, expiry: Expiry::after(1, 1) }),
            |edits| _ = edits.row(&[1]).cell(Cell::tombstone(ColumnId(0), DELETION)),
            |edits| _ = edits.row(&[1]).cell(Cell::new(ColumnId(0), b"v", 1, Expiry::after(1, 1))),
        ];
        let key = CacheKey::new(TableIncarnation { table: TableId(1), since: LogPosition(1) }, b"key", 0);
        for edit in purgeable.map(Some).into_iter().chain([None]) {
            let mut edits = PartitionBuilder::new();
            edits.row(&[2]).cell(Cell::new(ColumnId(0), b"v", 2, None));
            edit.inspect(|edit| edit(&mut edits));
            let entry = Entry::new(key, &[], edits.build().view()).unwrap();
            assert!(Entry::from_bytes(entry.bytes()).unwrap().open(key).is_some());
            let old = Entry::from_bytes(&entry.bytes()[FORMAT.len()..]).unwrap();
            assert_eq!((old.is_outdated(), old.open(key).is_none()), (edit.is_some(), edit.is_some()));
        }
    }

    #[test]
    fn an_entry_opens_only_under_its_own_key_whatever_the_hash() {
        let incarnation = TableIncarnation { table: TableId(1), since: LogPosition(1) };
        let key = CacheKey::new(incarnation, b"key", 0);
        let entry = Entry::new(key, &[], Partition::default()).unwrap();
        assert!(entry.open(key).is_some());
        for key in [key, key.part(b"part")] {
            let entry = Entry::new(key, &[], Partition::default()).unwrap();
            for bytes in [entry.bytes(), &entry.bytes()[FORMAT.len()..]] {
                assert_eq!(Entry::hash_of(bytes, 0), Some(key.hash));
            }
        }
        for other in [
            CacheKey { key: b"other", ..key },
            CacheKey { part: b"part", ..key },
            CacheKey { incarnation: TableIncarnation { table: TableId(2), ..incarnation }, ..key },
            CacheKey { incarnation: TableIncarnation { since: LogPosition(2), ..incarnation }, ..key },
        ] {
            assert!(entry.open(other).is_none());
        }
    }
}
