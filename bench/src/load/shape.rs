//! The keys and values of numbered rows.

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use fastrand::Rng;
use terrace_conformance::client::Reader;

use super::distribution::scramble;

/// Space for the longest value, in whole words.
const MAX_VALUE_LEN: usize = 104;
/// The length of all but a tenth of the keys.
const KEY_LEN: usize = 23;
const PREFIX: &[u8] = b"user";
/// A character is `0` plus six bits. Eight of them make a word.
const ZEROS: u64 = 0x3030_3030_3030_3030;
const SIX_BITS: u64 = 0x3F3F_3F3F_3F3F_3F3F;
/// The characters that give a value's version.
const VERSION_LEN: usize = 8;

/// Tells the values of one cell apart: the timestamp of the update, modulo [`VERSIONS`].
pub type Version = u64;
/// How many versions there are. They go round once in nine years.
pub const VERSIONS: u64 = 1 << 48;
/// The version that rows are loaded with.
pub const LOADED: Version = 0;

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
    /// The number, from which the row's values follow.
    pub id: u64,
    bytes: [u8; 24],
    len: usize,
}

impl Key {
    /// The key of a row.
    pub fn of(row: u32) -> Self {
        Self::with_id(scramble(row.into()))
    }

    /// Reads a key's text.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let id = text.strip_prefix(PREFIX).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        id.map(Self::with_id).with_context(|| format!("{:?} is not a key", String::from_utf8_lossy(text)))
    }

    fn with_id(id: u64) -> Self {
        let (mut bytes, mut digits) = ([0; 24], itoa::Buffer::new());
        let digits = digits.format(id).as_bytes();
        let len = PREFIX.len() + digits.len();
        bytes[..PREFIX.len()].copy_from_slice(PREFIX);
        bytes[PREFIX.len()..len].copy_from_slice(digits);
        Self { id, bytes, len }
    }

    /// The key's text.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    /// The key's token. Cassandra's hash departs from Murmur3 only for bytes that are not ASCII.
    pub fn token(&self) -> i64 {
        murmur3::murmur3_x64_128(&mut self.bytes(), 0).expect("reading a slice cannot fail") as i64
    }
}

impl Shape {
    /// The rows of the paper's experiment.
    pub const PAPER: Self = Self { name: "paper", columns: 5, value_len: 75 };
    /// YCSB's rows.
    pub const YCSB: Self = Self { name: "ycsb", columns: 10, value_len: 100 };
    /// Rows of short values.
    pub const NARROW: Self = Self { name: "narrow", columns: 10, value_len: 10 };
    /// Rows of 200 bytes with their keys.
    pub const SMALL: Self = Self { name: "small", columns: 3, value_len: 59 };
    /// Rows of which many fit in little space.
    pub const TINY: Self = Self { name: "tiny", columns: 1, value_len: 4 };

    /// The bytes of a row's values.
    pub fn row_len(self) -> usize {
        self.columns * self.value_len
    }

    /// The bytes of a row's key and values.
    pub fn keyed_len(self) -> usize {
        KEY_LEN + self.row_len()
    }

    /// The number of rows whose keys and values make up `size`, if that is from a thousand to two billion.
    pub fn rows_in(self, size: ByteSize) -> Option<u32> {
        let rows = u32::try_from(size.as_u64() / self.keyed_len() as u64).ok();
        rows.filter(|rows| (1_000..=2_000_000_000).contains(rows))
    }

    /// The names of the columns besides the key, each followed by `suffix`, with commas between them.
    pub fn fields(self, suffix: &str) -> String {
        (0..self.columns).map(|column| format!("field{column}{suffix}")).collect::<Vec<_>>().join(", ")
    }

    /// Calls `visit` with a column's value in the row with this [`Key::id`], as it is loaded. Its bytes are drawn evenly
    /// from 64 characters.
    pub fn value<R>(self, id: u64, column: usize, visit: impl FnOnce(&[u8]) -> R) -> R {
        self.value_of(id, column, LOADED, visit)
    }

    /// Whether the values are long enough to have other versions than [`LOADED`].
    pub fn has_versions(self) -> bool {
        self.value_len >= 2 * VERSION_LEN
    }

    /// Like [`Shape::value`], for any version. The first characters give the version, and it changes all the others.
    pub fn value_of<R>(self, id: u64, column: usize, version: Version, visit: impl FnOnce(&[u8]) -> R) -> R {
        let mut random = seeded_rng(id, column);
        let mut text = [0; MAX_VALUE_LEN];
        let words = &mut text.as_chunks_mut().0[..self.value_len.div_ceil(8)];
        words[0] = (((characters(&mut random) - ZEROS) ^ spread(version)) + ZEROS).to_le_bytes();
        let mut random = of_version(&random, version);
        words[1..].iter_mut().for_each(|word| *word = characters(&mut random).to_le_bytes());
        visit(&text[..self.value_len])
    }

    /// Which version of a column's value this is, if it is any.
    pub fn version_of(self, id: u64, column: usize, text: &[u8]) -> Option<Version> {
        let mut random = Some(seeded_rng(id, column)).filter(|_| text.len() == self.value_len)?;
        let Some((&first, rest)) = text.split_first_chunk().filter(|_| self.has_versions()) else {
            return follows(text, random).then_some(LOADED);
        };
        let bits = u64::from_le_bytes(first).wrapping_sub(ZEROS) ^ (characters(&mut random) - ZEROS);
        let version = gather(bits);
        (bits & !SIX_BITS == 0 && follows(rest, of_version(&random, version))).then_some(version)
    }

    /// Fails unless the next `values` are the columns of the row with this [`Key::id`], of any versions.
    pub fn check(self, id: u64, values: &mut Reader<'_>) -> Result<()> {
        self.check_since(id, values, |_| LOADED)
    }

    /// Like [`Shape::check`], and fails if a column's version is older than `least` says.
    pub fn check_since(self, id: u64, values: &mut Reader<'_>, least: impl Fn(usize) -> Version) -> Result<()> {
        for column in 0..self.columns {
            let found = values.bytes()?;
            let Some(version) = found.and_then(|text| self.version_of(id, column, text)) else {
                bail!("field{column} of user{id} is wrong: {:?}", found.map(String::from_utf8_lossy));
            };
            let least = least(column);
            let is_recent =
                least == LOADED || version != LOADED && version.wrapping_sub(least) % VERSIONS < VERSIONS / 2;
            ensure!(is_recent, "field{column} of user{id} has version {version}, though {least} was acknowledged");
        }
        Ok(())
    }
}

/// The generator of a value's later characters.
fn of_version(loaded: &Rng, version: Version) -> Rng {
    Rng::with_seed(loaded.get_seed() ^ version.wrapping_mul(0xD6E8_FEB8_6659_FD93))
}

/// Six bits of a version in each byte.
fn spread(version: Version) -> u64 {
    let halves = version & 0xFF_FFFF | (version >> 24) << 32;
    let quarters = halves & 0x0FFF_0000_0FFF | (halves & 0xFF_F000_00FF_F000) << 4;
    quarters & 0x003F_003F_003F_003F | (quarters & 0x0FC0_0FC0_0FC0_0FC0) << 2
}

fn gather(bits: u64) -> Version {
    let quarters = bits & 0x003F_003F_003F_003F | bits >> 2 & 0x0FC0_0FC0_0FC0_0FC0;
    let halves = quarters & 0x0FFF_0000_0FFF | quarters >> 4 & 0xFF_F000_00FF_F000;
    halves & 0xFF_FFFF | (halves >> 32) << 24
}

/// A generator seeded by a row's id and a column, so that values can be computed again.
pub fn seeded_rng(id: u64, column: usize) -> Rng {
    Rng::with_seed(id.wrapping_add((column as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)))
}

fn characters(random: &mut Rng) -> u64 {
    (random.u64(..) & SIX_BITS) + ZEROS
}

/// Whether every byte of `text` is the one that `random` gives. It compares words, and stores nothing.
fn follows(text: &[u8], mut random: Rng) -> bool {
    let (words, rest) = text.as_chunks();
    let differing = words.iter().fold(0, |bits, &word| bits | (u64::from_le_bytes(word) ^ characters(&mut random)));
    differing == 0 && rest.iter().zip(characters(&mut random).to_le_bytes()).all(|(&found, right)| found == right)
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

    #[test]
    fn a_check_accepts_the_acknowledged_version_and_later_ones_only() {
        let is_right = |written: Version, least: Version| {
            let cell = |column| Shape::PAPER.value_of(7, column, written, |it| [&75_i32.to_be_bytes(), it].concat());
            Shape::PAPER.check_since(7, &mut Reader(&(0..5).flat_map(cell).collect::<Vec<_>>()), |_| least).is_ok()
        };
        for version in [2, 0x1234_5678_9ABC, VERSIONS - 2] {
            assert!(is_right(version, LOADED) && is_right(version, version) && is_right(version + 1, version));
            assert!(!is_right(version - 1, version) && !is_right(LOADED, version));
        }
        assert!(is_right(5, VERSIONS - 5));
        let [old, new] = [1, 2].map(|version| Shape::YCSB.value_of(7, 0, version, <[u8]>::to_vec));
        assert!(old.iter().zip(&new).filter(|(old, new)| old != new).count() > 80);
    }

    #[test]
    fn a_check_sees_every_byte() {
        let cell = |column| Shape::YCSB.value(7, column, |value| [&100_i32.to_be_bytes(), value].concat());
        let row: Vec<u8> = (0..10).flat_map(cell).collect();
        assert!(Shape::YCSB.check(7, &mut Reader(&row)).is_ok());
        for at in 0..row.len() {
            let mut wrong = row.clone();
            wrong[at] ^= 1;
            assert!(Shape::YCSB.check(7, &mut Reader(&wrong)).is_err(), "byte {at}");
        }
    }
}
