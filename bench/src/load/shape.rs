//! The keys and values of numbered rows.

use std::io::Write;

use anyhow::{Result, ensure};
use fastrand::Rng;
use terrace_conformance::client::Reader;

use super::choose::scramble;

/// Room for the longest value, in whole words.
const MAX_VALUE_LEN: usize = 80;

/// A table of text columns of one length, named `field0` and so on.
#[derive(Clone, Copy)]
pub struct Shape {
    /// The table's name.
    pub name: &'static str,
    /// Columns besides the key.
    pub columns: usize,
    value_len: usize,
}

/// `user` and a number of up to 19 digits, as YCSB has it.
pub struct Key {
    bytes: [u8; 24],
    len: usize,
}

impl Key {
    /// The key of a row.
    pub fn of(row: u32) -> Self {
        let mut bytes = [0; 24];
        let mut rest = &mut bytes[..];
        write!(rest, "user{}", scramble(row.into())).expect("a number has at most 20 digits");
        let unused = rest.len();
        Self { bytes, len: bytes.len() - unused }
    }

    /// Its text.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// Its place on the ring. Cassandra's hash departs from Murmur3 only for bytes that are not ASCII.
    pub fn token(&self) -> i64 {
        murmur3::murmur3_x64_128(&mut self.bytes(), 0).expect("reading a slice cannot fail") as i64
    }
}

impl Shape {
    /// The rows of the paper's experiment.
    pub const PAPER: Self = Self { name: "paper", columns: 5, value_len: 75 };
    /// Rows of which many fit in little space.
    pub const TINY: Self = Self { name: "tiny", columns: 1, value_len: 4 };

    /// Its columns besides the key, each followed by `suffix`, with commas between them.
    pub fn fields(self, suffix: &str) -> String {
        (0..self.columns).map(|column| format!("field{column}{suffix}")).collect::<Vec<_>>().join(", ")
    }

    /// Shows `visit` a column's value, which is drawn evenly from 64 characters.
    pub fn value<R>(self, row: u32, column: usize, visit: impl FnOnce(&[u8]) -> R) -> R {
        let mut random = Rng::with_seed(scramble(u64::from(row) << 8 | column as u64));
        let mut text = [0; MAX_VALUE_LEN];
        for word in text.as_chunks_mut().0 {
            *word = ((random.u64(..) & 0x3F3F_3F3F_3F3F_3F3F) + 0x3030_3030_3030_3030).to_le_bytes();
        }
        visit(&text[..self.value_len])
    }

    /// Fails unless the next `values` are the columns of this row.
    pub fn check(self, row: u32, values: &mut Reader<'_>) -> Result<()> {
        for column in 0..self.columns {
            let found = values.bytes()?;
            let is_right = self.value(row, column, |value| found == Some(value));
            ensure!(is_right, "field{column} of row {row} is wrong: {:?}", found.map(String::from_utf8_lossy));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected token is that of Cassandra's Python driver.
    #[test]
    fn keys_are_ycsbs_and_tokens_cassandras() {
        assert_eq!(Key::of(0).bytes(), b"user6284781860667377211");
        assert_eq!(Key::of(0).token(), 4_844_203_595_558_397_365);
    }

    #[test]
    fn a_check_refuses_another_row_and_a_null() {
        let row = Shape::TINY.value(7, 0, |value| [&4_i32.to_be_bytes(), value].concat());
        assert!(Shape::TINY.check(7, &mut Reader(&row)).is_ok());
        assert!(Shape::TINY.check(8, &mut Reader(&row)).is_err());
        assert!(Shape::TINY.check(7, &mut Reader(&(-1_i32).to_be_bytes())).is_err());
    }
}
