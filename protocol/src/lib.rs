//! Cassandra's native protocol, versions 3 to 5, as pure encoding and decoding.
//!
//! This is the server's half of the protocol, and it does no I/O:
//!
//! ```text
//! socket -> Decoder -> Frame -> Request
//! socket <- Encoder <- Response
//! ```
//!
//! A [`request::Request`] borrows from its frame, and a [`response::Response`] is written straight into the buffer
//! that goes to the socket. No length that a client sends is trusted: nothing is allocated for it until it has been
//! checked against the bytes received or against the frame size limit.

mod consistency;
mod error;
mod framing;
mod notation;
pub mod request;
pub mod response;
mod version;

pub use consistency::Consistency;
pub use error::{FrameError, Malformed};
pub use framing::{Compression, Decoder, Encoder, Frame, Header, Opcode};
pub use version::Version;
