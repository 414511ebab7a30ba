//! The header of a frame.
//!
//! ```text
//! | version: 1 | flags: 1 | stream: 2 | opcode: 1 | length: 4 | body |
//! ```
//!
//! The top bit of the version marks a response. Versions 1 and 2 had a stream of one byte.

use crate::{FrameError, Version};

pub(crate) const LENGTH: usize = 9;
pub(crate) const RESPONSE: u8 = 0x80;

pub(crate) const COMPRESSED: u8 = 0x01;
pub(crate) const TRACING: u8 = 0x02;
pub(crate) const CUSTOM_PAYLOAD: u8 = 0x04;
pub(crate) const WARNING: u8 = 0x08;

/// The kind of a response. The discriminants are the codes on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    /// The request failed.
    Error = 0x00,
    /// STARTUP or REGISTER succeeded.
    Ready = 0x02,
    /// The client must log in.
    Authenticate = 0x03,
    /// The answer to OPTIONS.
    Supported = 0x06,
    /// The answer to QUERY, PREPARE, EXECUTE and BATCH.
    Result = 0x08,
    /// Something that the client registered for has happened.
    Event = 0x0C,
    /// The login needs another round.
    AuthChallenge = 0x0E,
    /// The login succeeded.
    AuthSuccess = 0x10,
}

/// The header of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The version that the body is written in.
    pub version: Version,
    /// The client's number for the request, which the response repeats.
    pub stream: i16,
    pub(crate) flags: u8,
    pub(crate) opcode: u8,
}

/// A request that has been received whole and decompressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// Its header.
    pub header: Header,
    /// Its body.
    pub body: &'a [u8],
}

impl Header {
    /// Whether the client asks for the request to be traced.
    pub fn tracing(&self) -> bool {
        self.flags & TRACING != 0
    }

    /// The header at the start of `bytes` and the length of its body, or `None` until enough has arrived.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, FrameError> {
        let [first, flags, high, low, ..] = *bytes else { return Ok(None) };
        let number = first & !RESPONSE;
        let stream = if has_short_header(number) { (high as i8).into() } else { i16::from_be_bytes([high, low]) };
        let version = Version::from_number(number).ok_or(FrameError::UnsupportedVersion { number, stream })?;
        if first & RESPONSE != 0 {
            return Err(FrameError::Broken { stream, reason: "The frame is marked as a response, not as a request" });
        }
        let Some(&[_, _, _, _, opcode, length @ ..]) = bytes.first_chunk::<LENGTH>() else { return Ok(None) };
        let length = usize::try_from(i32::from_be_bytes(length))
            .map_err(|_| FrameError::Broken { stream, reason: "The frame's length is negative" })?;
        Ok(Some((Self { version, stream, flags, opcode }, length)))
    }
}

/// Whether this version's stream is one byte long.
pub(super) fn has_short_header(version: u8) -> bool {
    matches!(version, 1 | 2)
}
