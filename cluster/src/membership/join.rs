//! A new node applies to a seed, which has it put in the layout.
//!
//! One that comes with empty directories to a member's address takes that member's place, under a new id.

use std::time::Duration;

use tokio::net::lookup_host;
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::depot::Depot;
use crate::error::refuse;
use crate::ids::NodeId;
use crate::layout::{Amendment, Layout, Node};
use crate::link::{Connection, Failure, Greeting, Keys};
use crate::message::{Admission, Application, Request};
use crate::{Cluster, Error, Options, Result};

const RETRY: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(20);

/// Gives `None` if this node is to found the cluster: it is the first seed, and no other is in one.
pub async fn apply(depot: &Depot, options: &Options, keys: &Keys, node: &Node) -> Result<Option<(NodeId, Layout)>> {
    let (cluster_name, datacenter) = (options.node.cluster_name.clone(), options.node.datacenter.clone());
    let request = Request::Join(Application { cluster_name, datacenter, node: node.clone(), replace: options.replace });
    let mut said = String::new();
    loop {
        let (mut may_found, mut reasons) = (options.seeds.is_empty(), Vec::new());
        for (position, seed) in options.seeds.iter().enumerate() {
            let addresses: Vec<_> = lookup_host(seed).await.into_iter().flatten().collect();
            if addresses.contains(&node.address) {
                may_found |= position == 0;
                continue;
            }
            let connection = match addresses.first() {
                Some(&address) => Connection::open(address, keys, Greeting::default()).await,
                None => Err(std::io::Error::other("the name is not known").into()),
            };
            let connection = match connection {
                Ok(connection) => connection,
                Err(Failure::Mismatch(reason)) => refuse!("cannot join through {seed}: {reason}"),
                Err(failure) => {
                    reasons.push(format!("{seed}: {failure}"));
                    continue;
                }
            };
            if !depot.database.tables().is_empty() {
                refuse!(
                    "{seed} is in a cluster, and only an empty node can join one; use other directories, and then `terrace import`"
                );
            }
            may_found = false;
            match timeout(PATIENCE, connection.call(&request)).await {
                Ok(Ok(Admission::Granted(id, layout))) => {
                    info!(nodes = layout.nodes.len(), "joined the cluster through {seed}");
                    return Ok(Some((id, *layout)));
                }
                Ok(Ok(Admission::Refused(reason))) => refuse!("cannot join through {seed}: {reason}"),
                Ok(Ok(Admission::Deferred(reason))) => reasons.push(format!("{seed}: {reason}")),
                _ => reasons.push(format!("{seed}: no answer")),
            }
        }
        if may_found && options.replace.is_none() {
            return Ok(None);
        } else if said != reasons.join("; ") {
            said = reasons.join("; ");
            info!("waiting to join: {said}");
        }
        sleep(RETRY).await;
    }
}

impl Cluster {
    pub(crate) async fn admit(&self, application: Application) -> Admission {
        match self.amend(|layout| self.admitting(layout, &application)).await {
            Ok(before) => {
                info!(node = %application.node.address, "a node joins");
                Admission::Granted(NodeId(before.last_node.0 + 1), Layout::clone(&self.depot.layout()).into())
            }
            Err(Error::Refused(reason)) => Admission::Refused(reason),
            Err(error) => Admission::Deferred(error.to_string()),
        }
    }

    fn admitting(
        &self,
        layout: &Layout,
        Application { cluster_name, datacenter, node, replace }: &Application,
    ) -> Result<Amendment> {
        if *cluster_name != layout.name {
            refuse!("its cluster_name is {:?}, and this node's is {cluster_name:?}", layout.name);
        } else if *datacenter != layout.datacenter {
            refuse!(
                "its datacenter is {:?}, and this node's is {datacenter:?}; a cluster has only one",
                layout.datacenter
            );
        }
        let at_address = layout.nodes.iter().find(|(_, other)| other.address == node.address).map(|(&id, _)| id);
        let named = replace.map(|host_id| layout.node_with(host_id)).transpose()?;
        let (id, mut nodes, mut ring) = (NodeId(layout.last_node.0 + 1), layout.nodes.clone(), layout.ring.clone());
        for old in named.into_iter().chain(at_address) {
            if self.peers().is_up(old) {
                return Err(Error::Failed("the node that this one is to replace is still up".into()));
            }
            nodes.remove(&old);
            ring = ring.replacing(old, id);
        }
        if nodes.values().filter(|other| other.tier == node.tier).count() >= layout.slices.0.into() {
            refuse!("the cluster has {} slices, and so room for no more nodes of a tier than that", layout.slices.0);
        }
        nodes.insert(id, node.clone());
        Ok(layout.with_nodes(nodes, &ring))
    }
}
