//! Limits each client's unauthenticated connections, so that a client with no credential cannot use up all connections.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::authenticator::client_of;

/// A driver may open this many at once, however few connections the server allows.
const MIN_PER_CLIENT: usize = 64;

/// The connections that are in a handshake or a login, by client. No count is zero.
#[derive(Default)]
pub struct PendingConnections(Mutex<HashMap<IpAddr, usize>>);

/// Counts one connection as pending until it is dropped.
pub struct PendingGuard<'a>(&'a PendingConnections, IpAddr);

impl PendingConnections {
    /// Counts a connection, unless its client has a quarter of all that are allowed.
    pub fn enter(&self, address: IpAddr, max_connections: usize) -> io::Result<PendingGuard<'_>> {
        let (client, mut counts) = (client_of(address), self.counts());
        let count = counts.entry(client).or_default();
        if *count >= MIN_PER_CLIENT.max(max_connections / 4) {
            return Err(io::Error::other(format!("the client has {count} connections that are not in yet")));
        }
        *count += 1;
        Ok(PendingGuard(self, client))
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<IpAddr, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for PendingGuard<'_> {
    fn drop(&mut self) {
        let mut counts = self.0.counts();
        if let Some(count @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_gets_a_quarter_and_gives_it_back() {
        let pending = PendingConnections::default();
        let enter = |address: &str| pending.enter(address.parse().unwrap(), 400);
        let mut waiting: Vec<_> = (0..101).filter_map(|host| enter(&format!("2001:db8::{host}")).ok()).collect();
        assert_eq!(waiting.len(), 100);
        assert!(enter("2001:db8:0:1::1").is_ok());
        waiting.pop();
        assert!(enter("2001:db8::1").is_ok());
        drop(waiting);
        assert!(pending.counts().is_empty());
    }
}
