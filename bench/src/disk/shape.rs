//! The shapes of data whose size is measured, and their numbered rows.

use std::fmt;

use clap::ValueEnum;
use fastrand::Rng;

use crate::load::{Key, Shape, seeded_rng, series};

const NARROW_LEAST: usize = 5;
const SPARSE_COLUMNS: usize = 200;
const SPARSE_SET_LEN: usize = 20;
const SPARSE_SETS: u64 = 50;

/// A shape of data. A key is `user` and up to 19 digits, and text is drawn evenly from 64 characters.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum DataShape {
    /// The first 5 to 10 of 10 text columns, 10 bytes each
    Narrow,
    /// 20 of 200 int columns (0 to 999), in one of 50 recurring sets
    Sparse,
    /// 500 rows a partition, 10 s apart; 5 bigints, each a level, a steady rise and 4 bits of noise
    Series,
    /// 10 text columns of 100 bytes
    Ycsb,
    /// 5 text columns of 75 bytes
    Paper,
}

impl fmt::Display for DataShape {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// The primary key of a row.
pub struct PrimaryKey {
    /// The partition key.
    pub key: Key,
    /// In a time series, the row's index in its partition.
    pub index: Option<u32>,
}

impl DataShape {
    fn text(self) -> Option<Shape> {
        match self {
            Self::Narrow => Some(Shape::NARROW),
            Self::Ycsb => Some(Shape::YCSB),
            Self::Paper => Some(Shape::PAPER),
            Self::Sparse | Self::Series => None,
        }
    }

    /// The table's columns besides the key.
    pub fn columns(self) -> usize {
        self.text().map_or(if self == Self::Sparse { SPARSE_COLUMNS } else { series::COLUMNS }, |text| text.columns)
    }

    /// The column definitions of the CREATE TABLE.
    pub fn definition(self) -> String {
        if self == Self::Series {
            return series::DEFINITION.to_owned();
        }
        let kind = if self == Self::Sparse { "int" } else { "text" };
        let columns: String = (0..self.columns()).map(|column| format!(", {} {kind}", column_name(column))).collect();
        format!("key text PRIMARY KEY{columns}")
    }

    /// The sets of columns that rows of this shape have, each in ascending order.
    pub fn sets(self) -> Vec<Vec<usize>> {
        let sparse = |seed| {
            let mut set = Rng::with_seed(seed).choose_multiple(0..SPARSE_COLUMNS, SPARSE_SET_LEN);
            set.sort_unstable();
            set
        };
        match self {
            Self::Narrow => (NARROW_LEAST..=self.columns()).map(|len| (0..len).collect()).collect(),
            Self::Sparse => (0..SPARSE_SETS).map(|set| sparse(seeded_rng(set, 0).u64(..))).collect(),
            _ => vec![(0..self.columns()).collect()],
        }
    }

    /// The primary key of one of `rows` rows. A time series gets a row in each partition in turn, as a live one does.
    pub fn primary_key(self, row: u32, rows: u32) -> PrimaryKey {
        if self != Self::Series {
            return PrimaryKey { key: Key::of(row), index: None };
        }
        let partitions = rows.div_ceil(series::PARTITION_ROWS);
        PrimaryKey { key: Key::of(row % partitions), index: Some(row / partitions) }
    }

    /// Calls `visit` with a column's value.
    pub fn value<R>(self, primary_key: &PrimaryKey, column: usize, visit: impl FnOnce(&[u8]) -> R) -> R {
        match (self.text(), primary_key.index) {
            (Some(shape), _) => shape.value(primary_key.key.id, column, visit),
            (None, Some(index)) => visit(&series::value(primary_key.key.id, index, column).to_be_bytes()),
            (None, None) => visit(&seeded_rng(primary_key.key.id, column).u32(..1_000).to_be_bytes()),
        }
    }
}

impl PrimaryKey {
    /// The index, below `sets`, of the row's set of columns.
    pub fn set(&self, sets: usize) -> usize {
        seeded_rng(self.key.id, SPARSE_COLUMNS).usize(..sets)
    }
}

/// The name of a column.
pub fn column_name(column: usize) -> String {
    format!("field{column}")
}
