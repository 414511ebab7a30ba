//! The ways in which a frame can fail to be delivered. Each displays as the message that the client is sent.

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
    /// The server had no memory to spare for a large frame. It is discarded.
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
    /// The start of the next frame cannot be found.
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
