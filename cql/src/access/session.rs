//! The state of one client connection.

use std::net::SocketAddr;
use std::sync::Arc;

use super::Login;

/// What the engine needs to know of a connection.
#[derive(Clone, Debug)]
pub struct Session {
    /// The keyspace in use. The owner of the session sets it on [`Outcome::SetKeyspace`](crate::Outcome).
    pub keyspace: Option<Arc<str>>,
    /// The address that the client connected to, which `system.local` reports back to it.
    pub local_address: SocketAddr,
    /// The address that the client connected from.
    pub client_address: SocketAddr,
    /// Who the client is, once it has logged in.
    pub login: Option<Arc<Login>>,
}

impl Session {
    /// The session of a new connection.
    pub fn new(local_address: SocketAddr, client_address: SocketAddr) -> Self {
        Self { keyspace: None, local_address, client_address, login: None }
    }
}
