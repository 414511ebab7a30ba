//! Compares a range of tokens on both sides: every row, value, write time and expiry.
//!
//! The two are not read at one instant, and a TTL is carried as the seconds that are left. So expiries may differ by
//! [`SLACK`], and a cell that is about to expire may be on one side only.

use std::collections::VecDeque;

use anyhow::Result;

use super::connection::Connection;
use super::layout::Layout;
use super::row::{self, Cell, Row};
use super::scan::Scan;

/// In seconds.
const SLACK: i64 = 30;

/// The rows of one side.
pub struct Side<'a, 'c> {
    scan: Scan<'a>,
    connection: &'a mut Connection<'c>,
    rows: VecDeque<Row>,
}

/// What one step of a comparison found.
pub enum Finding {
    /// The row at this token is on both sides, and equal.
    Equal(i64),
    Different(String),
    End,
}

impl<'a, 'c> Side<'a, 'c> {
    pub fn new(scan: Scan<'a>, connection: &'a mut Connection<'c>) -> Self {
        Self { scan, connection, rows: VecDeque::new() }
    }

    fn peek(&mut self) -> Result<Option<&Row>> {
        if self.rows.is_empty() {
            self.rows = self.scan.next(self.connection)?.into();
        }
        Ok(self.rows.front())
    }
}

/// Compares the next rows, and moves past them.
pub fn step<'a, 'c>(layout: &Layout, theirs: &mut Side<'a, 'c>, ours: &mut Side<'a, 'c>) -> Result<Finding> {
    loop {
        let (left, right, horizon) = (theirs.peek()?, ours.peek()?, row::now() + SLACK);
        let is_fading = |row: &Row| {
            let mut own = row.cells.iter().filter(|cell| row.is_static_only() || !layout.fields[cell.field].is_static);
            let first = own.next();
            first.is_some() && first.into_iter().chain(own).all(|cell| expires_by(cell, horizon))
        };
        let (verdict, row) = match (left, right) {
            (None, None) => return Ok(Finding::End),
            (Some(left), Some(right)) if left.key == right.key => {
                let finding = match difference(&left.cells, &right.cells, horizon) {
                    Some(field) => {
                        Finding::Different(format!("{} differs at token {}", layout.fields[field].name, left.token))
                    }
                    None => Finding::Equal(left.token),
                };
                drop((theirs.rows.pop_front(), ours.rows.pop_front()));
                return Ok(finding);
            }
            (Some(left), _) if is_fading(left) => {
                theirs.rows.pop_front();
                continue;
            }
            (_, Some(right)) if is_fading(right) => {
                ours.rows.pop_front();
                continue;
            }
            (Some(left), Some(right)) if left.token == right.token => ("the rows differ", left),
            (Some(left), Some(right)) if left.token > right.token => ("only Terrace has a row", right),
            (Some(left), _) => ("Terrace lacks a row", left),
            (None, Some(right)) => ("only Terrace has a row", right),
        };
        return Ok(Finding::Different(format!("{verdict} at token {}", row.token)));
    }
}

fn expires_by(cell: &Cell, horizon: i64) -> bool {
    cell.stamp.expires.is_some_and(|expires| expires <= horizon)
}

/// The first field in which two rows differ.
fn difference(mut left: &[Cell], mut right: &[Cell], horizon: i64) -> Option<usize> {
    let are_equal = |a: &Cell, b: &Cell| {
        let is_as_mortal =
            a.stamp.expires.unwrap_or(i64::MAX).abs_diff(b.stamp.expires.unwrap_or(i64::MAX)) <= SLACK as u64;
        (a.field, &a.value, a.stamp.timestamp) == (b.field, &b.value, b.stamp.timestamp) && is_as_mortal
    };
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
    use super::super::row::Stamp;
    use super::*;

    fn cell(field: usize, value: &'static str, timestamp: i64, expires: Option<i64>) -> Cell {
        Cell { field, value: value.into(), stamp: Stamp { timestamp: Some(timestamp), expires } }
    }

    #[test]
    fn only_the_passing_of_time_is_excused() {
        let row = [cell(0, "a", 1, None), cell(1, "b", 1, Some(100)), cell(2, "c", 1, Some(500))];
        let against = |other: &[Cell]| (difference(&row, other, 100), difference(other, &row, 100));
        assert_eq!(against(&[cell(0, "a", 1, None), cell(2, "c", 1, Some(500 + SLACK))]), (None, None));
        for (other, field) in [
            ([cell(0, "x", 1, None), cell(2, "c", 1, Some(500))], 0),
            ([cell(0, "a", 2, None), cell(2, "c", 1, Some(500))], 0),
            ([cell(0, "a", 1, None), cell(2, "c", 1, Some(501 + SLACK))], 2),
            ([cell(0, "a", 1, None), cell(2, "c", 1, None)], 2),
            ([cell(0, "a", 1, None), cell(1, "b", 1, Some(100))], 2),
        ] {
            assert_eq!(against(&other), (Some(field), Some(field)), "{other:?}");
        }
    }
}
