//! Sends each replica's hints to the other replicas that should have them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::hints::{HintRecipients, SharedHints};
use crate::ids::NodeId;
use crate::layout::{Group, Layout};
use crate::message::Request;
use crate::metrics::METRICS;
use crate::net::{ConnectionKind, Peers};
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

pub struct HintSender {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub hints: Arc<SharedHints>,
}

impl HintSender {
    /// Sends once a period, or when a buffer is full. A node that has not answered its last message is sent none.
    pub async fn run(self: Arc<Self>) {
        let mut calls = BTreeMap::<NodeId, JoinHandle<_>>::new();
        let is_other = |node| node != self.peers.own_id && self.peers.is_up(node);
        loop {
            let _ = timeout(self.hints.options.period, self.hints.buffer_full.notified()).await;
            if !self.hints.has_hints.swap(false, Relaxed) {
                continue;
            }
            let (layout, mut messages) = (self.store.layout(), BTreeMap::<_, Vec<_>>::new());
            for (&id, replica) in self.replicas.all().iter() {
                let Some((batch, group)) = replica.reader.hints.take().zip(layout.group(id)) else { continue };
                let to = if replica.log.is_mirror() { HintRecipients::None } else { self.hints.options.to };
                let new_mirror = group.warming.map(|id| id.node).filter(|&node| is_other(node));
                for node in recipients(to, &layout, group, is_other).into_iter().chain(new_mirror) {
                    messages.entry(node).or_default().push((id, batch.clone()));
                }
            }
            calls.retain(|_, call| !call.is_finished());
            for (node, batches) in messages {
                let count = batches.iter().map(|(_, batch)| batch.len as u64).sum();
                if calls.contains_key(&node) {
                    METRICS.hints_dropped.increment(count);
                    continue;
                }
                METRICS.hints_sent.increment(count);
                let peers = self.peers.clone();
                let call = async move { peers.call::<()>(node, ConnectionKind::Bulk, &Request::Hints(batches)).await };
                calls.insert(node, tokio::spawn(call));
            }
        }
    }
}

/// `is_other` says whether a node is up, and is not this one.
fn recipients(to: HintRecipients, layout: &Layout, group: &Group, is_other: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
    let mut covered = BTreeSet::new();
    let mut is_chosen = |node| match to {
        HintRecipients::All => true,
        HintRecipients::One => covered.insert(None),
        HintRecipients::Rack => covered.insert(layout.nodes.get(&node).map(|node| &node.rack)),
        HintRecipients::None => false,
    };
    let others = group.target_voters.iter().filter(|id| to != HintRecipients::None && is_other(id.node));
    others.filter(|id| !group.settled_voters.contains(id) || is_chosen(id.node)).map(|id| id.node).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::ReplicaId;
    use crate::layout::{Node, Tier};

    #[test]
    fn each_choice_of_recipients_and_always_a_replica_that_is_about_to_take_over() {
        let address = ([127, 0, 0, 1], 1).into();
        let node = |(id, rack): (u32, &str)| {
            let (host_id, tier, rack) = (Default::default(), Tier::Hdd, rack.into());
            (NodeId(id), Node { host_id, address, cql_address: address, rack, tier, capacity: 1, is_leaving: false })
        };
        let layout = Layout { nodes: (1..).zip(["a", "b", "b", "c", "c"]).map(node).collect(), ..Layout::default() };
        let target_voters: Vec<_> = layout.nodes.keys().map(|&node| ReplicaId { node, epoch: 1 }).collect();
        let group = Group { settled_voters: target_voters[..4].to_vec(), target_voters, ..Group::default() };
        for (to, right) in [
            (HintRecipients::All, &[2, 3, 4, 5][..]),
            (HintRecipients::One, &[2, 5]),
            (HintRecipients::Rack, &[2, 4, 5]),
        ] {
            assert!(recipients(to, &layout, &group, |node| node != NodeId(1)).iter().map(|node| &node.0).eq(right));
        }
    }
}
