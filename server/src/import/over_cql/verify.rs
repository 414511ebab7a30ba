//! Compares a range of tokens on both sides: every row, value, write time and expiry.
//!
//! The two are not read at one instant, and a TTL is carried as the seconds that are left. So expiries may differ by
//! [`EXPIRY_TOLERANCE`], and a cell that is about to expire may be on one side only.

use std::collections::VecDeque;

use anyhow::Result;

use super::row::{self, Cell, Row};
use super::scan::{Scan, fetch_rows};
use super::table_spec::{Side, TableSpec};
use crate::import::connection::Connection;
use crate::import::page::{Value, text};
use crate::import::request::Request;

/// How far two expiry times may differ, in seconds.
const EXPIRY_TOLERANCE: i64 = 30;

/// A position in the rows of one side.
pub struct RowCursor<'a, 'c> {
    scan: Scan<'a>,
    connection: &'a mut Connection<'c>,
    rows: VecDeque<Row>,
}

/// What one step of a comparison found.
pub enum Comparison {
    /// The row at this token is on both sides, and equal.
    Equal(i64),
    Different(String),
    End,
}

impl<'a, 'c> RowCursor<'a, 'c> {
    pub fn new(scan: Scan<'a>, connection: &'a mut Connection<'c>) -> Self {
        Self { scan, connection, rows: VecDeque::new() }
    }

    fn peek(&mut self) -> Result<Option<&Row>> {
        if self.rows.is_empty() {
            self.rows = self.scan.next(self.connection)?.into();
        }
        Ok(self.rows.front())
    }

    fn has(&mut self, spec: &TableSpec, side: Side, key: &[Value]) -> Result<bool> {
        Ok(fetch_rows(self.connection, spec, side, [present(spec, key)].into_iter())?.pop().flatten().is_some())
    }

    /// A key that this side has, as JSON.
    fn show(&mut self, spec: &TableSpec, key: &[Value]) -> Result<String> {
        let key = present(spec, key);
        let request =
            [Request { text: &spec.show_key[usize::from(key.len() < spec.key_lengths.1)], values: key.to_vec() }];
        let json = self
            .connection
            .with_retries(|connection| connection.run_all(&request))?
            .pop()
            .and_then(|mut it| it.rows.pop()?.pop());
        Ok(json.map_or_else(|| "that has just been deleted".into(), |json| text(&json)))
    }
}

/// The key of a row, or of its partition if it has only static cells.
fn present<'k>(spec: &TableSpec, key: &'k [Value]) -> &'k [Value] {
    if key.iter().all(Option::is_some) { key } else { &key[..spec.key_lengths.0] }
}

/// Compares the next rows, and moves past them.
pub fn step<'a, 'c>(
    spec: &TableSpec,
    source: &mut RowCursor<'a, 'c>,
    destination: &mut RowCursor<'a, 'c>,
) -> Result<Comparison> {
    loop {
        let (left, right, horizon) = (source.peek()?, destination.peek()?, row::now() + EXPIRY_TOLERANCE);
        let is_expiring = |row: &Row| {
            let mut own = row.cells.iter().filter(|cell| row.is_static_only() || !spec.fields[cell.field].is_static);
            let first = own.next();
            first.is_some() && first.into_iter().chain(own).all(|cell| expires_by(cell, horizon))
        };
        let (is_in_source, key) = match (left, right) {
            (None, None) => return Ok(Comparison::End),
            (Some(left), Some(right)) if left.key == right.key => {
                let comparison = match difference(&left.cells, &right.cells, horizon) {
                    Some(field) => {
                        let key = left.key.clone();
                        Comparison::Different(format!(
                            "{} differs in {}",
                            spec.fields[field].name,
                            source.show(spec, &key)?
                        ))
                    }
                    None => Comparison::Equal(left.token),
                };
                drop((source.rows.pop_front(), destination.rows.pop_front()));
                return Ok(comparison);
            }
            (Some(left), _) if is_expiring(left) => {
                source.rows.pop_front();
                continue;
            }
            (_, Some(right)) if is_expiring(right) => {
                destination.rows.pop_front();
                continue;
            }
            (Some(left), Some(right)) if left.token == right.token => {
                let (left, right) = (left.key.clone(), right.key.clone());
                let has_left = destination.has(spec, Side::Destination, &left)?;
                if has_left { (false, right) } else { (true, left) }
            }
            (Some(left), Some(right)) if left.token > right.token => (false, right.key.clone()),
            (Some(left), _) => (true, left.key.clone()),
            (None, Some(right)) => (false, right.key.clone()),
        };
        return Ok(Comparison::Different(match is_in_source {
            true => format!("Terrace lacks the row {}", source.show(spec, &key)?),
            false => format!("only Terrace has the row {}; see --delete", destination.show(spec, &key)?),
        }));
    }
}

/// Whether Terrace has the same cell as Cassandra, as far as Cassandra shows its times.
pub fn are_equal(a: &Cell, b: &Cell) -> bool {
    let (expires, has_times) =
        ([a, b].map(|it| it.times.expires.unwrap_or(i64::MAX)), a.times.timestamp.and(b.times.timestamp));
    let same_times =
        a.times.timestamp == b.times.timestamp && expires[0].abs_diff(expires[1]) <= EXPIRY_TOLERANCE as u64;
    (a.field, &a.value) == (b.field, &b.value) && (same_times || has_times.is_none())
}

fn expires_by(cell: &Cell, horizon: i64) -> bool {
    cell.times.expires.is_some_and(|expires| expires <= horizon)
}

/// The first field in which two rows differ. Cells that expire by `horizon` may be missing from either.
fn difference(mut left: &[Cell], mut right: &[Cell], horizon: i64) -> Option<usize> {
    loop {
        (left, right) = match (left, right) {
            ([a, left @ ..], [b, right @ ..]) if are_equal(a, b) => (left, right),
            ([a, left @ ..], _) if expires_by(a, horizon) => (left, right),
            (_, [b, right @ ..]) if expires_by(b, horizon) => (left, right),
            _ => return left.first().into_iter().chain(right.first()).map(|cell| cell.field).min(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::super::row::CellTimes;
    use super::*;

    fn cell(field: usize, value: &'static str, timestamp: i64, expires: Option<i64>) -> Cell {
        Cell { field, value: value.into(), times: CellTimes { timestamp: Some(timestamp), expires } }
    }

    #[test]
    fn only_the_passing_of_time_is_tolerated() {
        let row = [cell(0, "a", 1, None), cell(1, "b", 1, Some(100)), cell(2, "c", 1, Some(500))];
        let against = |other: &[Cell]| (difference(&row, other, 100), difference(other, &row, 100));
        assert_eq!(against(&[cell(0, "a", 1, None), cell(2, "c", 1, Some(500 + EXPIRY_TOLERANCE))]), (None, None));
        for (other, field) in [
            ([cell(0, "x", 1, None), cell(2, "c", 1, Some(500))], 0),
            ([cell(0, "a", 2, None), cell(2, "c", 1, Some(500))], 0),
            ([cell(0, "a", 1, None), cell(2, "c", 1, Some(501 + EXPIRY_TOLERANCE))], 2),
            ([cell(0, "a", 1, None), cell(2, "c", 1, None)], 2),
            ([cell(0, "a", 1, None), cell(1, "b", 1, Some(100))], 2),
        ] {
            assert_eq!(against(&other), (Some(field), Some(field)), "{other:?}");
        }
    }
}
