//! Sends each replica's pad to the others that should have it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::Audience;
use crate::Cluster;
use crate::ids::NodeId;
use crate::layout::{Group, Layout};
use crate::link::Lane;
use crate::message::Request;
use crate::metrics::METRICS;

impl Cluster {
    /// A node that has not answered its last message gets none.
    pub(crate) async fn send_hints(self: Arc<Self>) {
        let mut calls = BTreeMap::<NodeId, JoinHandle<_>>::new();
        loop {
            let _ = timeout(self.site.hints.period, self.site.pad_filled.notified()).await;
            let (layout, mut messages) = (self.depot.layout(), BTreeMap::<_, Vec<_>>::new());
            for (&id, replica) in self.replicas.load().iter() {
                let Some((batch, group)) = replica.take_hints().zip(layout.group(id)) else { continue };
                for node in
                    audience(self.site.hints.to, &layout, group, |node| node != self.id() && self.peers().is_up(node))
                {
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
                let site = self.site.clone();
                let call = async move { site.peers.call::<()>(node, Lane::Bulk, &Request::Hints(batches)).await };
                calls.insert(node, tokio::spawn(call));
            }
        }
    }
}

/// `is_other` says whether a node is up, and is not this one.
fn audience(to: Audience, layout: &Layout, group: &Group, is_other: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
    let mut served = BTreeSet::new();
    let mut is_chosen = |node| match to {
        Audience::All => true,
        Audience::One => served.insert(None),
        Audience::Rack => served.insert(layout.nodes.get(&node).map(|node| &node.rack)),
        Audience::None => false,
    };
    let others = group.wanted.iter().filter(|seat| is_other(seat.node));
    others.filter(|seat| !group.serving.contains(seat) || is_chosen(seat.node)).map(|seat| seat.node).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::Seat;
    use crate::layout::{Node, Tier};

    #[test]
    fn each_audience_and_always_a_replica_that_is_about_to_take_over() {
        let address = ([127, 0, 0, 1], 1).into();
        let node = |(id, rack): (u32, &str)| {
            let (host_id, tier, rack) = (Default::default(), Tier::Hdd, rack.into());
            (NodeId(id), Node { host_id, address, cql_address: address, rack, tier, capacity: 1, is_leaving: false })
        };
        let layout = Layout { nodes: (1..).zip(["a", "b", "b", "c", "c"]).map(node).collect(), ..Layout::default() };
        let wanted: Vec<_> = layout.nodes.keys().map(|&node| Seat { node, epoch: 1 }).collect();
        let group = Group { serving: wanted[..4].to_vec(), wanted, ..Group::default() };
        for (to, right) in [(Audience::All, &[2, 3, 4, 5][..]), (Audience::One, &[2, 5]), (Audience::Rack, &[2, 4, 5])]
        {
            assert!(audience(to, &layout, &group, |node| node != NodeId(1)).iter().map(|node| &node.0).eq(right));
        }
    }
}
