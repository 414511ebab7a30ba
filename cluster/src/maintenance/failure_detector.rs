//! Every node pings every other, and drivers are told what comes of that.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use terrace_cql::NodeChange;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::ids::NodeId;
use crate::layout::{Layout, Node};
use crate::message::{NodeReport, Request};
use crate::net::{ConnectError, ConnectionKind, Hello, Peer};
use crate::{Cluster, Error};

const PERIOD: Duration = Duration::from_millis(500);
/// A node that takes longer to answer is down.
const PATIENCE: Duration = Duration::from_secs(2);

/// What drivers have been told of each node: its address, and whether it is up.
pub type Announced = BTreeMap<NodeId, (SocketAddr, bool)>;

impl Cluster {
    /// Has a peer for each other node, and a task that pings it.
    pub(super) fn follow_nodes(&self, layout: &Layout) {
        let old = self.peers().all().clone();
        let peer = |(&id, node): (&NodeId, &Node)| {
            let hello = Hello { cluster: layout.cluster, from: self.id(), to: id };
            let kept = old.get(&id).filter(|peer| peer.address == node.address).cloned();
            (id, kept.unwrap_or_else(|| Arc::new(Peer::new(node.address, hello, self.credentials.clone()))))
        };
        let new: BTreeMap<_, _> = layout.nodes.iter().filter(|(id, _)| **id != self.id()).map(peer).collect();
        self.peers().set(new.clone());
        for (id, peer) in new {
            if !old.get(&id).is_some_and(|old| Arc::ptr_eq(old, &peer)) {
                self.spawn(self.shared().keep_pinging(id, peer));
            }
        }
    }

    /// Finds out which nodes are up.
    pub(crate) async fn meet_peers(&self) {
        self.follow_nodes(&self.store.layout_full());
        let peers = Arc::clone(&self.peers().all());
        join_all(peers.values().map(|peer| self.ping(peer))).await;
    }

    async fn keep_pinging(self: Arc<Self>, id: NodeId, peer: Arc<Peer>) {
        let mut complaint = None;
        while self.peers().get(id).is_some_and(|current| Arc::ptr_eq(&current, &peer)) {
            let reason = self.ping(&peer).await.err();
            match &reason {
                Some(reason) if complaint.as_ref() != Some(reason) => {
                    warn!(node = %peer.address, "a node is down: {reason}")
                }
                None if complaint.is_some() => info!(node = %peer.address, "a node is up"),
                _ => {}
            }
            complaint = reason;
            let _ = timeout(PERIOD, peer.ping_now.notified()).await;
        }
        peer.set_up(false);
    }

    async fn ping(&self, peer: &Peer) -> Result<(), String> {
        let exchange = async {
            let connection = peer.connection(ConnectionKind::Raft).await?;
            let answer = connection.call::<Option<NodeReport>>(&Request::Ping(self.id(), self.report())).await;
            answer.map_err(|_| std::io::Error::other("its link has closed"))?.ok_or(ConnectError::Removed)
        };
        let outcome = timeout(PATIENCE, exchange)
            .await
            .unwrap_or_else(|_| Err(std::io::Error::other("it does not answer").into()));
        match &outcome {
            Ok(report) => *peer.report.lock() = report.clone(),
            Err(ConnectError::Removed) => {
                // Its open links stay, so that the requests which it has taken can end.
                self.end_with(Error::Removed);
                return Ok(());
            }
            Err(_) => {}
        }
        if peer.set_up(outcome.is_ok()) {
            self.stir.notify_one();
        }
        outcome.map(drop).map_err(|failure| failure.to_string())
    }

    /// Takes another node's ping.
    pub(crate) fn hear(&self, node: NodeId, report: NodeReport) {
        let Some(peer) = self.peers().get(node) else { return };
        let is_serving = report.is_serving;
        if std::mem::replace(&mut *peer.report.lock(), report).is_serving != is_serving {
            self.stir.notify_one();
        }
        if !peer.is_up() {
            peer.ping_now.notify_one();
        }
    }

    pub(super) fn announce(&self, layout: &Layout, announced: &mut Announced) {
        let state = |(&id, node): (&NodeId, &Node)| Some((id, (node.cql_address, self.peers().get(id)?.is_serving())));
        let now: Announced = layout.nodes.iter().filter(|(_, node)| !node.is_leaving).filter_map(state).collect();
        let is_in = |all: &Announced, id, address| all.get(&id).is_some_and(|known| known.0 == address);
        let gone = announced.iter().filter(|(id, (address, _))| !is_in(&now, **id, *address));
        let mut changes: Vec<_> = gone.map(|(_, (address, _))| NodeChange::Removed(*address)).collect();
        for (&id, &(address, is_up)) in &now {
            let was_up = is_in(announced, id, address).then(|| announced[&id].1);
            changes.extend(was_up.is_none().then_some(NodeChange::Added(address)));
            let status = if is_up { NodeChange::Up(address) } else { NodeChange::Down(address) };
            changes.extend((was_up.unwrap_or(false) != is_up).then_some(status));
        }
        // Sending fails only if nobody is listening.
        changes.into_iter().for_each(|change| drop(self.events.send(change)));
        *announced = now;
    }
}
