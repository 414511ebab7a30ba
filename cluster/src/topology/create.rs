//! Turns a standalone database, which may be empty, into a cluster of one node.
//!
//! The rows are copied into their slices, and only then are the originals dropped.

use std::sync::Arc;

use terrace_storage::store::schema::host_id;
use terrace_storage::{Change, Namespace, TableId};
use tracing::info;
use uuid::Uuid;

use super::identity::initialize_node;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId, Slices};
use crate::layout::{Layout, Node, Tier};
use crate::node_store::{HardState, NodeStore, RangeScanner};
use crate::raft_log::RaftLog;
use crate::{Error, Options, Result, Tuning};

const FIRST_NODE: NodeId = NodeId(1);

pub(super) async fn create_cluster(
    store: &Arc<NodeStore>,
    (options, tuning): (&Options, &Tuning),
    node: Node,
) -> Result<Vec<Arc<RaftLog>>> {
    let (database, slices) = (&store.database, Slices(options.slices));
    if node.tier == Tier::Ssd {
        refuse!("an SSD node keeps no data, so it cannot found a cluster; name an HDD node first in cluster.seeds");
    }
    let node = Node { host_id: host_id(database).await?, ..node };
    let (name, datacenter) = (options.node.cluster_name.clone(), options.node.datacenter.clone());
    let mut layout = Layout {
        cluster: Uuid::new_v4(),
        name,
        datacenter,
        slices,
        feature_level: tuning.feature_level,
        ..Layout::default()
    };
    layout.apply(&layout.with_nodes([(FIRST_NODE, node)].into(), &layout.ring));
    store.schema_changes().iter().for_each(|change| layout.apply_schema_change(change));
    info!(slices = slices.0, tables = layout.tables.len(), "founding a cluster");

    let mut hard_states = Vec::new();
    for (id, group) in layout.groups() {
        let namespace = if id == GroupId::META { Namespace::NONE } else { store.new_namespace(false) };
        let tables = layout.tables.iter().filter(|(_, table)| table.keyspace == id.keyspace && !table.is_index);
        for (&table, _) in tables.collect::<Vec<_>>() {
            let mut scanner =
                RangeScanner::new(database, table, slices.first_token(id.slice), slices.last_token(id.slice));
            while let Some(rows) = scanner.next().await? {
                database.check_free_space()?;
                store.stage(namespace, rows.into()).await?;
            }
        }
        hard_states.push(HardState::new(id, group.initial_voters[0], namespace, &group.initial_voters));
    }
    let emptied = layout.tables.keys().map(|&table| Change::TruncateTable(table));
    let changes = emptied.collect();
    initialize_node(store, FIRST_NODE, layout, changes, hard_states).await
}

/// For when a member of another cluster, with the same secret, looks for a node at this address. If this node has
/// nothing yet, it is most likely that cluster's first seed, started on a disk that did not mount. It must not take
/// writes.
pub fn check_not_created_by_mistake(layout: &Layout) -> Result<()> {
    if layout.last_node == FIRST_NODE && layout.last_table == TableId::default() {
        return Err(Error::Refused(
            "this node has founded a new cluster on empty directories, but its address is that of a member of another. \
             If a disk is not mounted, mount it and start again. If that data is gone for good, empty the directories \
             again, name another node in cluster.seeds, and set cluster.replace to the member's host id"
                .into(),
        ));
    }
    Ok(())
}
