//! The other nodes, and this one's connections to them, which are opened when they are needed.
//!
//! A call ends with its response or with its connection. A connection closes when it falls silent, or when its node is
//! marked down.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::{CallError, ConnectError, Connection, Credentials, Hello};
use crate::ids::NodeId;
use crate::message::{NodeReport, Request};

/// Each kind of traffic has its own connection, so that a snapshot or a large result holds up no heartbeat.
#[derive(Clone, Copy)]
pub enum ConnectionKind {
    Raft,
    Requests,
    Bulk,
}

pub struct Peer {
    pub address: SocketAddr,
    hello: Hello,
    credentials: Arc<Credentials>,
    connections: [(ArcSwapOption<Connection>, tokio::sync::Mutex<()>); 3],
    is_up: AtomicBool,
    /// The node's last report of itself.
    pub report: Mutex<NodeReport>,
    /// Wakes the task that sends this node heartbeats.
    pub ping_now: Notify,
}

impl Peer {
    pub fn new(address: SocketAddr, hello: Hello, credentials: Arc<Credentials>) -> Self {
        let (connections, is_up, report, ping_now) = Default::default();
        Self { address, hello, credentials, connections, is_up, report, ping_now }
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn is_serving(&self) -> bool {
        self.is_up() && self.report.lock().is_serving
    }

    /// Marks the node as up or down, and returns whether that is a change.
    pub fn set_up(&self, is_up: bool) -> bool {
        let was_up = self.is_up.swap(is_up, Relaxed);
        if !is_up {
            self.connections.iter().filter_map(|(connection, _)| connection.swap(None)).for_each(|it| it.close());
        }
        was_up != is_up
    }

    pub async fn connection(&self, kind: ConnectionKind) -> Result<Arc<Connection>, ConnectError> {
        let (current, opening) = &self.connections[kind as usize];
        let open = || current.load_full().filter(|connection| connection.is_open());
        if let Some(connection) = open() {
            return Ok(connection);
        }
        let _opening = opening.lock().await;
        if let Some(connection) = open() {
            return Ok(connection);
        }
        let connection = Arc::new(Box::pin(Connection::open(self.address, &self.credentials, self.hello)).await?);
        current.store(Some(connection.clone()));
        Ok(connection)
    }

    pub async fn call<R: DeserializeOwned>(&self, kind: ConnectionKind, request: &Request) -> Result<R, CallError> {
        if !self.is_up() {
            return Err(CallError::Unsent);
        }
        let Ok(connection) = self.connection(kind).await else {
            self.ping_now.notify_one();
            return Err(CallError::Unsent);
        };
        connection.call(request).await
    }
}

/// All other nodes.
pub struct Peers {
    pub own_id: NodeId,
    all: ArcSwap<BTreeMap<NodeId, Arc<Peer>>>,
}

impl Peers {
    pub fn new(own_id: NodeId) -> Self {
        Self { own_id, all: ArcSwap::default() }
    }

    pub fn all(&self) -> Guard<Arc<BTreeMap<NodeId, Arc<Peer>>>> {
        self.all.load()
    }

    pub fn set(&self, all: BTreeMap<NodeId, Arc<Peer>>) {
        self.all.store(Arc::new(all));
    }

    pub fn get(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.all().get(&node).cloned()
    }

    /// Whether a node is up. This node always is.
    #[inline]
    pub fn is_up(&self, node: NodeId) -> bool {
        node == self.own_id || self.all().get(&node).is_some_and(|peer| peer.is_up())
    }

    pub async fn call<R: DeserializeOwned>(
        &self,
        node: NodeId,
        kind: ConnectionKind,
        request: &Request,
    ) -> Result<R, CallError> {
        self.get(node).ok_or(CallError::Unsent)?.call(kind, request).await
    }

    /// Sends every other node a heartbeat at once, to tell it of this one's state.
    pub fn ping_all_now(&self) {
        self.all().values().for_each(|peer| peer.ping_now.notify_one());
    }
}
