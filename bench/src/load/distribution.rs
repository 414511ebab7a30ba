//! The operations of a load, and YCSB's distributions for choosing their rows.

use std::fmt;

use clap::ValueEnum;
use fastrand::Rng;

/// YCSB's zipfian constant.
const THETA: f64 = 0.99;
/// 1 / (1 - `THETA`). A whole power takes a few multiplications.
const ALPHA: i32 = 100;
/// YCSB draws scrambled ranks from this many items, whatever the number of rows.
const SCRAMBLED_ITEMS: u64 = 10_000_000_000;
/// Terms of the zeta function that are added one by one. The rest are integrated.
const EXACT_TERMS: u64 = 10_000;

/// One operation on a table.
#[derive(Clone, Copy)]
pub enum Operation {
    /// Reads a row.
    Read(u32),
    /// Reads a row that was never written.
    ReadAbsent(u32),
    /// Rewrites from one to all of a row's columns.
    Update(u32),
    /// Inserts this many rows from a first one on. Several go in one batch.
    Insert(u32, u32),
    /// Rewrites all columns of this many rows from a first one on, in one batch.
    Rewrite(u32, u32),
    /// Rewrites one of a row's columns, as YCSB's updates do.
    UpdateOne(u32),
    /// Reads a row, and then rewrites one of its columns.
    ReadThenUpdate(u32),
    /// Reads this many rows in token order, from a first one on.
    Scan(u32, u32),
    /// Inserts a new row after those loaded. The number counts a run's new rows from 0.
    Add(u32),
    /// Reads the row with this number plus the count of rows that the run has added.
    ReadLatest(u32),
}

/// How rows are chosen.
#[derive(Clone, Copy, ValueEnum)]
pub enum Distribution {
    /// Zipfian, with the last row loaded as the most popular
    Latest,
    /// Zipfian, with the popular rows scattered
    Zipfian,
}

impl fmt::Display for Distribution {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Latest => "latest",
            Self::Zipfian => "zipfian",
        })
    }
}

/// An endless stream of reads and updates.
pub struct Mix {
    rows: u32,
    distribution: Distribution,
    read_percent: u8,
    ranks: Zipf,
    random: Rng,
}

impl Mix {
    /// Every mix has a new seed, so that a run does not replay what an earlier one left in the cache.
    pub fn new(rows: u32, distribution: Distribution, read_percent: u8) -> Self {
        let items = match distribution {
            Distribution::Latest => rows.into(),
            Distribution::Zipfian => SCRAMBLED_ITEMS,
        };
        Self { rows, distribution, read_percent, ranks: Zipf::new(items), random: Rng::new() }
    }

    /// A copy with a new seed.
    pub fn reseeded(&self) -> Self {
        Self { random: Rng::new(), ..*self }
    }

    /// Draws a row.
    pub fn row(&mut self) -> u32 {
        let rank = self.ranks.rank(self.random.f64());
        match self.distribution {
            Distribution::Latest => self.rows - 1 - rank as u32,
            Distribution::Zipfian => (scramble(rank) % u64::from(self.rows)) as u32,
        }
    }
}

impl Iterator for Mix {
    type Item = Operation;

    fn next(&mut self) -> Option<Operation> {
        let row = self.row();
        Some(if self.random.u8(..100) < self.read_percent { Operation::Read(row) } else { Operation::Update(row) })
    }
}

/// YCSB's hash of a number: the magnitude of its 64-bit FNV-1a.
pub fn scramble(number: u64) -> u64 {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3);
    (number.to_le_bytes().into_iter().fold(0xCBF2_9CE4_8422_2325, step) as i64).unsigned_abs()
}

/// Zipfian ranks from zero, by the method of Gray and others that YCSB uses.
#[derive(Clone, Copy)]
struct Zipf {
    items: u64,
    zeta: f64,
    zeta_of_two: f64,
    eta: f64,
}

impl Zipf {
    fn new(items: u64) -> Self {
        let (zeta, zeta_of_two) = (zeta(items), zeta(2));
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - THETA)) / (1.0 - zeta_of_two / zeta);
        Self { items, zeta, zeta_of_two, eta }
    }

    /// The rank for a uniform draw from 0 to 1.
    fn rank(&self, uniform: f64) -> u64 {
        if uniform * self.zeta < self.zeta_of_two {
            return u64::from(uniform * self.zeta >= 1.0);
        }
        let share = (self.eta * uniform - self.eta + 1.0).powi(ALPHA);
        ((self.items as f64 * share) as u64).min(self.items - 1)
    }
}

fn zeta(items: u64) -> f64 {
    let exact = items.min(EXACT_TERMS);
    let integral = |to: u64| (to as f64 + 0.5).powf(1.0 - THETA) / (1.0 - THETA);
    (1..=exact).map(|term| (term as f64).powf(-THETA)).sum::<f64>() + (integral(items) - integral(exact))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are YCSB's first key, and the constant in its `ScrambledZipfianGenerator`.
    #[test]
    fn hash_and_zeta_are_ycsbs() {
        assert_eq!(scramble(0), 6_284_781_860_667_377_211);
        assert!((zeta(SCRAMBLED_ITEMS) - 26.469_028_201_783_02).abs() < 1e-6);
    }

    #[test]
    fn ranks_follow_zipfs_law() {
        let (zipf, draws) = (Zipf::new(1_000_000), 10_000);
        for top in [1, 2, 100, 10_000, 1_000_000] {
            let drawn = (0..draws).filter(|&draw| zipf.rank(f64::from(draw) / f64::from(draws)) < top).count();
            assert!((drawn as f64 / f64::from(draws) - zeta(top) / zipf.zeta).abs() < 0.02, "the top {top}");
        }
    }
}
