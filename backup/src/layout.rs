//! The names of the objects in a store. Each database or cluster has a folder of its own, named by its id.
//!
//! ```text
//! MARKER                                      a random number, by which nodes know that they see the same store
//! backups/<time>-<first round>-<chain>        a manifest
//! files/<key>-<size>                          an SSTable
//! log/<round>-<chain>-<nonce>-<until>         a round
//! log/<round>-<chain>-<nonce>-<until>.idle    empty: nothing has happened from that round until this time
//! parts/<round>-<nonce>                       the writes that one node has sent for a round
//! leases/<kind>-<nonce>                       empty, and written again while its holder lives
//! ```
//!
//! Records name objects only by numbers, so nothing in a store can lead outside its folder.

use serde::{Deserialize, Serialize};
use terrace_storage::Timestamp;

pub const MARKER: &str = "MARKER";
pub const BACKUPS: &str = "backups";
pub const FILES: &str = "files";
pub const LOG: &str = "log";
pub const PARTS: &str = "parts";
pub const LEASES: &str = "leases";
const IDLE: &str = ".idle";

/// A random number that keeps two writers from choosing one name.
pub fn nonce() -> u64 {
    uuid::Uuid::new_v4().as_u64_pair().1
}

/// The numbers in a path, if `path_of` gives that path for them.
fn parse<const N: usize, T>(path: &str, make: impl Fn([u64; N]) -> T, path_of: impl Fn(&T) -> String) -> Option<T> {
    let fields = path.split_once('/')?.1.split('-').map(|field| field.parse().ok()).collect::<Option<Vec<_>>>()?;
    Some(make(fields.try_into().ok()?)).filter(|name| path_of(name) == path)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BackupName {
    /// The first moment that the backup can be restored to.
    pub time: Timestamp,
    pub first_round: u64,
    pub chain: u64,
}

impl BackupName {
    pub fn path(&self) -> String {
        format!("{BACKUPS}/{:017}-{:012}-{:012}", self.time, self.first_round, self.chain)
    }

    pub fn parse(path: &str) -> Option<Self> {
        parse(path, |[time, first_round, chain]| Self { time: time.cast_signed(), first_round, chain }, Self::path)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileName {
    /// Names the file's contents.
    pub key: u64,
    pub size: u64,
}

impl FileName {
    pub fn path(&self) -> String {
        format!("{FILES}/{:020}-{}", self.key, self.size)
    }

    pub fn parse(path: &str) -> Option<Self> {
        parse(path, |[key, size]| Self { key, size }, Self::path)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RoundName {
    /// Rounds count from 1. A coordinator that has been replaced may give one the number of another, which does no harm.
    pub number: u64,
    /// The number of the chain's first round.
    pub chain: u64,
    /// The chain up to this round has every write that was acknowledged before this time.
    pub until: Timestamp,
    pub nonce: u64,
}

impl RoundName {
    pub fn path(&self) -> String {
        format!("{LOG}/{:012}-{:012}-{:020}-{:017}", self.number, self.chain, self.nonce, self.until)
    }

    pub fn idle_path(&self) -> String {
        self.path() + IDLE
    }

    /// Also returns whether the object is only a mark of idleness.
    pub fn parse(path: &str) -> Option<(Self, bool)> {
        let make = |[number, chain, nonce, until]: [u64; 4]| Self { number, chain, nonce, until: until.cast_signed() };
        Some((parse(path.strip_suffix(IDLE).unwrap_or(path), make, Self::path)?, path.ends_with(IDLE)))
    }

    /// A path that sorts just before those of the rounds from this number on.
    pub fn path_before(number: u64) -> String {
        format!("{LOG}/{number:012}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartName {
    pub round: u64,
    pub nonce: u64,
}

impl PartName {
    pub fn path(&self) -> String {
        format!("{PARTS}/{:012}-{:020}", self.round, self.nonce)
    }

    pub fn parse(path: &str) -> Option<Self> {
        parse(path, |[round, nonce]| Self { round, nonce }, Self::path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_that_a_name_gives_is_read_as_that_name() {
        let (file, round) =
            (FileName { key: u64::MAX, size: 7 }, RoundName { number: 3, chain: 1, until: 9, nonce: 5 });
        assert_eq!(FileName::parse(&file.path()), Some(file));
        assert_eq!(RoundName::parse(&round.idle_path()), Some((round, true)));
        assert!(RoundName::path_before(3) < round.path() && round.path() < RoundName::path_before(4));
        for path in ["files/1-7", "files/../18446744073709551615-7", "parts/18446744073709551615-7", "files/", ""] {
            assert_eq!(FileName::parse(path), None, "{path}");
        }
    }
}
