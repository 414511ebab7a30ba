//! The calling end of a connection. Any number of calls are under way at once, and their responses come in any order.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncRead;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::frame::{FrameReader, FrameWriter};
use super::handshake::{ConnectError, Credentials, Hello, TIMEOUT};
use super::keepalive::{End, Keepalive};
use crate::ids::NodeId;

/// No call is taken while this many bytes wait for the socket.
const MAX_QUEUED: usize = 64 << 20;

/// Why a call got no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    /// The other node has not received the request.
    Unsent,
    /// The other node may have received the request.
    Unanswered,
}

/// A connection to another node, which closes when it is dropped.
pub struct Connection {
    shared: Arc<Shared>,
    task: AbortHandle,
}

#[derive(Default)]
struct Shared {
    frames_out: FrameWriter,
    keepalive: Keepalive,
    calls: Mutex<Calls>,
}

#[derive(Default)]
struct Calls {
    waiting: BTreeMap<u64, oneshot::Sender<Bytes>>,
    last_id: u64,
    is_closed: bool,
}

/// Forgets a call whose caller gives up, since its response may never come.
struct Call<'a> {
    id: u64,
    calls: &'a Mutex<Calls>,
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.calls.lock().waiting.remove(&self.id);
    }
}

impl Connection {
    pub async fn open(address: SocketAddr, credentials: &Credentials, hello: Hello) -> Result<Self, ConnectError> {
        Self::open_through(address, None, credentials, hello).await
    }

    /// With a `relay`, the address is that node's.
    pub(super) async fn open_through(
        address: SocketAddr,
        relay: Option<NodeId>,
        credentials: &Credentials,
        hello: Hello,
    ) -> Result<Self, ConnectError> {
        let socket = async {
            let mut socket = credentials.host.connect(address).await?;
            if let Some(relay) = relay {
                socket = credentials.connect(socket, Hello { to: relay, onward: hello.to, ..hello }).await?;
            }
            credentials.connect(socket, hello).await
        };
        let socket = tokio::time::timeout(TIMEOUT, socket).await.map_err(io::Error::from)??;
        let (shared, (reader, writer)) = (Arc::new(Shared::default()), tokio::io::split(socket));
        let run = |shared: Arc<Shared>| async move {
            let keepalives = shared.keepalive.run(End::Caller, &shared.frames_out);
            let _ = tokio::try_join!(shared.receive(reader), shared.frames_out.send_to(writer), keepalives);
            shared.close();
        };
        Ok(Self { task: tokio::spawn(run(shared.clone())).abort_handle(), shared })
    }

    /// Sends a request, and waits until there is a response or the connection is closed.
    pub async fn call<R: DeserializeOwned>(&self, request: &(impl Serialize + Sync)) -> Result<R, CallError> {
        let (sender, receiver) = oneshot::channel();
        let id = {
            let mut calls = self.shared.calls.lock();
            if calls.is_closed || self.shared.frames_out.queued() > MAX_QUEUED {
                return Err(CallError::Unsent);
            }
            let id = calls.last_id + 1;
            calls.last_id = id;
            calls.waiting.insert(id, sender);
            id
        };
        let _call = Call { id, calls: &self.shared.calls };
        self.shared.frames_out.push(id, |out| crate::encode_into(out, request));
        postcard::from_bytes(&receiver.await.map_err(|_| CallError::Unanswered)?).map_err(|_| CallError::Unanswered)
    }

    pub fn is_open(&self) -> bool {
        !self.shared.calls.lock().is_closed
    }

    /// Ends the calls that are under way.
    pub fn close(&self) {
        self.task.abort();
        self.shared.close();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    async fn receive(&self, socket: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut frames_in = FrameReader::new(socket, &self.keepalive);
        loop {
            let (id, response) = frames_in.next().await?;
            let caller = self.calls.lock().waiting.remove(&id);
            // The caller may have given up.
            let _ = caller.map(|caller| caller.send(response));
        }
    }

    fn close(&self) {
        *self.calls.lock() = Calls { is_closed: true, ..Calls::default() };
    }
}
