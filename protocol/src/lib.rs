//! Cassandra's native protocol, versions 3 to 5, as pure encoding and decoding.
//!
//! This is the server's half of the protocol, and it does no I/O:
//!
//! ```text
//! socket -> Decoder -> Frame -> Request
//! socket <- Encoder <- Response
//! ```
//!
//! A [`request::Request`] borrows from its frame, and a [`response::Response`] is written straight into the buffer that
//! goes to the socket. No length that a client sends is trusted: nothing is allocated for it until it has been checked
//! against the bytes received or against the frame size limit.
//!
//! `framing` is the top layer. Below it are [`request`] and [`response`], and below those the `header`, `compression`
//! and the `notation` of fields.

mod compression;
mod consistency;
mod error;
mod framing;
mod header;
mod notation;
pub mod request;
pub mod response;
mod version;

pub use compression::Compression;
pub use consistency::Consistency;
pub use error::Malformed;
pub use framing::{Decoder, Encoder, FrameError};
pub use header::{Header, Opcode};
pub use request::frame::Frame;
pub use version::Version;
