//! From a standalone database to a cluster of one node, and from a node's snapshot back to a standalone database.
//!
//! Both copy the rows, and only then let go of the originals. The indexes are built anew.

use std::sync::Arc;

use terrace_cql::forget_builds;
use terrace_cql::schema::Catalog;
use terrace_storage::{Area, Change, Command, Database, Record, TableId};
use tracing::info;
use uuid::Uuid;

use super::settle_in;
use crate::error::refuse;
use crate::ids::{GroupId, NodeId, Slices};
use crate::layout::{Layout, Node, Tier};
use crate::node_store::{LAYOUT_KEY, NODE_ID_KEY, NodeStore, TRUNCATED_PREFIX};
use crate::raft_log::{HardState, RaftLog};
use crate::scanner::RangeScanner;
use crate::{Cluster, Error, Options, Result};

const FOUNDER: NodeId = NodeId(1);

pub async fn found(store: &Arc<NodeStore>, options: &Options, node: Node) -> Result<Vec<Arc<RaftLog>>> {
    let (database, slices) = (&store.database, Slices(options.slices));
    if node.tier == Tier::Ssd {
        refuse!("an SSD node keeps no data, so it cannot found a cluster; name an HDD node first in cluster.seeds");
    }
    let node = Node { host_id: Catalog::open(database).await?.host_id(), ..node };
    let (name, datacenter) = (options.node.cluster_name.clone(), options.node.datacenter.clone());
    let mut layout = Layout { cluster: Uuid::new_v4(), name, datacenter, slices, ..Layout::default() };
    layout.apply(&layout.with_nodes([(FOUNDER, node)].into(), &layout.ring));
    store.schema_changes().iter().for_each(|change| layout.apply_schema_change(change));
    info!(slices = slices.0, tables = layout.tables.len(), "founding a cluster");

    let mut hard_states = Vec::new();
    for (id, group) in layout.groups() {
        let namespace = if id == GroupId::META { Area::NONE } else { store.new_namespace(false) };
        let tables = layout.tables.iter().filter(|(_, table)| table.keyspace == id.keyspace && !table.is_index);
        for (&table, _) in tables.collect::<Vec<_>>() {
            let mut scanner =
                RangeScanner::new(database, table, slices.first_token(id.slice), slices.last_token(id.slice));
            while let Some(rows) = scanner.next().await? {
                database.check_room()?;
                store.stage(namespace, rows.into()).await?;
            }
        }
        hard_states.push(HardState::new(id, group.initial_voters[0], namespace, &group.initial_voters));
    }
    let emptied = layout.tables.keys().map(|&table| Change::TruncateTable(table));
    let changes = emptied.chain(forget_builds(&database.metadata())).collect();
    settle_in(store, FOUNDER, layout, changes, hard_states).await
}

impl Cluster {
    /// A member of another cluster, with the same secret, is looking for a node at this address. If this node has nothing
    /// yet, it is most likely that cluster's first seed, started on a disk that did not mount. It must not take writes.
    pub(crate) fn stop_if_founded_by_mistake(&self, layout: &Layout) {
        if layout.last_node == FOUNDER && layout.last_table == TableId::default() {
            self.end_with(Error::Refused(
                "this node has founded a new cluster on empty directories, but its address is that of a member of another. \
                 If a disk is not mounted, mount it and start again. If that data is gone for good, empty the directories \
                 again, name another node in cluster.seeds, and set cluster.replace to the member's host id"
                    .into(),
            ));
        }
    }
}

/// If a database has been restored from a snapshot of a node, makes it a standalone one with the rows of that node.
pub async fn convert_to_standalone(database: &Database) -> Result<()> {
    let metadata = database.metadata();
    let Some(stored) = metadata.get(LAYOUT_KEY) else { return Ok(()) };
    let damaged = || Error::Failed("the record of the snapshot's cluster is damaged, or of a later release".into());
    let layout: Layout = crate::decode_stored(stored).ok_or_else(damaged)?;
    info!("gathering the slices of a restored node");
    let trees: Vec<_> = database.tables().into_iter().filter(|tree| tree.area() != Area::NONE).collect();
    for &tree in &trees {
        let is_wanted = layout.tables.get(&tree.whole()).is_some_and(|table| !table.is_index);
        let mut scanner = RangeScanner::all(database, tree);
        while is_wanted && let Some(rows) = scanner.next().await? {
            // Nothing else runs yet, so it may block.
            database.record(&[Record::Mutation(rows)])?;
        }
    }
    let forgotten = metadata
        .keys()
        .filter(|key| [LAYOUT_KEY, NODE_ID_KEY].contains(&key.as_str()) || key.starts_with(TRUNCATED_PREFIX));
    let forgotten = forgotten.cloned().map(Change::DeleteMetadata);
    let changes = trees.into_iter().map(Change::DropTable).chain(forgotten).chain(forget_builds(&metadata));
    Ok(database.command(Command(changes.collect())).await?)
}
