//! The entries of an index, and which of them a write calls for.
//!
//! ```text
//!                  partition key    clustering
//! ordered index    "*"              term position
//! any other        term             position           a term over 48 bytes is replaced by 0x00 and its MD5
//!
//! term     = the ordered form of the folded value; for a map's entry, of its key and then of its value
//! position = 0x40 token:u64 (sign flipped)  the partition key in a blob's ordered form  the clustering key
//! ```
//!
//! So the entries of one term are in the order of a table scan. An index on a static column or on the partition key
//! points to whole partitions, and its positions have no clustering key.
//!
//! An entry has an empty cell with the path, timestamp and expiry of the cell that it stands for. It therefore merges
//! as that cell does, and is live whenever that is, until the table purges a tombstone: for that it has an `arrival` cell
//! too. A key column has no cell: its entry has the newest timestamp of the row, and does not expire.

use std::borrow::Cow;

use md5::{Digest, Md5};
use terrace_storage::{Cell, ClusteringRange, ColumnId, KeyRef, Life, PartitionKey, Row, Span, Token};

use crate::index_folding::Folding;
use crate::keys;
use crate::restrictions::Check;
use crate::restrictions::{is_for_vectors, is_ordered};
use crate::schema::{Column, ColumnKind, Index, IndexKind, IndexTarget, Table};
use crate::syntax::ast::Order;
use crate::types::{Type, cells, ordered, packed};
use crate::{Error, Result, ensure};

/// The column of an entry's first cell, in an index's table.
pub(crate) const ENTRY: ColumnId = ColumnId(0);
const ORDERED_PARTITION: &[u8] = b"*";
const POSITION: u8 = 0x40;
const MAX_PLAIN_TERM: usize = 48;

/// Encodes and decodes the entries of one index.
#[derive(Clone, Copy)]
pub(crate) struct Entries<'a> {
    pub table: &'a Table,
    pub index: &'a Index,
    pub column: &'a Column,
    /// The type of what is indexed; for a map's entries, of their values.
    pub ty: &'a Type,
    pub folding: Folding,
    pub is_ordered: bool,
}

/// One value to index, with the cell that holds it.
pub(crate) struct Source<'a> {
    /// The map's key, if it is entries that are indexed.
    pub key: Option<Cow<'a, [u8]>>,
    pub value: Cow<'a, [u8]>,
    pub cell: Cell<'a>,
}

impl<'a> Entries<'a> {
    pub fn of(table: &'a Table, index: &'a Index) -> Self {
        let column = index.column_of(table);
        let ty = index.value_types(table).pop().unwrap_or(&column.ty);
        let folding = if index.target == IndexTarget::Entries { Folding::default() } else { Folding::of(index, ty) };
        Self { table, index, column, ty, folding, is_ordered: is_ordered(index, column) }
    }

    pub fn is_vector(&self) -> bool {
        is_for_vectors(self.index, self.column)
    }

    /// Whether the index's entries point to partitions rather than to rows.
    pub fn points_to_partitions(&self) -> bool {
        matches!(self.column.kind, ColumnKind::PartitionKey | ColumnKind::Static)
    }

    /// The values to index in a row of the partition with this key, expired or not.
    pub fn sources<'r>(&self, key: &'r [u8], row: &Row<'r>) -> Result<Vec<Source<'r>>> {
        let written = row.cells().filter(|cell| !matches!(cell.life, Life::Deleted(_)));
        if !self.column.is_primary_key() {
            return written.filter(|cell| cell.column == self.column.id).map(|cell| self.source(cell)).collect();
        }
        let newest = written.map(|cell| cell.timestamp).chain(row.marker().map(|marker| marker.timestamp)).max();
        let value = if self.column.kind == ColumnKind::PartitionKey {
            keys::partition_value(self.table, key, self.column.position).map(Cow::Borrowed)
        } else {
            let mut values = Vec::new();
            keys::clustering_values(self.table, row.clustering(), row.spelling(), &mut values)?;
            packed::components(&values).nth(self.column.position).flatten().map(|value| value.to_vec().into())
        };
        let source = |(value, timestamp)| Source { key: None, value, cell: Cell::new(ENTRY, &[], timestamp, None) };
        Ok(value.zip(newest).map(source).into_iter().collect())
    }

    fn source<'r>(&self, cell: Cell<'r>) -> Result<Source<'r>> {
        let (key, value) = match self.column.ty.is_multi_cell() {
            true => cells::element(&self.column.ty, cell.path, cell.value)?,
            false => (Cow::default(), cell.value.into()),
        };
        let cell = Cell { column: ENTRY, value: &[], ..cell };
        Ok(match self.index.target {
            IndexTarget::Keys => Source { key: None, value: key, cell },
            IndexTarget::Entries => Source { key: Some(key), value, cell },
            _ => Source { key: None, value, cell },
        })
    }

    /// The term of a value that has been folded.
    pub fn term(&self, key: Option<&[u8]>, value: &[u8]) -> Vec<u8> {
        let mut term = Vec::new();
        if let (Some(key), Type::Map { key: key_type, .. }) = (key, &self.column.ty) {
            ordered::encode(key_type, Order::Ascending, key, &mut term);
        }
        ordered::encode(self.ty, Order::Ascending, value, &mut term);
        term
    }

    /// The partition that holds the entries of a term, and the prefix of their clustering keys.
    pub fn term_location(&self, term: Vec<u8>) -> (Vec<u8>, Vec<u8>) {
        match self.is_ordered {
            true => (ORDERED_PARTITION.to_vec(), term),
            false if term.len() > MAX_PLAIN_TERM => ([&[0], &Md5::digest(term)[..]].concat(), Vec::new()),
            false => (term, Vec::new()),
        }
    }

    /// The partition key and the clustering key of the entry for a source in this row.
    pub fn locate(&self, source: &Source<'_>, key: KeyRef<'_>, row: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let (partition, mut clustering) =
            self.term_location(self.term(source.key.as_deref(), &self.folding.apply(&source.value)));
        clustering.extend(self.position(key, row));
        (partition, clustering)
    }

    pub fn position(&self, key: KeyRef<'_>, row: &[u8]) -> Vec<u8> {
        let mut position = token_prefix(key.token);
        ordered::encode(&Type::Blob, Order::Ascending, key.bytes, &mut position);
        position.extend(row.iter().filter(|_| !self.points_to_partitions()));
        position
    }

    /// The position in an entry's clustering key.
    pub fn position_in<'k>(&self, entry: &'k [u8]) -> Result<&'k [u8]> {
        if self.is_ordered { ordered::skip(self.ty, Order::Ascending, entry) } else { Ok(entry) }
    }

    /// The partition that a position points to, and the rows in it.
    pub fn target(&self, position: &[u8]) -> Result<(PartitionKey, ClusteringRange)> {
        let damaged =
            || Error::Server(format!("the index {} is damaged; drop it and create it again", self.index.name));
        let mut key = Vec::new();
        let row = ordered::decode(&Type::Blob, Order::Ascending, position.get(9..).ok_or_else(damaged)?, &mut key)?;
        let rows = match self.points_to_partitions() {
            true => Span::ALL.into(),
            false => Span { start: row, end: &[row, &[0]].concat() }.into(),
        };
        Ok((PartitionKey::new(&key), rows))
    }

    /// Refuses to look up a value that is too long to have been indexed.
    pub fn check_operand(&self, check: &Check<'_>) -> Result<()> {
        let length = check.operand().map_or(0, |(key, value)| key.map_or(0, <[u8]>::len) + value.len());
        ensure!(
            self.index.kind == IndexKind::Sai || length <= keys::MAX_KEY_LENGTH,
            "the index {} cannot look up a value of more than 64 KiB",
            self.index.name
        );
        Ok(())
    }
}

/// The token of a position, or of a bound that is at least a [`token_prefix`].
pub(crate) fn token_in(position: &[u8]) -> Token {
    let token = position.get(1..).and_then(<[u8]>::first_chunk);
    token.map_or(Token::MIN, |&token| Token(i64::from_be_bytes(token) ^ i64::MIN))
}

/// What the positions with this token start with.
pub(crate) fn token_prefix(token: Token) -> Vec<u8> {
    [&[POSITION][..], &(token.0 ^ i64::MIN).to_be_bytes()].concat()
}
