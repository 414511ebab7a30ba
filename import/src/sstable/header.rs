//! Reads `Statistics.db`, for the partitioner and for the header without which rows cannot be decoded.
//!
//! ```text
//! file   = count:u32 [crc] (kind:u32 offset:u32)* [crc] (part [crc])*       with checksums from Cassandra 4 on
//! header = timestamp:vint seconds:vint ttl:vint  key's type  count:vint clustering type*
//!          count:vint (name type)* count:vint (name type)*                  the static columns, then the others
//! ```

use terrace_storage::{Deletion, Seconds, Timestamp};

use super::decode::{Decode, ends_early, sized};
use super::{Format, StoredType};
use crate::error::{Problem, Step};

const VALIDATION_PART: u32 = 0;
const HEADER_PART: u32 = 3;
/// The header counts its times from 22 September 2015.
const EPOCH: u32 = 1_442_880_000;
/// The timestamp of a tombstone that stands for none.
const NO_DELETION: Timestamp = Timestamp::MIN;

pub(crate) struct Header {
    /// Rows give their times as differences from these.
    least_timestamp: Timestamp,
    least_seconds: u32,
    least_ttl: u32,
    pub key: StoredType,
    pub clustering: Vec<StoredType>,
    /// The static columns, and then the others, each in the order of their cells.
    pub columns: Vec<HeaderColumn>,
    pub static_count: usize,
}

pub(crate) struct HeaderColumn {
    pub name: String,
    pub ty: StoredType,
}

impl Header {
    pub(super) fn decode(file: &[u8], format: Format) -> Step<Self> {
        let partitioner = part(file, VALIDATION_PART, format)?.short_text()?;
        if !partitioner.ends_with(".Murmur3Partitioner") {
            return Err(Problem::Unsupported(format!(
                "it is sorted by {partitioner:?}, and not by Murmur3Partitioner"
            )));
        }
        let input = &mut part(file, HEADER_PART, format)?;
        let least_timestamp = input.vint()?.wrapping_add(u64::from(EPOCH) * 1_000_000).cast_signed();
        let (least_seconds, least_ttl) = ((input.vint()? as u32).wrapping_add(EPOCH), input.vint()? as u32);
        let key = StoredType::parse(text(input)?)?;
        let clustering = (0..input.vint()?).map(|_| StoredType::parse(text(input)?)).collect::<Step<_>>()?;
        let mut columns = columns(input)?;
        let static_count = columns.len();
        columns.extend(self::columns(input)?);
        Ok(Self { least_timestamp, least_seconds, least_ttl, key, clustering, columns, static_count })
    }

    #[inline]
    pub(super) fn timestamp(&self, input: &mut impl Decode) -> Step<Timestamp> {
        Ok(self.least_timestamp.wrapping_add_unsigned(input.vint()?))
    }

    #[inline]
    pub(super) fn seconds(&self, input: &mut impl Decode) -> Step<Seconds> {
        Ok(self.least_seconds.wrapping_add(input.vint()? as u32).into())
    }

    #[inline]
    pub(super) fn ttl(&self, input: &mut impl Decode) -> Step<u32> {
        Ok(self.least_ttl.wrapping_add(input.vint()? as u32))
    }

    pub(super) fn deletion(&self, input: &mut impl Decode) -> Step<Option<Deletion>> {
        Ok(deletion(self.timestamp(input)?, self.seconds(input)?))
    }
}

pub(super) fn deletion(timestamp: Timestamp, at: Seconds) -> Option<Deletion> {
    (timestamp != NO_DELETION).then_some(Deletion { timestamp, at })
}

/// The part of one kind, after a check of the checksums of all.
fn part(file: &[u8], wanted: u32, format: Format) -> Step<&[u8]> {
    let (mut input, has_checksums, mut hasher) = (file, format >= Format::N, crc32fast::Hasher::new());
    let wrong = || Problem::damaged("Statistics.db fails its checksum");
    let mut checked = |input: &mut &[u8], length: usize| {
        let bytes = input.take(length)?.to_vec();
        hasher.update(&bytes);
        if has_checksums && input.u32()? != hasher.clone().finalize() { Err(wrong()) } else { Ok(bytes) }
    };
    let count = checked(&mut input, 4)?.as_slice().u32()?;
    let entries = checked(&mut input, 8 * count as usize)?;
    let (mut entries, mut parts) = (entries.as_slice(), Vec::new());
    while !entries.is_empty() {
        parts.push((entries.u32()?, entries.u32()? as usize));
    }
    let (ends, mut found) = (parts.iter().skip(1).map(|&(_, start)| start).chain([file.len()]), None);
    for (&(kind, start), end) in parts.iter().zip(ends) {
        let mut part = file.get(start..end).ok_or_else(ends_early)?;
        if has_checksums {
            let (bytes, crc) = part.split_last_chunk().ok_or_else(ends_early)?;
            part = Some(bytes).filter(|bytes| crc32fast::hash(bytes) == u32::from_be_bytes(*crc)).ok_or_else(wrong)?;
        }
        found = found.or((kind == wanted).then_some(part));
    }
    found.ok_or_else(|| Problem::damaged("Statistics.db lacks a part"))
}

fn text<'a>(input: &mut &'a [u8]) -> Step<&'a str> {
    str::from_utf8(sized(input)?).map_err(|_| Problem::damaged("a name in Statistics.db is not text"))
}

fn columns(input: &mut &[u8]) -> Step<Vec<HeaderColumn>> {
    let count = input.vint()?;
    (0..count).map(|_| Ok(HeaderColumn { name: text(input)?.into(), ty: StoredType::parse(text(input)?)? })).collect()
}
