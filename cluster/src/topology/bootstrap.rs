//! Finds a node's place in its cluster at a start. A node that has none yet joins a cluster or creates one.

use std::net::SocketAddr;
use std::sync::Arc;

use uuid::Uuid;

use super::create::create_cluster;
use super::identity::{initialize_node, reserve_host_id};
use super::join::join;
use super::standalone::convert_to_standalone;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId};
use crate::layout::Node;
use crate::net::Credentials;
use crate::node_store::{HardState, NODE_ID_KEY, NodeStore, load_layout};
use crate::raft_log::RaftLog;
use crate::{Error, Options, Result, Tuning, feature_level};

/// Loads the layout, and returns the node's id, its description and its Raft logs. `address` is for other nodes.
pub async fn bootstrap(
    store: &Arc<NodeStore>,
    mut logs: Vec<Arc<RaftLog>>,
    settings @ (options, tuning): (&Options, &Tuning),
    credentials: &Credentials,
    [address, cql_address]: [SocketAddr; 2],
) -> Result<(NodeId, Node, Vec<Arc<RaftLog>>)> {
    let (rack, tier) = (options.node.rack.clone(), options.tier);
    let capacity = options.capacity.unwrap_or_else(|| store.database.disk_size());
    let mut node = Node { host_id: Uuid::nil(), address, cql_address, rack, tier, capacity, is_leaving: false };
    if logs.is_empty() {
        convert_to_standalone(&store.database).await?;
        node.host_id = reserve_host_id(store).await?;
        logs = match join(&store.database, settings, credentials, &node).await? {
            Some((id, layout)) => {
                let replica_id = layout.meta.replica_on(id).unwrap_or_default();
                let hard_state = HardState::new(GroupId::META, replica_id, Default::default(), &[]);
                initialize_node(store, id, layout, Vec::new(), vec![hard_state]).await?
            }
            None => create_cluster(store, settings, node.clone()).await?,
        };
    }
    let damaged = || Error::Failed("the record of this node's cluster is damaged, or of a later release".into());
    let id: NodeId =
        store.database.metadata_entry(NODE_ID_KEY).and_then(|it| crate::decode_stored(&it)).ok_or_else(damaged)?;
    let layout = load_layout(&store.database).ok_or_else(damaged)?;
    let known = layout.nodes.get(&id).ok_or(Error::Removed)?.clone();
    let fixed = [
        ("cluster_name", &options.node.cluster_name, &layout.name),
        ("datacenter", &options.node.datacenter, &layout.datacenter),
        ("rack", &options.node.rack, &known.rack),
        ("cluster.tier", &tier.name().into(), &known.tier.name().into()),
    ];
    if let Some((key, given, stored)) = fixed.into_iter().find(|(_, given, stored)| given != stored) {
        refuse!("{key} is {given:?}, but this node joined its cluster with {stored:?}; set that again");
    }
    feature_level::mismatch(tuning.feature_level, layout.feature_level).map_or(Ok(()), |it| Err(Error::Refused(it)))?;
    store.set_layout(layout);
    Ok((id, Node { host_id: known.host_id, ..node }, logs))
}
