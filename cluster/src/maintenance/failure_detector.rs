//! Decides which nodes are up. Every node pings every other, and each heartbeat carries a report both ways.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::Error;
use crate::ids::NodeId;
use crate::layout::{Layout, Node};
use crate::lifecycle::Lifecycle;
use crate::message::{NodeReport, Request};
use crate::net::{ConnectError, ConnectionKind, Credentials, Hello, Peer, Peers};
use crate::status::StatusReporter;

const HEARTBEAT_PERIOD: Duration = Duration::from_millis(500);
/// A node that takes longer to respond is down.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct FailureDetector {
    pub peers: Arc<Peers>,
    pub credentials: Arc<Credentials>,
    pub status: Arc<StatusReporter>,
    pub lifecycle: Arc<Lifecycle>,
}

impl FailureDetector {
    /// Keeps a peer for each other node of the layout, and a task that pings it.
    pub(super) fn update_peers(self: &Arc<Self>, layout: &Layout) {
        let (old, own_id) = (self.peers.all().clone(), self.peers.own_id);
        let peer = |(&id, node): (&NodeId, &Node)| {
            let hello = Hello { cluster: layout.cluster, from: own_id, to: id };
            let kept = old.get(&id).filter(|peer| peer.address == node.address).cloned();
            (id, kept.unwrap_or_else(|| Arc::new(Peer::new(node.address, hello, self.credentials.clone()))))
        };
        let new: BTreeMap<_, _> = layout.nodes.iter().filter(|(id, _)| **id != own_id).map(peer).collect();
        self.peers.set(new.clone());
        for (id, peer) in new {
            if !old.get(&id).is_some_and(|old| Arc::ptr_eq(old, &peer)) {
                self.lifecycle.spawn(self.clone().run_heartbeats(id, peer));
            }
        }
    }

    /// Starts the heartbeats, and returns once it is known which nodes are up.
    pub async fn start(self: &Arc<Self>, layout: &Layout) {
        self.update_peers(layout);
        let peers = Arc::clone(&self.peers.all());
        join_all(peers.values().map(|peer| self.ping(peer))).await;
    }

    async fn run_heartbeats(self: Arc<Self>, id: NodeId, peer: Arc<Peer>) {
        let mut last_error = None;
        while self.peers.get(id).is_some_and(|current| Arc::ptr_eq(&current, &peer)) {
            let error = self.ping(&peer).await.err();
            match &error {
                Some(reason) if last_error.as_ref() != Some(reason) => {
                    warn!(node = %peer.address, "a node is down: {reason}")
                }
                None if last_error.is_some() => info!(node = %peer.address, "a node is up"),
                _ => {}
            }
            last_error = error;
            let _ = timeout(HEARTBEAT_PERIOD, peer.ping_now.notified()).await;
        }
        peer.set_up(false);
    }

    async fn ping(&self, peer: &Peer) -> Result<(), String> {
        let exchange = async {
            let connection = peer.connection(ConnectionKind::Raft).await?;
            let request = Request::Ping(self.peers.own_id, self.status.node_report());
            let response = connection.call::<Option<NodeReport>>(&request).await;
            response.map_err(|_| std::io::Error::other("its link has closed"))?.ok_or(ConnectError::Removed)
        };
        let outcome = timeout(HEARTBEAT_TIMEOUT, exchange)
            .await
            .unwrap_or_else(|_| Err(std::io::Error::other("it does not answer").into()));
        match &outcome {
            Ok(report) => *peer.report.lock() = report.clone(),
            Err(ConnectError::Removed) => {
                // The open connections stay, so that the requests which this node has taken can end.
                self.lifecycle.end_with(Error::Removed);
                return Ok(());
            }
            Err(_) => {}
        }
        if peer.set_up(outcome.is_ok()) {
            self.lifecycle.wake_maintenance();
        }
        outcome.map(drop).map_err(|error| error.to_string())
    }

    /// Takes another node's heartbeat.
    pub fn on_ping(&self, node: NodeId, report: NodeReport) {
        let Some(peer) = self.peers.get(node) else { return };
        let is_serving = report.is_serving;
        if std::mem::replace(&mut *peer.report.lock(), report).is_serving != is_serving {
            self.lifecycle.wake_maintenance();
        }
        if !peer.is_up() {
            peer.ping_now.notify_one();
        }
    }
}
