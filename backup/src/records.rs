//! What the objects of a store hold, apart from SSTables. They are stored field by field.
//!
//! ```text
//! object = "TRCbackp" version:u8 length:u32 lz4(postcard) xxh3:u64
//! ```
//!
//! The checksum covers the object's path too, so one that has been put in another's place is found.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use terrace_storage::store::{Cursor, LogEvent};
use terrace_storage::{Metadata, TableId, Timestamp, Token};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::layout::{FileName, PartName, RoundName};

const MAGIC: &[u8] = b"TRCbackp";
const VERSION: u8 = 2;
/// LZ4 cannot shrink anything by more.
const MAX_RATIO: usize = 256;

/// One backup.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub cluster_name: String,
    pub started: Timestamp,
    /// The round before any file was exported, and where the streams ended in it.
    pub first_round: RoundName,
    pub cursor: Cursor,
    /// The round after the last file was exported.
    pub last_round: RoundName,
    /// The schema and the roles, as of some moment between those.
    pub metadata: Metadata,
    pub pieces: Vec<Piece>,
    /// The logged batches that were under way.
    pub batches: Vec<LogEvent>,
}

/// The SSTables of one table within some tokens.
#[derive(Serialize, Deserialize)]
pub struct Piece {
    pub table: TableId,
    pub tokens: RangeInclusive<Token>,
    pub listing: Bytes,
    /// Each file after its number in the listing.
    pub files: Vec<(u64, FileName)>,
}

impl Manifest {
    /// Whether an event came after the backup's start.
    pub fn is_followed_by(&self, event: &LogEvent) -> bool {
        self.cursor.get(&event.stream).is_none_or(|&first| event.index >= first)
    }

    pub fn files(&self) -> BTreeSet<FileName> {
        self.pieces.iter().flat_map(|piece| &piece.files).map(|&(_, file)| file).collect()
    }
}

/// What the logs have gained since the previous round.
#[derive(Serialize, Deserialize)]
pub struct Round {
    /// `None` for the first of a chain.
    pub previous: Option<RoundName>,
    /// When the round was written, and so a bound on the times of its events.
    pub written: Timestamp,
    pub cursor: Cursor,
    /// The commands and the truncations. All other events are in parts.
    pub events: Vec<LogEvent>,
    pub parts: Vec<PartInfo>,
}

/// Describes an object that holds a list of events.
#[derive(Clone, Serialize, Deserialize)]
pub struct PartInfo {
    pub name: PartName,
    pub size: u64,
    /// The tables that it writes to.
    pub tables: BTreeSet<TableId>,
    pub has_batches: bool,
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("a vector takes any value of known length")
}

/// The bytes of the object with this path.
pub fn seal(path: &str, value: &impl Serialize) -> Vec<u8> {
    let mut out = [MAGIC, &[VERSION], &lz4_flex::compress_prepend_size(&encode(value))].concat();
    out.extend(checksum(path, &out));
    out
}

/// The error completes the sentence "the object ...".
pub fn unseal<T: DeserializeOwned>(path: &str, bytes: &[u8]) -> Result<T, &'static str> {
    let checked = bytes.split_last_chunk().filter(|(body, sum)| checksum(path, body) == **sum);
    match checked.and_then(|(body, _)| body.strip_prefix(MAGIC)).ok_or("is damaged: it fails its checksum")? {
        [VERSION, rest @ ..] => decode(rest).ok_or("is damaged: it does not decode"),
        _ => Err("was written by a later release; upgrade Terrace"),
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (length, compressed) = lz4_flex::block::uncompressed_size(bytes).ok()?;
    (length / MAX_RATIO <= compressed.len()).then_some(())?;
    postcard::from_bytes(&lz4_flex::decompress(compressed, length).ok()?).ok()
}

fn checksum(path: &str, bytes: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(bytes, xxh3_64(path.as_bytes())).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_is_read_only_whole_and_under_its_own_path() {
        let sealed = seal("a", &vec![7u64; 100]);
        assert_eq!(unseal("a", &sealed), Ok(vec![7u64; 100]));
        assert!(unseal::<Vec<u64>>("b", &sealed).is_err());
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert!(unseal::<Vec<u64>>("a", &changed).is_err() && unseal::<Vec<u64>>("a", &sealed[..at]).is_err());
        }
    }
}
