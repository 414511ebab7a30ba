//! Connections between nodes. They carry requests and responses, and do not interpret them.
//!
//! - `connection`: the calling end. `listener`: the responding end.
//! - `handshake`, which may add `tls`, comes first. Then each message is a `frame`, and `keepalive`s detect silence.
//! - `peer`: another node, with a connection of each kind. `relay`: carries those through a third node.

mod connection;
mod frame;
mod handshake;
mod keepalive;
mod listener;
mod peer;
mod relay;
#[cfg(test)]
mod tests;
mod tls;

pub use connection::{CallError, Connection};
pub use handshake::{ConnectError, Credentials, Hello, HelloReply};
pub use listener::{Backlog, Handler, listen};
pub use peer::{ConnectionKind, Peer, Peers, Relay};
