//! Carries a connection between two nodes that cannot reach each other.
//!
//! The caller shakes hands with the relay and names a node. From then on the relay only copies bytes, so the two ends
//! shake hands, encrypt and send keepalives as on any connection.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::time::timeout;

use super::handshake::TIMEOUT;
use crate::host::{Host, Socket};
use crate::metrics::METRICS;

const BUFFER: usize = 64 << 10;
/// Both ends have given up long before.
const SILENCE: Duration = Duration::from_secs(10);

/// Copies both ways, until either end closes or falls silent.
pub(super) async fn relay(caller: Box<dyn Socket>, host: &dyn Host, to: SocketAddr) -> io::Result<()> {
    let (caller, callee) = (split(caller), split(timeout(TIMEOUT, host.connect(to)).await??));
    tokio::select! {
        end = copy(caller.0, callee.1) => end,
        end = copy(callee.0, caller.1) => end,
    }
}

async fn copy(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    while let length @ 1.. = timeout(SILENCE, from.read(&mut buffer)).await?? {
        timeout(SILENCE, async { to.write_all(&buffer[..length]).await.and(to.flush().await) }).await??;
        METRICS.relayed.increment(length as u64);
    }
    Ok(())
}
