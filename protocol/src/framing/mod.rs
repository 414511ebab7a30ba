//! How messages travel on a connection.
//!
//! Every message is a frame. After STARTUP, v3 and v4 may compress each frame's body, while v5 packs frames into
//! checksummed, optionally compressed segments (`segment`). `decoder` and `encoder` hold that state for the two
//! directions of a connection, and `error` says why a frame was not delivered.

mod decoder;
mod encoder;
mod error;
mod segment;

pub use decoder::Decoder;
pub use encoder::Encoder;
pub use error::FrameError;

use crate::{Compression, Version};
use segment::Format;

/// A larger buffer is given back once it is empty, so that thousands of idle connections hold little.
const KEPT_CAPACITY: usize = 32 << 10;

/// Empties a buffer for reuse.
fn recycle(buffer: &mut Vec<u8>) {
    if buffer.capacity() > KEPT_CAPACITY {
        *buffer = Vec::new();
    }
    buffer.clear();
}

/// The layout of segments after a STARTUP with these choices, if the version has segments.
fn segment_format(version: Version, compression: Option<Compression>) -> Option<Format> {
    (version >= Version::V5).then_some(if compression.is_some() { Format::Lz4 } else { Format::Plain })
}
