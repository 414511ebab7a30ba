//! Decides which nodes are up, and by which route each is reached. Every node pings every other, and each heartbeat carries
//! a report both ways.
//!
//! A node that cannot be reached, but that another node reaches, is tried through that one as a relay.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_ok};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use crate::Error;
use crate::ids::NodeId;
use crate::layout::Layout;
use crate::lifecycle::Lifecycle;
use crate::message::{NodeReport, Request};
use crate::net::{ConnectError, ConnectionKind, Credentials, Hello, Peer, Peers, Relay};
use crate::status::StatusReporter;

const HEARTBEAT_PERIOD: Duration = Duration::from_millis(500);
/// A node that takes longer to respond is down.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(2);
/// The direct route gets this much of a start on a relay.
const RELAY_DELAY: Duration = Duration::from_millis(250);
/// A node that is reached through a relay is tried directly this often, for this long.
const DIRECT_RETRY: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(1));

pub struct FailureDetector {
    pub peers: Arc<Peers>,
    pub credentials: Arc<Credentials>,
    pub status: Arc<StatusReporter>,
    pub lifecycle: Arc<Lifecycle>,
    /// The other nodes' addresses in the last layout.
    pub listed: Mutex<BTreeMap<NodeId, SocketAddr>>,
}

impl FailureDetector {
    /// Keeps a peer for each other node of the layout, and a task that pings it.
    pub(super) fn update_peers(self: &Arc<Self>, layout: &Layout) {
        let (own_id, mut listed) = (self.peers.own_id, self.listed.lock());
        let others = || layout.nodes.iter().filter(|(id, _)| **id != own_id).map(|(&id, node)| (id, node.address));
        if others().eq(listed.iter().map(|(&id, &address)| (id, address))) {
            return;
        }
        let (mut all, mut added) = (BTreeMap::new(), Vec::new());
        for (id, address) in others() {
            let peer = self.peers.get(id).unwrap_or_else(|| {
                let hello = Hello { cluster: layout.cluster, from: own_id, to: id, onward: NodeId::ANY };
                added.push(Arc::new(Peer::new(address, hello, self.credentials.clone())));
                added[added.len() - 1].clone()
            });
            // A node that is up has said where it is, and this node's layout may be behind that.
            if listed.get(&id) != Some(&address) && !peer.is_up() {
                peer.set_address(address);
            }
            all.insert(id, peer);
        }
        *listed = others().collect();
        self.peers.set(all);
        added.into_iter().for_each(|peer| self.lifecycle.spawn(self.clone().run_heartbeats(peer)));
    }

    /// Starts the heartbeats, and returns once it is known which nodes are up.
    pub async fn start(self: &Arc<Self>, layout: &Layout) {
        self.update_peers(layout);
        let peers = Arc::clone(&self.peers.all());
        join_all(peers.values().map(|peer| self.ping(peer))).await;
    }

    async fn run_heartbeats(self: Arc<Self>, peer: Arc<Peer>) {
        let (mut last, mut tried_directly) = (Ok(None), Instant::now());
        while self.peers.get(peer.id()).is_some() {
            let (was_up, state) = (peer.is_up(), self.ping(&peer).await.map(|()| peer.relay()));
            match &state {
                _ if state == last => {}
                Err(reason) => warn!(node = %peer.address(), "a node is down: {reason}"),
                Ok(Some((_, relay))) => warn!(node = %peer.address(), %relay, "a node is reached only through another"),
                Ok(None) => info!(node = %peer.address(), "a node is up"),
            }
            if matches!(state, Ok(Some(_))) && tried_directly.elapsed() >= DIRECT_RETRY.0 {
                timeout(DIRECT_RETRY.1, peer.dial(None))
                    .await
                    .into_iter()
                    .flatten()
                    .for_each(|it| peer.set_route(None, it));
                tried_directly = Instant::now();
            } else if state.is_ok() || !was_up {
                let _ = timeout(HEARTBEAT_PERIOD, peer.ping_now.notified()).await;
            }
            last = state;
        }
        peer.set_up(false);
    }

    /// A node that is up, and that reaches this peer, both directly.
    fn relay_to(&self, peer: &Peer) -> Option<Relay> {
        let can_relay =
            |it: &&Arc<Peer>| it.is_up() && it.relay().is_none() && !it.report().unreached.contains(&peer.id());
        let all = self.peers.all();
        let relays = all.values().filter(|it| it.id() != peer.id()).filter(can_relay);
        fastrand::choice(relays.map(|it| (it.id(), it.address())).collect::<Vec<_>>())
    }

    /// Tries both routes to a node that is down, and keeps the first that works.
    async fn find_route(&self, peer: &Peer, relay: Relay) -> Result<(), ConnectError> {
        let dial = |relay, delay| async move {
            sleep(delay).await;
            peer.dial(relay).await.map(|connection| (relay, connection))
        };
        let ((relay, connection), _) =
            select_ok([dial(None, Duration::ZERO).boxed(), dial(Some(relay), RELAY_DELAY).boxed()]).await?;
        // The node may have started to listen since the direct route was tried.
        let direct =
            if relay.is_some() { timeout(RELAY_DELAY, peer.dial(None)).await.ok().and_then(Result::ok) } else { None };
        let (relay, connection) = direct.map_or((relay, connection), |direct| (None, direct));
        if !peer.is_up() {
            peer.set_route(relay, connection);
        }
        Ok(())
    }

    async fn ping(&self, peer: &Peer) -> Result<(), String> {
        let exchange = async {
            if let Some(relay) = (!peer.is_up()).then(|| self.relay_to(peer)).flatten() {
                self.find_route(peer, relay).await?;
            }
            let connection = peer.connection(ConnectionKind::Raft).await?;
            let request = Request::Ping(self.peers.own_id, self.status.node_report());
            let response = connection.call::<Option<NodeReport>>(&request).await;
            response.map_err(|_| io::Error::other("its link has closed"))?.ok_or(ConnectError::Removed)
        };
        let outcome = timeout(HEARTBEAT_TIMEOUT, exchange).await;
        let outcome = match outcome.unwrap_or_else(|_| Err(io::Error::other("it does not answer").into())) {
            Err(ConnectError::Removed) => {
                // The open connections stay, so that the requests which this node has taken can end.
                self.lifecycle.end_with(Error::Removed);
                return Ok(());
            }
            outcome => outcome.map(|report| peer.set_report(report)).map_err(|error| error.to_string()),
        };
        if peer.set_up(outcome.is_ok()) || outcome == Ok(true) {
            self.lifecycle.wake_maintenance();
        }
        outcome.map(drop)
    }

    /// Takes another node's heartbeat.
    pub fn on_ping(&self, node: NodeId, report: NodeReport) {
        let Some(peer) = self.peers.get(node) else { return };
        report.address.into_iter().for_each(|address| peer.set_address(address));
        if peer.set_report(report) {
            self.lifecycle.wake_maintenance();
        }
        if !peer.is_up() {
            peer.ping_now.notify_one();
        }
    }
}
