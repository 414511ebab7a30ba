//! The header of a frame.
//!
//! ```text
//! | version: 1 | flags: 1 | stream: 2 | opcode: 1 | length: 4 | body |
//! ```
//!
//! The top bit of the version marks a response. Versions 1 and 2 had a stream of one byte.

use crate::Version;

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

impl Header {
    /// Whether the client asks for the request to be traced.
    pub fn tracing(&self) -> bool {
        self.flags & TRACING != 0
    }
}

/// Whether this version's stream is one byte long.
pub(crate) fn has_short_header(version: u8) -> bool {
    matches!(version, 1 | 2)
}
