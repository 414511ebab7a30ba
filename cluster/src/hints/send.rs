//! Sends each replica's pad to the others that should have it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::HintRecipients;
use crate::Cluster;
use crate::ids::NodeId;
use crate::layout::{Group, Layout};
use crate::message::Request;
use crate::metrics::METRICS;
use crate::net::ConnectionKind;

impl Cluster {
    /// A node that has not answered its last message gets none.
    pub(crate) async fn send_hints(self: Arc<Self>) {
        let mut calls = BTreeMap::<NodeId, JoinHandle<_>>::new();
        loop {
            let _ = timeout(self.context.hints.period, self.context.pad_filled.notified()).await;
            let (layout, mut messages) = (self.store.layout(), BTreeMap::<_, Vec<_>>::new());
            for (&id, replica) in self.replicas.load().iter() {
                let Some((batch, group)) = replica.take_hints().zip(layout.group(id)) else { continue };
                for node in audience(self.context.hints.to, &layout, group, |node| {
                    node != self.id() && self.peers().is_up(node)
                }) {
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
                let context = self.context.clone();
                let call =
                    async move { context.peers.call::<()>(node, ConnectionKind::Bulk, &Request::Hints(batches)).await };
                calls.insert(node, tokio::spawn(call));
            }
        }
    }
}

/// `is_other` says whether a node is up, and is not this one.
fn audience(to: HintRecipients, layout: &Layout, group: &Group, is_other: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
    let mut served = BTreeSet::new();
    let mut is_chosen = |node| match to {
        HintRecipients::All => true,
        HintRecipients::One => served.insert(None),
        HintRecipients::Rack => served.insert(layout.nodes.get(&node).map(|node| &node.rack)),
        HintRecipients::None => false,
    };
    let others = group.target_voters.iter().filter(|replica_id| is_other(replica_id.node));
    others
        .filter(|replica_id| !group.settled_voters.contains(replica_id) || is_chosen(replica_id.node))
        .map(|replica_id| replica_id.node)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::ReplicaId;
    use crate::layout::{Node, Tier};

    #[test]
    fn each_audience_and_always_a_replica_that_is_about_to_take_over() {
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
            assert!(audience(to, &layout, &group, |node| node != NodeId(1)).iter().map(|node| &node.0).eq(right));
        }
    }
}
