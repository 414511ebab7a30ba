//! The responding end of connections. Each request gets a task, which runs to its end even if the connection closes.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::frame::{FrameReader, FrameWriter};
use super::handshake::{ConnectError, Credentials, Hello, HelloReply, TIMEOUT};
use super::keepalive::{End, Keepalive};
use super::relay::relay;
use crate::host::Listener;
use crate::ids::NodeId;
use crate::metrics::METRICS;

/// Further callers wait in the backlog.
const MAX_HANDSHAKES: usize = 256;
/// A connection with this many requests under way is not read.
const MAX_REQUESTS: usize = 16_384;
const SMALL_RESPONSE: usize = 16 << 10;
const MAX_BACKLOG: usize = 16 << 20;
/// A caller that is refused soon tries again, so not every refusal is logged.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

/// The responses that wait to be sent on a connection.
pub struct Backlog(Arc<FrameWriter>);

impl Backlog {
    /// Whether a response of this size should not be added. Small ones always may: their number is limited.
    pub fn is_too_long_for(&self, response: usize) -> bool {
        response > SMALL_RESPONSE && self.0.queued() > MAX_BACKLOG
    }
}

/// Accepts callers, and serves their requests.
pub trait Handler: Send + Sync + 'static {
    fn check_hello(&self, hello: Hello) -> HelloReply;

    /// Where a node is that a caller wants to be relayed to.
    fn address_of(&self, _node: NodeId) -> Option<SocketAddr> {
        None
    }

    fn handle(self: Arc<Self>, request: Bytes, backlog: Backlog) -> impl Future<Output = Vec<u8>> + Send;
}

/// Serves until the future is dropped, which closes every connection.
pub async fn listen(mut listener: Box<dyn Listener>, credentials: Arc<Credentials>, handler: Arc<impl Handler>) {
    let (handshakes, mut connections) = (Arc::new(Semaphore::new(MAX_HANDSHAKES)), JoinSet::new());
    let warned = Arc::new(Mutex::new(None::<Instant>));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        while connections.try_join_next().is_some() {}
        let Ok((socket, caller)) = listener.accept().await else {
            // Most likely the process is out of file descriptors.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (credentials, handler, warned) = (credentials.clone(), handler.clone(), warned.clone());
        connections.spawn(async move {
            let accepted = timeout(TIMEOUT, credentials.accept(socket, |hello| handler.check_hello(hello))).await;
            drop(permit);
            match accepted {
                Ok(Ok((socket, hello))) if hello.onward != NodeId::ANY => {
                    if let Some(address) = handler.address_of(hello.onward) {
                        let _ = relay(socket, &*credentials.host, address).await;
                    }
                }
                Ok(Ok((socket, _))) => {
                    let (frames_out, (reader, writer)) = (Arc::new(FrameWriter::default()), tokio::io::split(socket));
                    let keepalive = Keepalive::default();
                    let requests = receive(FrameReader::new(reader, &keepalive), handler, &frames_out);
                    let _ = tokio::try_join!(
                        requests,
                        frames_out.send_to(writer),
                        keepalive.run(End::Listener, &frames_out)
                    );
                }
                Ok(Err(ConnectError::Mismatch(reason))) => {
                    METRICS.refused.increment(1);
                    let mut warned = warned.lock();
                    if warned.is_none_or(|warned| warned.elapsed() > WARNING_PERIOD) {
                        *warned = Some(Instant::now());
                        tracing::warn!(%caller, "refused a link: {reason}");
                    }
                }
                _ => METRICS.refused.increment(1),
            }
        });
    }
}

async fn receive(
    mut frames_in: FrameReader<'_, impl AsyncRead + Unpin>,
    handler: Arc<impl Handler>,
    frames_out: &Arc<FrameWriter>,
) -> io::Result<()> {
    let permits = Arc::new(Semaphore::new(MAX_REQUESTS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let (id, request) = frames_in.next().await?;
        let (response, frames_out) = (handler.clone().handle(request, Backlog(frames_out.clone())), frames_out.clone());
        tokio::spawn(async move {
            let response = response.await;
            frames_out.push(id, |out| out.extend_from_slice(&response));
            drop(permit);
        });
    }
    Ok(())
}
