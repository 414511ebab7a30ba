//! One partition that is larger than memory: written out of order, compacted, and paged in both directions.

use std::io;

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{Parameters, Prepared, Response};

use super::{SHAPE, TestNode, size_of_rows};
use crate::client::{self, Answer, RequestBuffer};
use crate::load::{Pace, Script};

/// The rows are written in this many passes over the whole partition, so that its SSTables overlap.
const PASSES: u32 = 4;
const PAGE_ROWS: i32 = 5_000;

struct Writes<I> {
    insert: Prepared,
    rows: I,
}

pub(super) fn run(node: &TestNode<'_>, rows: u32) -> Result<()> {
    let (address, admin) = (node.server.address(), node.server.admin());
    client::create_table(address, "wide", "k int, c int, v blob, PRIMARY KEY (k, c)")?;
    node.step(&format!("Write one partition of {}", size_of_rows(rows)), || {
        let mut connection = client::connect(address)?;
        let insert = client::prepare(&mut connection, "INSERT INTO bench.wide (k, c, v) VALUES (0, ?, ?)")?;
        let rows = (0..PASSES).flat_map(|pass| (pass..rows).step_by(PASSES as usize));
        Pace::unlimited(1024, false).run(connection, "writing", Writes { insert, rows }).map(drop)
    })?;
    node.step("Compact it into one SSTable", || {
        admin.flush()?;
        // A compaction can outlast the client's timeout. A repeated request waits for the same compaction.
        let is_late = |error: &anyhow::Error| {
            error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        (0..30)
            .map(|_| admin.compact())
            .find(|result| !result.as_ref().is_err_and(is_late))
            .unwrap_or_else(|| admin.compact())
    })?;
    node.step("Page through it forwards", || page(node, "ASC", 0..rows))?;
    node.step("Page through it backwards", || page(node, "DESC", (0..rows).rev()))
}

/// Bytes that do not compress.
fn value(row: u32) -> Vec<u8> {
    let mut value = vec![0; SHAPE.row_len()];
    fastrand::Rng::with_seed(row.into()).fill(&mut value);
    value
}

fn page(node: &TestNode<'_>, order: &str, mut expected: impl Iterator<Item = u32>) -> Result<()> {
    let statement = format!("SELECT c, v FROM bench.wide WHERE k = 0 ORDER BY c {order}");
    let mut connection = client::connect(node.server.address())?;
    let mut parameters = Parameters { page_size: Some(PAGE_ROWS), ..Parameters::default() };
    loop {
        let page = match connection.query(&statement, &parameters)? {
            Response::Rows(page) => page,
            other => bail!("a page failed: {other:?}"),
        };
        for found in page.rows {
            let Some(row) = expected.next() else { bail!("the partition has too many rows") };
            ensure!(found == [Some(row.to_be_bytes().to_vec()), Some(value(row))], "row {row} is wrong");
        }
        parameters.paging_state = page.paging_state;
        if parameters.paging_state.is_none() {
            ensure!(expected.next().is_none(), "the partition has too few rows");
            return Ok(());
        }
    }
}

impl<I: Iterator<Item = u32>> Script for Writes<I> {
    type Step = u32;

    fn draw(&mut self) -> Option<u32> {
        self.rows.next()
    }

    fn write(&mut self, row: u32, request: &mut RequestBuffer) {
        request.execute(&self.insert).int(row).value(&value(row));
    }

    fn check(&mut self, row: u32, answer: Answer<'_>) -> Result<Option<u32>> {
        ensure!(matches!(answer, Answer::Done), "row {row} was not acknowledged");
        Ok(None)
    }

    fn timed_out(&mut self, _: u32) -> bool {
        true
    }

    fn is_read(_: u32) -> bool {
        false
    }
}
