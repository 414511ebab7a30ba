//! Reads answers where they lie in the receive buffer.

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{ErrorCode, Reader};

use super::{HEADER_LEN, RECEIVE_BUFFER};

const WARNINGS: u8 = 0x08;
const ERROR: u8 = 0x00;
const RESULT: u8 = 0x08;
const VOID: i32 = 1;
const ROWS: i32 = 2;
const MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;

/// What became of a request. Any other error ends the run.
pub enum Answer<'a> {
    /// A write was acknowledged.
    Done,
    /// The whole result of a read.
    Rows(Rows<'a>),
    /// The server timed out or shed the request. A write may have been applied.
    TimedOut,
}

/// The rows of a result.
pub struct Rows<'a> {
    /// How many there are.
    pub count: usize,
    /// Their values, row after row.
    pub values: Reader<'a>,
}

impl<'a> Answer<'a> {
    /// Takes the first frame off `bytes`, if all of it has come, and returns its stream and its answer.
    pub(super) fn split_off(bytes: &mut &'a [u8]) -> Result<Option<(u16, Self)>> {
        let Some((&[_, flags, high, low, opcode, a, b, c, d], rest)) = bytes.split_first_chunk() else {
            return Ok(None);
        };
        let len = u32::from_be_bytes([a, b, c, d]) as usize;
        ensure!(HEADER_LEN + len <= RECEIVE_BUFFER, "an answer of {len} bytes is too large");
        let Some((body, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *bytes = rest;

        let mut body = Reader(body);
        if flags & WARNINGS != 0 {
            body.strings()?;
        }
        let answer = match (opcode, body.int()?) {
            (RESULT, VOID) => Self::Done,
            (RESULT, ROWS) => {
                let (flags, _columns) = (body.int()?, body.int()?);
                ensure!(flags & (MORE_PAGES | NO_METADATA) == NO_METADATA, "a result is paged, or has metadata");
                Self::Rows(Rows { count: body.int()?.try_into()?, values: body })
            }
            (ERROR, code) => match ErrorCode(code) {
                ErrorCode::READ_TIMEOUT | ErrorCode::WRITE_TIMEOUT | ErrorCode::OVERLOADED => Self::TimedOut,
                code => bail!("a request failed: {code}: {}", body.string()?),
            },
            (opcode, kind) => bail!("unexpected answer: opcode {opcode:#04x}, kind {kind}"),
        };
        Ok(Some((u16::from_be_bytes([high, low]), answer)))
    }
}
