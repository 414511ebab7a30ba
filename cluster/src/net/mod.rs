//! Connections between nodes. They carry requests and their answers as bytes, and know nothing of what those mean.
//!
//! After the `handshake`, which may add `tls`, each message is a `frame`. The side that called is a `connection`, and
//! the other is the `listener`'s. Both close it when its `keepalive`s stop.
//! A `peer` is another node, with a connection for each lane.

mod connection;
mod frame;
mod handshake;
mod keepalive;
mod listener;
mod peer;
#[cfg(test)]
mod tests;
mod tls;

pub use connection::{CallError, Connection};
pub use handshake::{ConnectError, Credentials, Hello, HelloReply};
pub use listener::{Handler, listen};
pub use peer::{ConnectionKind, Peer, Peers};
use tokio::io::{AsyncRead, AsyncWrite};

/// A socket, with or without TLS.
trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}
