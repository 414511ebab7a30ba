//! The ways in which a client can break the protocol. Each displays as the message that the client is sent.

use crate::Version;
use crate::response::ErrorKind;

/// A frame that could not be delivered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    /// The client speaks another version. Drivers match on this wording to try a lower one.
    #[error(
        "Invalid or unsupported protocol version ({number}); supported versions are ({})",
        Version::NAMES.join(", ")
    )]
    UnsupportedVersion {
        /// The version asked for.
        number: u8,
        /// The request's stream.
        stream: i16,
    },
    /// The body is over the size limit, as sent or once decompressed. It is discarded.
    #[error("Request is too big: its {length} bytes exceed limits.max_frame_size, which is {limit}; split it")]
    TooLarge {
        /// The request's stream.
        stream: i16,
        /// The size of the body.
        length: usize,
        /// The largest size allowed.
        limit: usize,
    },
    /// The server had no room for a large frame. It is discarded.
    #[error("Other large requests take up limits.in_flight_size; send fewer at once, and try again")]
    NoRoom {
        /// The request's stream.
        stream: i16,
    },
    /// One frame is bad, and those after it can still be read.
    #[error("{reason}")]
    Bad {
        /// The request's stream.
        stream: i16,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// There is no telling where the next frame starts.
    #[error("{reason}")]
    Broken {
        /// The stream of the frame at fault, or 0 if that is unknown.
        stream: i16,
        /// What is wrong.
        reason: &'static str,
    },
}

impl FrameError {
    /// The kind of error that the client is sent.
    pub fn kind(&self) -> ErrorKind<'static> {
        match self {
            Self::TooLarge { .. } => ErrorKind::Invalid,
            Self::NoRoom { .. } => ErrorKind::Overloaded,
            _ => ErrorKind::Protocol,
        }
    }

    /// Whether the connection must be closed once the client has been told.
    pub fn is_fatal(&self) -> bool {
        matches!(self, Self::UnsupportedVersion { .. } | Self::Broken { .. })
    }
}

/// A frame whose body is not a request. The connection can go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// A field runs past the end of the body.
    #[error("The message ends in the middle of a field")]
    Truncated,
    /// A length is negative where that means nothing.
    #[error("The message has a field of length {0}")]
    Length(i32),
    /// A string is not UTF-8.
    #[error("The message has a string that is not UTF-8")]
    Utf8,
    /// The opcode is unknown, or is that of a response.
    #[error("Opcode {0:#04x} is not a request")]
    Opcode(u8),
    /// The consistency level is unknown.
    #[error("Unknown consistency level {0}")]
    Consistency(u16),
    /// The type of a BATCH is unknown.
    #[error("Unknown batch type {0}: use 0 (logged), 1 (unlogged) or 2 (counter)")]
    BatchType(u8),
    /// A statement in a BATCH is neither text nor an id.
    #[error("Unknown kind {0} of statement in a batch: use 0 (text) or 1 (prepared)")]
    BatchStatement(u8),
    /// The page size is 0.
    #[error("The page size cannot be 0: leave it out to get every row at once")]
    PageSize,
    /// The default timestamp is the one value that is reserved.
    #[error("The default timestamp must be greater than {}", i64::MIN)]
    Timestamp,
    /// A custom payload came with protocol v3.
    #[error("Custom payloads need protocol v4 or later")]
    CustomPayload,
    /// REGISTER names an unknown event.
    #[error("Unknown event type: use TOPOLOGY_CHANGE, STATUS_CHANGE or SCHEMA_CHANGE")]
    EventType,
    /// STARTUP has no usable `CQL_VERSION`.
    #[error("STARTUP needs a CQL_VERSION of 3.0.0 or later")]
    CqlVersion,
    /// STARTUP names an unknown compression algorithm.
    #[error("Unknown compression algorithm: use lz4 or snappy")]
    Compression,
    /// STARTUP asks for snappy with protocol v5.
    #[error("Snappy compression is not supported in protocol V5")]
    SnappyInV5,
}
