//! A new node's side of a join: it asks its seeds in turn to be put in the layout, until one agrees or refuses.

use std::net::SocketAddr;
use std::time::Duration;

use terrace_storage::Database;
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::error::refuse;
use crate::ids::NodeId;
use crate::layout::{Layout, Node};
use crate::message::{JoinRequest, JoinResponse, Request};
use crate::net::{ConnectError, Connection, Credentials, Hello};
use crate::{Options, Result, Tuning};

const RETRY: Duration = Duration::from_millis(250);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(20);

/// Returns `None` if this node is to create the cluster: it is the first seed, and no other seed is in one.
pub(super) async fn join(
    database: &Database,
    (options, tuning): (&Options, &Tuning),
    credentials: &Credentials,
    node: &Node,
) -> Result<Option<(NodeId, Layout)>> {
    let (cluster_name, datacenter) = (options.node.cluster_name.clone(), options.node.datacenter.clone());
    let (replace, feature_level) = (options.replace, tuning.feature_level);
    let request = Request::Join(JoinRequest { cluster_name, datacenter, node: node.clone(), replace, feature_level });
    let is_own = |address: &SocketAddr| [node.address, credentials.host.address()].contains(address);
    let mut logged = String::new();
    loop {
        let (mut may_create, mut reasons) = (options.seeds.is_empty(), Vec::new());
        let mut others = Vec::new();
        for (position, seed) in options.seeds.iter().enumerate() {
            let mut addresses = credentials.host.resolve(seed).await;
            reasons.extend(addresses.is_empty().then(|| format!("{seed}: the name is not known")));
            // If the first seed's name stands for several nodes, the one with the lowest address founds the cluster.
            let lowest = addresses.iter().filter(|address| address.is_ipv4() == node.address.is_ipv4()).min();
            may_create |= position == 0 && lowest.is_some_and(is_own);
            addresses.retain(|address| !is_own(address));
            others.extend(addresses.into_iter().map(|address| (seed, address)));
        }
        for (seed, address) in others {
            let connection = Connection::open(address, credentials, Hello::default()).await;
            let connection = match connection {
                Ok(connection) => connection,
                Err(ConnectError::Mismatch(reason)) => refuse!("cannot join through {seed}: {reason}"),
                Err(failure) => {
                    reasons.push(format!("{seed}: {failure}"));
                    continue;
                }
            };
            if !database.tables().is_empty() {
                refuse!(
                    "{seed} is in a cluster, and only an empty node can join one; use other directories, and then `terrace import`"
                );
            }
            may_create = false;
            match timeout(RESPONSE_TIMEOUT, connection.call(&request)).await {
                Ok(Ok(JoinResponse::Granted(id, layout))) => {
                    info!(nodes = layout.nodes.len(), "joined the cluster through {seed}");
                    return Ok(Some((id, *layout)));
                }
                Ok(Ok(JoinResponse::Refused(reason))) => refuse!("cannot join through {seed}: {reason}"),
                Ok(Ok(JoinResponse::Deferred(reason))) => reasons.push(format!("{seed}: {reason}")),
                _ => reasons.push(format!("{seed}: no answer")),
            }
        }
        if may_create && options.replace.is_none() {
            return Ok(None);
        } else if logged != reasons.join("; ") {
            logged = reasons.join("; ");
            info!("waiting to join: {logged}");
        }
        sleep(RETRY).await;
    }
}
