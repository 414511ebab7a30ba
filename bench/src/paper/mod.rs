//! The experiments of the paper on the SSD row cache and the schema catalogue.
//!
//! - `phases` runs its main experiment against any server.
//! - `devices` runs that with Terrace's files on slow and fast devices, with the SSD tier, and with write-back.
//! - `catalogue` compares throughput with the catalogue and without.

pub mod catalogue;
pub mod devices;
pub mod phases;

use anyhow::Result;

use crate::load::{Distribution, Mix, Table};

const FRAGMENT_READ_PERCENT: u8 = 10;
const WARM_READ_PERCENT: u8 = 99;

/// Spreads the columns of the latest rows over several SSTables.
fn fragment(table: Table, rows: u32, operations: u32) -> Result<()> {
    let mix = Mix::new(rows, Distribution::Latest, FRAGMENT_READ_PERCENT);
    table.run("fragmenting", mix.take(operations as usize)).map(drop)
}
