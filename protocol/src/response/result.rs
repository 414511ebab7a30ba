//! RESULT, in all its kinds but the schema change, which shares its body with the event.
//!
//! Columns are given as an iterator of [`Column`], so that the caller's own description of them is written as it is.

use super::{DataType, Response, TypeEncoder};
use crate::notation::Writer;
use crate::{Opcode, Version};

const VOID: i32 = 1;
const ROWS: i32 = 2;
const SET_KEYSPACE: i32 = 3;
const PREPARED: i32 = 4;
pub(super) const SCHEMA_CHANGE: i32 = 5;

const GLOBAL_TABLE: i32 = 0x01;
const HAS_MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;
const METADATA_CHANGED: i32 = 0x08;

/// The result of a statement that returns nothing.
#[derive(Clone, Copy, Debug)]
pub struct Void;

impl Response for Void {
    const OPCODE: Opcode = Opcode::Result;

    fn encode(&self, _: Version, out: &mut Vec<u8>) {
        out.int(VOID);
    }
}

/// The result of USE, with the keyspace.
#[derive(Clone, Copy, Debug)]
pub struct SetKeyspace<'a>(pub &'a str);

impl Response for SetKeyspace<'_> {
    const OPCODE: Opcode = Opcode::Result;

    fn encode(&self, _: Version, out: &mut Vec<u8>) {
        out.int(SET_KEYSPACE);
        out.string(self.0);
    }
}

/// A column of a result, or a bind marker.
#[derive(Clone, Copy, Debug)]
pub struct Column<'a, T> {
    /// The keyspace of the column's table.
    pub keyspace: &'a str,
    /// The column's table.
    pub table: &'a str,
    /// The column's name.
    pub name: &'a str,
    /// The column's type.
    pub data_type: T,
}

/// What precedes the rows of a result.
#[derive(Clone, Copy, Debug)]
pub struct RowsMetadata<'a, C> {
    /// The columns.
    pub columns: C,
    /// Whether to send only how many columns there are.
    pub skip_columns: bool,
    /// The id of the columns, if the client holds another (v5). They are then sent in any case.
    pub new_id: Option<&'a [u8]>,
    /// Where the next page starts, if there is one.
    pub paging_state: Option<&'a [u8]>,
}

impl<'c, T: DataType, C: ExactSizeIterator<Item = Column<'c, T>> + Clone> RowsMetadata<'_, C> {
    /// Appends a result up to its first row, for a caller that then appends the cells in place, each as
    /// `[int length][bytes]`.
    #[inline]
    pub fn begin_rows(&self, version: Version, out: &mut Vec<u8>) -> RowCount {
        out.int(ROWS);
        self.encode(version, out);
        let count = RowCount(out.len());
        out.int(0);
        count
    }

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        let new_id = self.new_id.filter(|_| version >= Version::V5);
        let skip = self.skip_columns && self.new_id.is_none();
        let table = if skip { None } else { common_table(self.columns.clone()) };
        out.int(
            flag(table.is_some(), GLOBAL_TABLE)
                | flag(self.paging_state.is_some(), HAS_MORE_PAGES)
                | flag(skip, NO_METADATA)
                | flag(new_id.is_some(), METADATA_CHANGED),
        );
        out.int(self.columns.len() as i32);
        if self.paging_state.is_some() {
            out.bytes(self.paging_state);
        }
        if let Some(id) = new_id {
            out.short_bytes(id);
        }
        if !skip {
            encode_columns(self.columns.clone(), table, version, out);
        }
    }
}

/// The place in a result that says how many rows follow.
#[derive(Debug)]
#[must_use]
pub struct RowCount(usize);

impl RowCount {
    /// Fills in the number of rows.
    #[inline]
    pub fn set(self, count: usize, out: &mut [u8]) {
        out[self.0..self.0 + 4].copy_from_slice(&(count as i32).to_be_bytes());
    }
}

/// A page of rows.
#[derive(Clone, Copy, Debug)]
pub struct Rows<'a, C> {
    /// The page's columns and paging state.
    pub metadata: RowsMetadata<'a, C>,
    /// How many rows there are.
    pub count: usize,
    /// The rows' cells, each as `[int length][bytes]`.
    pub cells: &'a [u8],
}

impl<'c, T: DataType, C: ExactSizeIterator<Item = Column<'c, T>> + Clone> Response for Rows<'_, C> {
    const OPCODE: Opcode = Opcode::Result;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        self.metadata.begin_rows(version, out).set(self.count, out);
        out.raw(self.cells);
    }
}

/// The result of PREPARE.
#[derive(Clone, Copy, Debug)]
pub struct Prepared<'a, C> {
    /// The id to execute it by.
    pub id: &'a [u8],
    /// The id of `columns` (v5).
    pub result_metadata_id: &'a [u8],
    /// The statement's bind markers.
    pub markers: C,
    /// Which markers make up the partition key, in key order; empty unless all its parts are markers (from v4 on).
    pub partition_key: &'a [u16],
    /// The columns of its result; none if it has no rows, or their shape depends on the data.
    pub columns: C,
}

impl<'c, T: DataType, C: ExactSizeIterator<Item = Column<'c, T>> + Clone> Response for Prepared<'_, C> {
    const OPCODE: Opcode = Opcode::Result;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        out.int(PREPARED);
        out.short_bytes(self.id);
        if version >= Version::V5 {
            out.short_bytes(self.result_metadata_id);
        }

        let table = common_table(self.markers.clone());
        out.int(flag(table.is_some(), GLOBAL_TABLE));
        out.int(self.markers.len() as i32);
        if version >= Version::V4 {
            out.int(self.partition_key.len() as i32);
            self.partition_key.iter().for_each(|&marker| out.short(marker));
        }
        encode_columns(self.markers.clone(), table, version, out);

        let skip_columns = self.columns.len() == 0;
        RowsMetadata { columns: self.columns.clone(), skip_columns, new_id: None, paging_state: None }
            .encode(version, out);
    }
}

fn flag(set: bool, flag: i32) -> i32 {
    if set { flag } else { 0 }
}

/// The keyspace and table of the columns, if there are some and they all have the same.
fn common_table<'c, T>(columns: impl Iterator<Item = Column<'c, T>>) -> Option<(&'c str, &'c str)> {
    let mut tables = columns.map(|column| (column.keyspace, column.table));
    let first = tables.next()?;
    tables.all(|table| table == first).then_some(first)
}

fn encode_columns<'c>(
    columns: impl Iterator<Item = Column<'c, impl DataType>>,
    common_table: Option<(&str, &str)>,
    version: Version,
    out: &mut Vec<u8>,
) {
    if let Some((keyspace, table)) = common_table {
        out.string(keyspace);
        out.string(table);
    }
    for column in columns {
        if common_table.is_none() {
            out.string(column.keyspace);
            out.string(column.table);
        }
        out.string(column.name);
        column.data_type.encode(TypeEncoder::new(version, out));
    }
}
