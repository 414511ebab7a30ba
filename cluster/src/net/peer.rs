//! The other nodes, and this one's connections to them, which are opened when they are needed.
//!
//! A call ends with its response or with its connection. A connection closes when it falls silent, or when its node is
//! marked down. A node's address is only a hint: the handshake says who is there.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use parking_lot::{Mutex, MutexGuard};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::{CallError, ConnectError, Connection, Credentials, Hello};
use crate::ids::{GroupId, NodeId};
use crate::message::{DiskHealth, NodeReport, Request};

/// Each kind of traffic has its own connection, so that a snapshot or a large result holds up no heartbeat.
#[derive(Clone, Copy)]
pub enum ConnectionKind {
    Raft,
    Requests,
    Bulk,
}

/// A third node through which a peer is reached, and its address.
pub type Relay = (NodeId, SocketAddr);

pub struct Peer {
    address: Mutex<SocketAddr>,
    relay: Mutex<Option<Relay>>,
    hello: Hello,
    credentials: Arc<Credentials>,
    connections: [(ArcSwapOption<Connection>, tokio::sync::Mutex<()>); 3],
    is_up: AtomicBool,
    health: Health,
    /// Wakes the task that sends this node heartbeats.
    pub ping_now: Notify,
}

/// A node's last report of itself, with what requests ask of it at hand without a lock.
#[derive(Default)]
struct Health {
    report: Mutex<NodeReport>,
    disk: AtomicU8,
    has_unfit_replicas: AtomicBool,
}

impl Health {
    /// Returns whether anything has changed that bears on leaders or drivers.
    fn update(&self, change: impl FnOnce(&mut NodeReport)) -> bool {
        let mut report = self.report.lock();
        let old = (report.is_serving, report.disk, report.damaged.clone(), report.fetching.clone());
        change(&mut report);
        self.disk.store(report.disk as u8, Relaxed);
        self.has_unfit_replicas.store(!report.damaged.is_empty() || !report.fetching.is_empty(), Relaxed);
        (old.0, old.1, &old.2, &old.3) != (report.is_serving, report.disk, &report.damaged, &report.fetching)
    }

    #[inline]
    fn disk_is(&self, state: DiskHealth) -> bool {
        self.disk.load(Relaxed) == state as u8
    }

    fn is_fit_for(&self, group: GroupId) -> bool {
        let is_unfit = |report: &NodeReport| report.damaged.contains(&group) || report.fetching.contains(&group);
        self.disk_is(DiskHealth::Ok) && !(self.has_unfit_replicas.load(Relaxed) && is_unfit(&self.report.lock()))
    }
}

impl Peer {
    pub fn new(address: SocketAddr, hello: Hello, credentials: Arc<Credentials>) -> Self {
        let (relay, connections, is_up, health, ping_now) = Default::default();
        Self { address: address.into(), relay, hello, credentials, connections, is_up, health, ping_now }
    }

    pub fn id(&self) -> NodeId {
        self.hello.to
    }

    pub fn address(&self) -> SocketAddr {
        *self.address.lock()
    }

    /// Has further connections go to this address, and tries it at once if the node is down.
    pub fn set_address(&self, address: SocketAddr) {
        if std::mem::replace(&mut *self.address.lock(), address) != address && !self.is_up() {
            self.ping_now.notify_one();
        }
    }

    pub fn relay(&self) -> Option<Relay> {
        *self.relay.lock()
    }

    /// The node's last report of itself.
    pub fn report(&self) -> MutexGuard<'_, NodeReport> {
        self.health.report.lock()
    }

    /// Returns whether maintenance should look at the change.
    pub fn set_report(&self, report: NodeReport) -> bool {
        self.health.update(|old| *old = report)
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn is_serving(&self) -> bool {
        self.is_up() && self.report().is_serving
    }

    /// Marks the node as up or down, and returns whether that is a change.
    pub fn set_up(&self, is_up: bool) -> bool {
        let was_up = self.is_up.swap(is_up, Relaxed);
        if !is_up {
            *self.relay.lock() = None;
            self.connections.iter().filter_map(|(connection, _)| connection.swap(None)).for_each(|it| it.close());
        }
        was_up != is_up
    }

    /// Opens a connection by one route, and does not keep it.
    pub async fn dial(&self, relay: Option<Relay>) -> Result<Connection, ConnectError> {
        let (address, through) = (relay.map_or_else(|| self.address(), |relay| relay.1), relay.map(|relay| relay.0));
        Box::pin(Connection::open_through(address, through, &self.credentials, self.hello)).await
    }

    /// Takes a connection for Raft, and has all further ones go by its route. The calls on the old ones run to their end.
    pub fn set_route(&self, relay: Option<Relay>, connection: Connection) {
        *self.relay.lock() = relay;
        self.connections.iter().for_each(|(current, _)| current.store(None));
        self.connections[ConnectionKind::Raft as usize].0.store(Some(connection.into()));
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
        let connection = Arc::new(self.dial(self.relay()).await?);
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
    own_health: Health,
    all: ArcSwap<BTreeMap<NodeId, Arc<Peer>>>,
}

impl Peers {
    pub fn new(own_id: NodeId) -> Self {
        Self { own_id, own_health: Health::default(), all: ArcSwap::default() }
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

    /// The part of this node's report that says what is wrong with it.
    pub fn own_health(&self) -> NodeReport {
        self.own_health.report.lock().clone()
    }

    /// Records what is wrong with this node, and tells the others of a change.
    pub fn set_own_health(&self, change: impl FnOnce(&mut NodeReport)) {
        if self.own_health.update(change) {
            self.ping_all_now();
        }
    }

    #[inline]
    fn is_up_and(&self, node: NodeId, test: impl Fn(&Health) -> bool) -> bool {
        match node == self.own_id {
            true => test(&self.own_health),
            false => self.all().get(&node).is_some_and(|peer| peer.is_up() && test(&peer.health)),
        }
    }

    /// Whether a node is up, and its disks are in this state.
    #[inline]
    pub fn disk_is(&self, node: NodeId, state: DiskHealth) -> bool {
        self.is_up_and(node, |health| health.disk_is(state))
    }

    /// Whether a node is up, and nothing is wrong with its disks or with its replica of a group.
    #[inline]
    pub fn is_fit(&self, node: NodeId, group: GroupId) -> bool {
        self.is_up_and(node, |health| health.is_fit_for(group))
    }

    /// The first of these nodes that is fit for a group, or else the first that is up.
    pub fn first_fit(&self, group: GroupId, mut nodes: impl Iterator<Item = NodeId> + Clone) -> Option<NodeId> {
        nodes.clone().find(|&node| self.is_fit(node, group)).or_else(|| nodes.find(|&node| self.is_up(node)))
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
