//! The reads of a *mirror*: a learner on an SSD node that keeps only a cache of its slice, in a cache-only namespace.
//!
//! The log brings a mirror every write, so what it has cached is as current as a follower's rows. On a miss it asks a
//! voter that has applied at least as much. Any later writes of that voter do no harm, since writes are idempotent.
//!
//! A write at `ALL` promises that any read will see it, and must not fail for a mirror that is gone. So a mirror serves
//! reads at `ONE` only for a `READ_LEASE` after it has shown itself current, and such a write waits that long at most.

use std::pin::Pin;
use std::sync::Arc;

use terrace_storage::{KeyRef, Mutation, Origin, PartitionRange, Piece, Read};

use crate::hints::{SharedHints, WarmingReason};
use crate::message::{Freshness, Query, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::net::{ConnectionKind, Peers};
use crate::raft_log::RaftLog;

pub struct MirrorReader {
    log: Arc<RaftLog>,
    peers: Arc<Peers>,
    hints: Arc<SharedHints>,
}

impl MirrorReader {
    pub fn new(log: Arc<RaftLog>, peers: Arc<Peers>, hints: Arc<SharedHints>) -> Self {
        Self { log, peers, hints }
    }

    /// Returns `None` whatever goes wrong, since a voter can still be asked.
    pub async fn read(&self, read: Read, only_if_new: bool) -> Option<Piece> {
        let (store, namespace) = (&self.log.store, self.log.namespace());
        // A mirror that has been removed has no namespace, and a table's own tree would say that it has no rows.
        (namespace.is_cache_only() && store.layout().tables.contains_key(&read.table)).then_some(())?;
        // The cache of the other half of a split slice follows another log.
        self.log.covers([read.key.token()]).then_some(())?;
        store.create_trees(namespace, [read.table].into_iter()).await.ok()?;
        let read = Read { table: read.table.within(namespace), ..read };
        let voters = Voters { log: &self.log, peers: &self.peers, only_if_new };
        let piece = store.database.read_through(read, &voters).await.ok();
        piece.filter(|_| self.log.namespace() == namespace)
    }

    /// Queues the partitions of an arriving write, to be fetched into the cache if they are new.
    pub fn promote_if_new(&self, mutation: &Mutation) {
        let (database, layout) = (&self.log.store.database, self.log.store.layout());
        for update in mutation.updates() {
            if layout.tables.get(&update.table).is_some_and(|table| !table.is_index)
                && database.caches(update.table)
                && !database.has_cached(update.table.within(self.log.namespace()), update.key)
            {
                let key = KeyRef::new(update.key);
                self.hints.queue.add_partition(self.log.group, update.table, key, WarmingReason::Written);
            }
        }
    }
}

/// The voters of a mirror's group, as the source of its cache.
struct Voters<'a> {
    log: &'a RaftLog,
    peers: &'a Peers,
    only_if_new: bool,
}

impl Origin for Voters<'_> {
    /// Each key has a voter that is asked first, so that all their disks and caches are used.
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<PartitionRange>> + Send + '_>> {
        let Self { log, peers, only_if_new } = *self;
        Box::pin(async move {
            let (applied, mut voters) =
                (log.last_applied()?, log.store.layout().group(log.group)?.settled_voters.clone());
            let first = (read.key.token().0 as usize).checked_rem(voters.len())?;
            voters.rotate_left(first);
            let query = Query::Around { read: Read { table: read.table.without_namespace(), ..read }, only_if_new };
            let request = Request::Replica(log.group, ReplicaRequest::Query(query, Freshness::After(applied.index)));
            for voter in voters {
                if let Ok(Ok(ReplicaResponse::Around(covered))) =
                    peers.call::<ReplicaResult>(voter.node, ConnectionKind::Requests, &request).await
                {
                    return covered;
                }
            }
            None
        })
    }
}

#[cfg(test)]
mod tests {
    use terrace_storage::{Change, Command, Env, Options, PartitionKey, RowSelection, TableId, TableOptions};

    use super::*;
    use crate::hints::{HintOptions, HintRecipients};
    use crate::ids::{GroupId, NodeId, ReplicaId};
    use crate::layout::{Layout, Table};
    use crate::node_store::HardState;
    use crate::raft_log::{READ_LEASE, RecoveredNode};
    use crate::replica::{Replica, ReplicaContext};

    /// A read was waiting for its ReadIndex round while the slice went to another SSD node. It was told that its row
    /// did not exist.
    #[tokio::test]
    async fn a_mirror_that_is_removed_under_a_read_gives_no_answer() {
        let (table, options) = (TableId(1), Options { background: false, ssd_cache_size: 0, ..Options::new("data") });
        let (store, _) =
            RecoveredNode::open(options, Env::in_memory()).unwrap().start(Arc::new(crate::host::loopback()));
        store.database.command(Command(vec![Change::PutTable(table, TableOptions::default())])).await.unwrap();
        store.set_layout(Layout {
            tables: imbl::OrdMap::unit(table, Table { keyspace: 1, is_index: false }),
            ..Layout::default()
        });
        let hard_state =
            HardState::new(GroupId { keyspace: 1, slice: 0 }, ReplicaId::default(), store.new_namespace(true), &[]);
        let hints =
            HintOptions { to: HintRecipients::None, period: READ_LEASE, entries: 1, share: 0, warm_up: READ_LEASE };
        let context = ReplicaContext::new(&store, Peers::new(NodeId::default()).into(), SharedHints::new(hints), None);
        let mirror = Replica::new(RaftLog::new(store, hard_state), &context.into(), Arc::new(drop));

        mirror.remove().await.unwrap();
        let read = Read { table, key: PartitionKey::new(b"k"), slice: RowSelection::default(), bypass_cache: false };
        assert_eq!(mirror.reader.mirror.read(read, false).await, None);
    }
}
