//! Decodes the body of a row.
//!
//! ```text
//! body   = previous:vint [timestamp [ttl expiry]] [tombstone] [which columns] column*
//! column = cell | [tombstone] count:vint cell*
//! cell   = flags [timestamp] [seconds] [ttl] [path] [value]
//! ```

use std::ops::Range;

use terrace_storage::{Deletion, Expiry, Life, Marker, Timestamp};

use super::decode::{Decode, sized, split};
use super::{Header, StoredType};
use crate::error::{Problem, Step};

const HAS_TIMESTAMP: u8 = 0x04;
const HAS_TTL: u8 = 0x08;
const HAS_DELETION: u8 = 0x10;
const HAS_ALL_COLUMNS: u8 = 0x20;
const HAS_COLUMN_DELETIONS: u8 = 0x40;

const IS_DELETED: u8 = 0x01;
const IS_EXPIRING: u8 = 0x02;
const IS_EMPTY: u8 = 0x04;
const USES_ROW_TIMESTAMP: u8 = 0x08;
const USES_ROW_TTL: u8 = 0x10;

/// A cell with Cassandra's path and value.
#[derive(Clone, Copy)]
pub(crate) struct RawCell<'a> {
    pub path: &'a [u8],
    pub value: &'a [u8],
    pub timestamp: Timestamp,
    pub life: Life,
}

/// Is given the parts of a row, in this order. A column is named by its place in [`Header::columns`].
pub(crate) trait RowVisitor {
    fn head(&mut self, marker: Option<Marker>, deletion: Option<Deletion>);

    fn column_deletion(&mut self, column: usize, deletion: Deletion);

    fn cell(&mut self, column: usize, cell: RawCell<'_>) -> Step<()>;
}

pub(super) fn decode(
    header: &Header,
    columns: Range<usize>,
    flags: u8,
    mut body: &[u8],
    visitor: &mut impl RowVisitor,
) -> Step<()> {
    let (input, has) = (&mut body, |flag| flags & flag != 0);
    input.vint()?;
    let timestamp = has(HAS_TIMESTAMP).then(|| header.timestamp(input)).transpose()?;
    let expiry = if has(HAS_TTL) { Some(Expiry { ttl: header.ttl(input)?, at: header.seconds(input)? }) } else { None };
    let marker = timestamp.map(|timestamp| Marker { timestamp, expiry });
    visitor.head(marker, if has(HAS_DELETION) { header.deletion(input)? } else { None });

    let present = if has(HAS_ALL_COLUMNS) { Present::AllBut(0) } else { Present::decode(input, columns.len())? };
    let first = columns.start;
    for column in columns.filter(|column| present.contains(column - first)) {
        let (ty, mut count) = (&header.columns[column].ty, 1);
        if ty.shape.has_paths() {
            if has(HAS_COLUMN_DELETIONS) {
                header.deletion(input)?.into_iter().for_each(|deletion| visitor.column_deletion(column, deletion));
            }
            count = input.vint()?;
        }
        (0..count).try_for_each(|_| visitor.cell(column, cell(header, ty, marker, input)?))?;
    }
    if input.is_empty() { Ok(()) } else { Err(Problem::damaged("a row is longer than its cells")) }
}

#[inline]
fn cell<'a>(header: &Header, ty: &StoredType, marker: Option<Marker>, input: &mut &'a [u8]) -> Step<RawCell<'a>> {
    let flags = input.u8()?;
    let (has, lacking) = (|flag| flags & flag != 0, || Problem::damaged("a cell uses times that its row lacks"));
    let timestamp =
        if has(USES_ROW_TIMESTAMP) { marker.ok_or_else(lacking)?.timestamp } else { header.timestamp(input)? };
    let life = if has(USES_ROW_TTL) {
        Life::Until(marker.and_then(|marker| marker.expiry).ok_or_else(lacking)?)
    } else if has(IS_EXPIRING) {
        Life::Until(Expiry { at: header.seconds(input)?, ttl: header.ttl(input)? })
    } else if has(IS_DELETED) {
        Life::Deleted(header.seconds(input)?)
    } else {
        Life::Forever
    };
    let path = if ty.shape.has_paths() { sized(input)? } else { &input[..0] };
    let value = match ty.width {
        _ if has(IS_EMPTY) => &input[..0],
        Some(width) => split(input, width)?,
        None => sized(input)?,
    };
    Ok(RawCell { path, value, timestamp, life })
}

/// Which of the file's columns a row has.
enum Present {
    /// A bit for each that it lacks.
    AllBut(u64),
    /// With 64 columns or more: the places of those that it has, or of those that it lacks.
    Listed { places: Vec<u64>, are_present: bool },
}

impl Present {
    fn decode(input: &mut &[u8], columns: usize) -> Step<Self> {
        let (missing, columns) = (input.vint()?, columns as u64);
        if columns < 64 || missing == 0 {
            return Ok(Self::AllBut(missing));
        }
        let present = columns.checked_sub(missing).ok_or_else(|| Problem::damaged("a row lacks too many columns"))?;
        let are_present = present < columns / 2;
        let places = (0..if are_present { present } else { missing }).map(|_| input.vint()).collect::<Step<_>>()?;
        Ok(Self::Listed { places, are_present })
    }

    #[inline]
    fn contains(&self, place: usize) -> bool {
        match self {
            Self::AllBut(missing) => place >= 64 || missing >> place & 1 == 0,
            Self::Listed { places, are_present } => places.binary_search(&(place as u64)).is_ok() == *are_present,
        }
    }
}
