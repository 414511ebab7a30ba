//! Decodes responses in place, in the receive buffer.

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::{ErrorCode, Reader};

use super::{HEADER_LEN, RECEIVE_BUFFER};

const WARNINGS: u8 = 0x08;
const ERROR: u8 = 0x00;
const RESULT: u8 = 0x08;
const VOID: i32 = 1;
const ROWS: i32 = 2;
const ONE_TABLE: i32 = 0x01;
const MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;
const SIMPLE_TYPES: std::ops::Range<u16> = 0x01..0x20;

/// The outcome of a request. Any error but a timeout ends the run.
pub enum Answer<'a> {
    /// A write was acknowledged.
    Done,
    /// The whole result of a read.
    Rows(Rows<'a>),
    /// The server timed out or shed the request, with this error. A write may have been applied.
    TimedOut(ErrorCode),
}

/// The rows of a result.
pub struct Rows<'a> {
    /// The number of rows.
    pub count: usize,
    /// The values, row after row.
    pub values: Reader<'a>,
}

impl<'a> Answer<'a> {
    /// Whether `bytes` begin with a whole frame.
    pub(super) fn is_complete(bytes: &[u8]) -> Result<bool> {
        let Some(&[.., a, b, c, d]) = bytes.first_chunk::<HEADER_LEN>() else { return Ok(false) };
        let len = HEADER_LEN + u32::from_be_bytes([a, b, c, d]) as usize;
        ensure!(len <= RECEIVE_BUFFER, "an answer of {len} bytes is too large");
        Ok(len <= bytes.len())
    }

    /// Takes the first frame off `bytes`, if all of it has come, and returns its stream and its answer.
    pub fn split_off(bytes: &mut &'a [u8]) -> Result<Option<(u16, Self)>> {
        let Some((&[_, flags, high, low, opcode, a, b, c, d], rest)) = bytes.split_first_chunk() else {
            return Ok(None);
        };
        let len = u32::from_be_bytes([a, b, c, d]) as usize;
        let Some((body, rest)) = rest.split_at_checked(len) else { return Ok(None) };
        *bytes = rest;

        let mut body = Reader(body);
        if flags & WARNINGS != 0 {
            body.strings()?;
        }
        let answer = match (opcode, body.int()?) {
            (RESULT, VOID) => Self::Done,
            (RESULT, ROWS) => {
                let (flags, columns) = (body.int()?, body.int()?);
                ensure!(flags & MORE_PAGES == 0, "a result is paged");
                if flags & NO_METADATA == 0 {
                    skip_metadata(&mut body, flags, columns)?;
                }
                Self::Rows(Rows { count: body.int()?.try_into()?, values: body })
            }
            (ERROR, code) => match ErrorCode(code) {
                code @ (ErrorCode::READ_TIMEOUT | ErrorCode::WRITE_TIMEOUT | ErrorCode::OVERLOADED) => {
                    Self::TimedOut(code)
                }
                code => match body.string()? {
                    // Cassandra's answer when it drops a read that waited too long in its own queue.
                    text if code == ErrorCode::READ_FAILURE && text.starts_with("Operation failed") => {
                        Self::TimedOut(code)
                    }
                    text => bail!("a request failed: {code}: {text}"),
                },
            },
            (opcode, kind) => bail!("unexpected answer: opcode {opcode:#04x}, kind {kind}"),
        };
        Ok(Some((u16::from_be_bytes([high, low]), answer)))
    }
}

/// Skips the names and types of columns, which come with the result of a conditional write.
fn skip_metadata(body: &mut Reader<'_>, flags: i32, columns: i32) -> Result<()> {
    for column in 0..columns {
        let names = if column == 0 || flags & ONE_TABLE == 0 { 3 } else { 1 };
        (0..names).try_for_each(|_| body.short_bytes().map(drop))?;
        ensure!(SIMPLE_TYPES.contains(&body.short()?), "a result has a column that is not of a simple type");
    }
    Ok(())
}
