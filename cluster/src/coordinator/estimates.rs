//! Estimates the sizes of whole tables, from the slices that this node has. Tokens are hashes, so any share is typical.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::TableId;
use terrace_storage::store::{SizeEstimate, Store};
use tokio::time::{sleep, timeout};

use crate::ids::GroupId;
use crate::layout::Tier;
use crate::message::Request;
use crate::net::{ConnectionKind, Peers};
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

const BORROW_PERIOD: Duration = Duration::from_secs(30);

/// The partitions and the bytes of some tables.
pub type Estimates = BTreeMap<TableId, (u64, u64)>;

pub struct Estimator {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    /// An SSD node has ranges of the ring and no rows, so it goes by the estimates of HDD nodes.
    pub borrowed: Mutex<Estimates>,
}

impl Estimator {
    pub fn estimate(&self, table: TableId) -> SizeEstimate {
        let (partitions, bytes) =
            self.own(table).or_else(|| self.borrowed.lock().get(&table).copied()).unwrap_or_default();
        SizeEstimate { partitions, bytes }
    }

    fn own(&self, table: TableId) -> Option<(u64, u64)> {
        let (layout, replicas, mut namespaces, mut share) =
            (self.store.layout(), self.replicas.all(), BTreeSet::new(), 0.0);
        let of_keyspace =
            replicas.range(GroupId { keyspace: layout.tables.get(&table)?.keyspace, slice: 0 }.of_same_keyspace());
        for log in of_keyspace.map(|(_, it)| &it.log).filter(|log| !log.is_mirror() && log.first_unapplied() > 0) {
            namespaces.insert(log.namespace());
            share += 1.0 / f64::from(layout.slices.at_depth(log.depth()).0);
        }
        let parts: Vec<_> = namespaces.into_iter().map(|it| self.store.database.estimate(table.within(it))).collect();
        let whole =
            |part: fn(&SizeEstimate) -> u64| (parts.iter().map(part).sum::<u64>() as f64 / share).round() as u64;
        (share > 0.0).then(|| (whole(|it| it.partitions), whole(|it| it.bytes)))
    }

    /// The estimates of all tables that this node has a part of.
    pub fn all(&self) -> Estimates {
        self.store.layout().tables.keys().filter_map(|&table| Some((table, self.own(table)?))).collect()
    }

    /// On an SSD node: asks HDD nodes for their estimates now and then, until it has one for every table.
    pub async fn run_borrowing(self: Arc<Self>) {
        loop {
            let (layout, mut all) = (self.store.layout_owned(), Estimates::new());
            for (&node, _) in layout.nodes.iter().filter(|(_, node)| node.tier == Tier::Hdd) {
                if layout.tables.keys().any(|table| !all.contains_key(table)) {
                    let call = self.peers.call::<Estimates>(node, ConnectionKind::Bulk, &Request::Estimates);
                    all.extend(timeout(BORROW_PERIOD, call).await.into_iter().flatten().flatten());
                }
            }
            *self.borrowed.lock() = all;
            drop(layout);
            sleep(BORROW_PERIOD).await;
        }
    }
}
