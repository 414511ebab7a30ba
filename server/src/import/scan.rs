//! Reads a range of tokens in pages, each of about the same number of bytes however large the rows are.

use std::ops::RangeInclusive;

use anyhow::Result;

use super::connection::Connection;
use super::page::{Value, bigint};
use super::request::Request;
use super::row::{self, Row};
use super::table_spec::TableSpec;

const PAGE_BYTES: usize = 1 << 20;
const FIRST_ROWS: usize = 32;
const MAX_ROWS: usize = 2_048;

pub struct Scan<'a> {
    spec: &'a TableSpec,
    request: Request<'a>,
    rows: usize,
    /// The paging state of the next request, or `None` at the end.
    state: Option<Value>,
}

impl<'a> Scan<'a> {
    pub fn new(spec: &'a TableSpec, tokens: &RangeInclusive<i64>) -> Self {
        let values = [*tokens.start(), *tokens.end()].map(bigint);
        Self { spec, request: Request { text: &spec.scan, values: values.into() }, rows: FIRST_ROWS, state: Some(None) }
    }

    /// The next rows, of which there is at least one; or none at the end.
    pub fn next(&mut self, connection: &mut Connection<'_>) -> Result<Vec<Row>> {
        while let Some(state) = self.state.take() {
            let (asked, page) = connection.with_retries(|connection| {
                let (asked, page) = (row::now(), connection.fetch(&self.request, (self.rows as i32, &state)));
                page.map(|page| (asked, page)).inspect_err(|_| self.rows = self.rows.div_ceil(4))
            })?;
            self.state = page.more.map(Some);
            if !page.rows.is_empty() {
                self.rows = (PAGE_BYTES * page.rows.len() / page.size).clamp(1, MAX_ROWS.min(4 * self.rows));
                return page.rows.into_iter().map(|values| Row::new(self.spec, values, asked)).collect();
            }
        }
        Ok(Vec::new())
    }
}
