//! The parameters that end QUERY, EXECUTE and BATCH.
//!
//! ```text
//! | consistency | flags | values? | page size? | paging state? | serial? | timestamp? | keyspace? | now? |
//! ```
//!
//! The flags take one byte before v5 and four from then on.

use super::Values;
use crate::notation::Reader;
use crate::{Consistency, Malformed, Version};

const VALUES: i32 = 0x01;
const SKIP_METADATA: i32 = 0x02;
const PAGE_SIZE: i32 = 0x04;
const PAGING_STATE: i32 = 0x08;
const SERIAL_CONSISTENCY: i32 = 0x10;
const TIMESTAMP: i32 = 0x20;
const NAMED_VALUES: i32 = 0x40;
const KEYSPACE: i32 = 0x80;
const NOW_IN_SECONDS: i32 = 0x100;

/// How a statement is to be run.
#[derive(Clone, Debug)]
pub struct Parameters<'a> {
    /// The consistency level.
    pub consistency: Consistency,
    /// The bound values.
    pub values: Values<'a>,
    /// Whether the client already knows the result's columns.
    pub skip_metadata: bool,
    /// The most rows to return. A negative size means no paging, and is given as `None`.
    pub page_size: Option<u32>,
    /// Where the previous page ended.
    pub paging_state: Option<&'a [u8]>,
    /// The consistency level of a condition's read.
    pub serial_consistency: Option<Consistency>,
    /// The timestamp of writes that name none, in microseconds.
    pub timestamp: Option<i64>,
    /// The keyspace to use in place of the connection's (v5).
    pub keyspace: Option<&'a str>,
    /// The time to run at, in seconds since the epoch (v5).
    pub now_in_seconds: Option<u32>,
}

impl<'a> Parameters<'a> {
    pub(super) fn decode(body: &mut Reader<'a>, version: Version) -> Result<Self, Malformed> {
        let consistency = |body: &mut Reader<'a>| Consistency::from_code(body.short()?);
        let page_size = |body: &mut Reader<'a>| match body.int()? {
            0 => Err(Malformed::PageSize),
            size => Ok(u32::try_from(size).ok()),
        };
        let timestamp = |body: &mut Reader<'a>| match body.long()? {
            i64::MIN => Err(Malformed::Timestamp),
            timestamp => Ok(timestamp),
        };

        let level = consistency(body)?;
        let flags = if version >= Version::V5 { body.int()? } else { body.byte()?.into() };
        let has = |flag| flags & flag != 0;
        Ok(Self {
            consistency: level,
            values: if has(VALUES) { Values::decode(body, version, has(NAMED_VALUES))? } else { Values::none(version) },
            skip_metadata: has(SKIP_METADATA),
            page_size: body.optional(has(PAGE_SIZE), page_size)?.flatten(),
            paging_state: body.optional(has(PAGING_STATE), Reader::bytes)?.flatten(),
            serial_consistency: body.optional(has(SERIAL_CONSISTENCY), consistency)?,
            timestamp: body.optional(has(TIMESTAMP), timestamp)?,
            keyspace: body.optional(has(KEYSPACE), Reader::string)?,
            now_in_seconds: body.optional(has(NOW_IN_SECONDS), Reader::int)?.map(i32::cast_unsigned),
        })
    }
}
