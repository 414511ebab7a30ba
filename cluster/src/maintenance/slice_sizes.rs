//! Has a keyspace's slices split once they are too large.
//!
//! Tokens are hashes, so all slices of a keyspace grow alike and are split together. It goes by their mean size on this node,
//! which one huge partition cannot keep up for ever.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::coordinator::MetadataClient;
use crate::feature_level;
use crate::layout::{Layout, LayoutChange};
use crate::lifecycle::Lifecycle;
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

const PERIOD: Duration = Duration::from_secs(3);

pub struct SliceSizes {
    pub store: Arc<NodeStore>,
    pub replicas: Arc<ReplicaSet>,
    pub metadata: Arc<MetadataClient>,
    pub lifecycle: Arc<Lifecycle>,
    pub max_bytes: u64,
    pub measured: Instant,
}

impl SliceSizes {
    pub(super) fn step(&mut self, layout: &Layout) {
        let is_due = layout.feature_level >= feature_level::GROWTH && self.measured.elapsed() >= PERIOD;
        if !is_due || self.store.database.sstable_bytes() <= self.max_bytes {
            return;
        }
        self.measured = Instant::now();
        let mut keyspaces = BTreeMap::<u32, (u64, BTreeSet<_>)>::new();
        for (id, replica) in self.replicas.all().iter().skip(1).filter(|(_, replica)| !replica.log.is_mirror()) {
            let (count, namespaces) = keyspaces.entry(id.keyspace).or_default();
            *count += 1;
            namespaces.insert(replica.log.namespace());
        }
        for (keyspace, (count, namespaces)) in keyspaces {
            let trees = namespaces.into_iter().flat_map(|namespace| self.store.row_trees_in(namespace));
            let (bytes, depth) =
                (trees.map(|tree| self.store.database.clipped_size(tree)).sum::<u64>(), layout.wanted_depth(keyspace));
            if bytes / count > self.max_bytes && depth < layout.slices.max_depth() && self.is_current(layout, keyspace)
            {
                let (metadata, change) = (self.metadata.clone(), LayoutChange::Deepen { keyspace, depth: depth + 1 });
                // If this fails, a later step tries again.
                self.lifecycle.spawn(async move { drop(metadata.commit_layout_change(change).await) });
            }
        }
    }

    /// Whether none of a keyspace's slices is moving, and this node's replicas have applied all splits.
    fn is_current(&self, layout: &Layout, keyspace: u32) -> bool {
        let replicas = self.replicas.all();
        let has_split = |id, depth| replicas.get(&id).is_none_or(|replica| replica.log.depth() == depth);
        layout.groups_in(keyspace).all(|(id, group)| !layout.is_moving(id, group) && has_split(id, group.depth))
    }
}
