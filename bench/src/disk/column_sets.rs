//! Compares three encodings of a row's set of columns. The sizes are computed from the rows alone, with none of the
//! server's code.

use anyhow::Result;

use super::shape::{self, DataShape};

/// Rows that are compressed together: about a block's worth of small ones.
const BLOCK_ROWS: usize = 128;

/// Bytes a row, before compression and after.
#[derive(Clone, Copy)]
pub struct Cost {
    /// Uncompressed.
    pub plain: f64,
    /// With zstd, apart from the rest of the row.
    pub compressed: f64,
}

/// The cost of each encoding.
pub struct EncodingCosts {
    /// A count, and a length and a name for each column.
    pub names: Cost,
    /// A bit for each of the table's columns.
    pub bitmap: Cost,
    /// The id of the set, from 1, as a varint. No shape has so many sets that this takes a second byte.
    pub id: Cost,
}

impl EncodingCosts {
    /// Computes the costs for a shape's first `rows` rows.
    pub fn of(shape: DataShape, rows: u32) -> Result<Self> {
        let sets = shape.sets();
        // A row's set is drawn at random, so any order of the rows compresses alike.
        let used: Vec<_> = (0..rows).map(|row| shape.primary_key(row, rows).set(sets.len())).collect();
        let cost = |encoded: Vec<Vec<u8>>| {
            let (mut plain, mut compressed, mut zstd) = (0, 0, zstd::bulk::Compressor::new(0)?);
            for block in used.chunks(BLOCK_ROWS) {
                let bytes: Vec<u8> = block.iter().flat_map(|&set| &encoded[set]).copied().collect();
                plain += bytes.len();
                compressed += zstd.compress(&bytes)?.len().min(bytes.len());
            }
            anyhow::Ok(Cost { plain: plain as f64 / f64::from(rows), compressed: compressed as f64 / f64::from(rows) })
        };
        Ok(Self {
            names: cost(sets.iter().map(|set| names(set)).collect())?,
            bitmap: cost(sets.iter().map(|set| bitmap(set, shape.columns())).collect())?,
            id: cost((1..=sets.len()).map(|id| vec![id as u8]).collect())?,
        })
    }
}

fn names(set: &[usize]) -> Vec<u8> {
    let mut bytes = vec![set.len() as u8];
    for name in set.iter().copied().map(shape::column_name) {
        bytes.push(name.len() as u8);
        bytes.extend(name.bytes());
    }
    bytes
}

fn bitmap(set: &[usize], columns: usize) -> Vec<u8> {
    let mut bytes = vec![0; columns.div_ceil(8)];
    set.iter().for_each(|column| bytes[column / 8] |= 1 << (column % 8));
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn costs_follow_from_the_shapes() {
        let plain = |shape| EncodingCosts::of(shape, 3_000).map(|it| [it.names, it.bitmap, it.id].map(|it| it.plain));
        // Five names of six bytes, each after its length, and a count.
        assert_eq!(plain(DataShape::Paper).unwrap(), [36.0, 1.0, 1.0]);
        assert_eq!(plain(DataShape::Sparse).unwrap()[1..], [25.0, 1.0]);
        // A narrow row has 7.5 columns on average.
        assert!((plain(DataShape::Narrow).unwrap()[0] - 53.5).abs() < 1.0);
    }
}
