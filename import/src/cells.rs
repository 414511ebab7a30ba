//! Takes the cells of a row over. Values have one form on both sides, and paths and counters do not.
//!
//! The grace period of every tombstone and expired value starts again. Files that are imported later may hold what it shadows.

use std::borrow::Cow;
use std::collections::BTreeMap;

use terrace_cql::schema::Column;
use terrace_cql::types::{Type, cells};
use terrace_storage::{Cell, ColumnId, Deletion, Expiry, Life, Marker, RowBuilder, Seconds, Timestamp};

use crate::counter::Counter;
use crate::error::{Problem, Step};
use crate::input::Mapping;
use crate::sstable::{RawCell, RowVisitor, Shape};

/// The time of a UUID at the start of 1970, in its units of 100 ns.
const UUID_EPOCH: i64 = 0x01B2_1DD2_1381_4000;

pub(crate) fn check_value(column: &Column, ty: &Type, value: &[u8]) -> Step<()> {
    // Thrift could write an empty value of any type.
    let checked = if value.is_empty() { Ok(()) } else { ty.validate(value) };
    checked.map_err(|_| Problem::Mismatch(format!("it has a value of {:?} that is no {ty}", column.name)))
}

/// Returns the type of the cell's value, unless it is an element of a set.
pub(crate) fn check_path<'c>(column: &'c Column, path: &[u8]) -> Step<Option<&'c Type>> {
    let unfit = || Problem::Mismatch(format!("it has an element or a field that {:?} cannot have", column.name));
    match &column.ty {
        ty if !ty.is_multi_cell() => Ok(Some(ty)),
        Type::List { element, .. } if path.len() == 16 => Ok(Some(element)),
        Type::Set { element, .. } => check_value(column, element, path).map(|()| None),
        Type::Map { key, value, .. } => check_value(column, key, path).map(|()| Some(&**value)),
        ty => {
            let position = path.try_into().map(u16::from_be_bytes).map_err(|_| unfit())?;
            ty.component(position.into()).map(Some).ok_or_else(unfit)
        }
    }
}

/// Cassandra orders a list by time UUIDs. The time becomes a position in Terrace's unit, and the rest keeps elements apart.
fn list_path(uuid: &[u8]) -> Vec<u8> {
    let time =
        [6, 7, 4, 5, 0, 1, 2, 3].iter().fold(0, |time: i64, &at| time << 8 | i64::from(uuid[at])) & (i64::MAX >> 3);
    let position = cells::list_path((time - UUID_EPOCH).saturating_mul(100));
    position.into_iter().chain(uuid[8..].iter().map(|byte| byte ^ 0x80)).collect()
}

/// Gathers one row from all the inputs that have it.
pub(crate) struct RowMerger<'a, 'b> {
    pub row: RowBuilder<'b>,
    /// Those of the input that is being read.
    pub columns: &'a [Mapping<'a>],
    pub now: Seconds,
    /// The timestamp up to which the row is deleted. Only a table of counters needs it.
    pub deleted_up_to: Option<Timestamp>,
    pub counters: BTreeMap<ColumnId, Counter>,
    /// The greatest timestamp so far.
    pub newest: Option<Timestamp>,
}

impl RowMerger<'_, '_> {
    fn renewed(&self, expiry: Expiry) -> Expiry {
        if expiry.at > self.now { expiry } else { Expiry { ttl: 0, at: self.now } }
    }

    /// Writes each counter as its total. Its timestamp is raised by `round`, so that it replaces the total of an earlier round
    /// even if the cells that have come since are older.
    pub fn finish(mut self, round: i64) {
        for (column, counter) in std::mem::take(&mut self.counters) {
            let Some(newest) = counter.newest.max(counter.newest_shadowed).max(counter.deletion.map(|it| it.timestamp))
            else {
                continue;
            };
            let (timestamp, total) = (newest.saturating_add(round), counter.total().to_be_bytes());
            self.row.cell(match counter.newest.is_some() && counter.deletion.is_none() {
                true => Cell::new(column, &total, timestamp, None),
                false => Cell::tombstone(column, Deletion { timestamp, at: self.now }),
            });
        }
    }

    fn count(&mut self, column: ColumnId, cell: RawCell<'_>) -> Step<()> {
        let (counter, RawCell { timestamp, .. }) = (self.counters.entry(column).or_default(), cell);
        match cell.life {
            _ if Some(timestamp) <= self.deleted_up_to => {
                counter.newest_shadowed = counter.newest_shadowed.max(Some(timestamp))
            }
            Life::Deleted(at) => counter.deletion = counter.deletion.max(Some(Deletion { timestamp, at })),
            _ => counter.add(cell.value, timestamp)?,
        }
        Ok(())
    }
}

impl RowVisitor for RowMerger<'_, '_> {
    fn head(&mut self, marker: Option<Marker>, deletion: Option<Deletion>) {
        self.newest = self.newest.max(marker.map(|it| it.timestamp)).max(deletion.map(|it| it.timestamp));
        if let Some(marker) = marker {
            let expiry = marker.expiry.map(|expiry| self.renewed(expiry));
            self.row.mark(Marker { expiry, ..marker });
        }
        if let Some(deletion) = deletion {
            self.row.delete(Deletion { at: self.now, ..deletion });
        }
    }

    fn column_deletion(&mut self, column: usize, deletion: Deletion) {
        if let Mapping::Column { column, dropped_at, .. } = self.columns[column]
            && Some(deletion.timestamp) > dropped_at
        {
            self.row.cell(Cell::tombstone(column.id, Deletion { at: self.now, ..deletion }));
        }
    }

    #[inline]
    fn cell(&mut self, column: usize, cell: RawCell<'_>) -> Step<()> {
        let RawCell { path, value, timestamp, life } = cell;
        self.newest = self.newest.max(Some(timestamp));
        let (column, shape) = match (self.columns[column], life) {
            (Mapping::Column { column, shape, dropped_at }, _) if Some(timestamp) > dropped_at => (column, shape),
            (Mapping::Marker, life) => {
                match life {
                    Life::Deleted(at) => self.head(None, Some(Deletion { timestamp, at })),
                    Life::Until(expiry) => self.head(Some(Marker { timestamp, expiry: Some(expiry) }), None),
                    Life::Forever => self.head(Some(Marker { timestamp, expiry: None }), None),
                }
                return Ok(());
            }
            _ => return Ok(()),
        };
        let (path, value): (Cow<'_, [u8]>, _) = match shape {
            Shape::Single => (path.into(), value.into()),
            Shape::Counter => return self.count(column.id, cell),
            Shape::Fields => check_path(column, path).map(|_| (path.into(), value.into()))?,
            Shape::List => check_path(column, path).map(|_| (list_path(path).into(), value.into()))?,
            Shape::Set | Shape::Map => {
                let (path, value) = check_path(column, path).map(|_| cells::keyed_cell(&column.ty, path, value))?;
                (path.into(), value)
            }
        };
        let (life, value) = match life {
            Life::Deleted(_) => (Life::Deleted(self.now), &value[..0]),
            Life::Until(expiry) if expiry.at <= self.now => (Life::Until(self.renewed(expiry)), &value[..0]),
            _ => (life, &*value),
        };
        self.row.cell(Cell { column: column.id, path: &path, timestamp, life, value });
        Ok(())
    }
}

/// Finds the timestamp of a row's own tombstone.
#[derive(Default)]
pub(crate) struct RowDeletion(pub Option<Timestamp>);

impl RowVisitor for RowDeletion {
    fn head(&mut self, _: Option<Marker>, deletion: Option<Deletion>) {
        self.0 = self.0.max(deletion.map(|it| it.timestamp));
    }

    fn column_deletion(&mut self, _: usize, _: Deletion) {}

    fn cell(&mut self, _: usize, _: RawCell<'_>) -> Step<()> {
        Ok(())
    }
}
