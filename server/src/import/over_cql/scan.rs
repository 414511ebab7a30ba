//! Reads a range of tokens in pages, each of about the same number of bytes however large the rows are.

use std::ops::RangeInclusive;

use anyhow::Result;

use super::row::{self, Row};
use super::table_spec::{Side, TableSpec};
use crate::import::connection::{Connection, is_read_failure};
use crate::import::page::{Value, bigint};
use crate::import::request::Request;

const PAGE_BYTES: usize = 1 << 20;
const FIRST_ROWS: usize = 32;
const MAX_ROWS: usize = 2_048;

pub struct Scan<'a> {
    spec: &'a TableSpec,
    side: Side,
    request: Request<'a>,
    rows: usize,
    /// It falls when a page has more tombstones than Cassandra will read, and rises slowly.
    max_rows: usize,
    /// The paging state of the next request, or `None` at the end.
    state: Option<Value>,
}

impl<'a> Scan<'a> {
    pub fn new(spec: &'a TableSpec, side: Side, tokens: &RangeInclusive<i64>) -> Self {
        let request =
            Request { text: &spec.reads(side).scan, values: [*tokens.start(), *tokens.end()].map(bigint).into() };
        Self { spec, side, request, rows: FIRST_ROWS, max_rows: MAX_ROWS, state: Some(None) }
    }

    /// The next rows, of which there is at least one; or none at the end.
    pub fn next(&mut self, connection: &mut Connection<'_>) -> Result<Vec<Row>> {
        while let Some(state) = self.state.clone() {
            let outcome = connection.with_retries(|connection| {
                let (asked, page) = (row::now(), connection.fetch(&self.request, (self.rows as i32, &state)));
                page.map(|page| (asked, page)).inspect_err(|error| {
                    self.rows = if is_read_failure(error) { self.rows } else { self.rows.div_ceil(4) };
                })
            });
            let (asked, page) = match outcome {
                Err(error) if is_read_failure(&error) && self.rows > 1 => {
                    self.max_rows = self.rows.div_ceil(4);
                    self.rows = self.max_rows;
                    continue;
                }
                outcome => outcome?,
            };
            (self.state, self.max_rows) = (page.more.map(Some), MAX_ROWS.min(self.max_rows + self.max_rows / 16 + 1));
            if !page.rows.is_empty() {
                self.rows = (PAGE_BYTES * page.rows.len() / page.size).clamp(1, self.max_rows.min(4 * self.rows));
                return page.rows.into_iter().map(|values| Row::new(self.spec, self.side, values, asked)).collect();
            }
        }
        Ok(Vec::new())
    }
}

/// For each primary key its row, and for each partition key its first.
pub fn fetch_rows<'k>(
    connection: &mut Connection<'_>,
    spec: &TableSpec,
    side: Side,
    keys: impl Iterator<Item = &'k [Value]>,
) -> Result<Vec<Option<Row>>> {
    let request = |key: &[Value]| Request {
        text: &spec.reads(side).by_key[usize::from(key.len() < spec.key_lengths.1)],
        values: key.to_vec(),
    };
    let (requests, asked): (Vec<_>, _) = (keys.map(request).collect(), row::now());
    let pages = connection.with_retries(|connection| connection.run_all(&requests))?;
    pages
        .into_iter()
        .map(|mut page| page.rows.pop().map(|values| Row::new(spec, side, values, asked)).transpose())
        .collect()
}
