//! Reads a replica's rows, once they are as fresh as the request demands.

use std::sync::Arc;

use terrace_storage::store::read_error;
use terrace_storage::{Database, Error, KeyRef, Namespace, Nearest, Read, Scan, Search, TableId, WantedRange};

use super::lag::LagTracker;
use super::latch_lease::LatchLeases;
use super::mirror::MirrorReader;
use super::read_index::ReadIndex;
use crate::hints::{HintRecorder, WarmingReason};
use crate::layout::Group;
use crate::message::{Freshness, Query, ReplicaError, ReplicaResponse, ReplicaResult};
use crate::raft::RaftNode;
use crate::raft_log::RaftLog;

/// A table, a partition, and the rows of it that are wanted unless that is all.
pub type PeekTarget<'a> = (TableId, KeyRef<'a>, Option<WantedRange<'a>>);

pub struct Reader {
    pub(super) log: Arc<RaftLog>,
    pub(super) raft: Arc<RaftNode>,
    pub(super) read_index: Arc<ReadIndex>,
    pub(super) lag: Arc<LagTracker>,
    pub(super) leases: Arc<LatchLeases>,
    pub(super) mirror: MirrorReader,
    pub hints: HintRecorder,
}

impl Reader {
    /// Calls `peek` with the replica's tree of a table, if that is fit for a read of this key at `ONE`.
    #[inline]
    pub fn peek(
        &self,
        group: &Group,
        (table, key, want): PeekTarget<'_>,
        peek: impl FnOnce(&Database, TableId) -> Option<()>,
    ) {
        let is_ready = !self.lag.is_behind() && !self.lag.has_pending_write(key.bytes);
        let (database, tree) = (&self.log.store.database, table.within(self.log.namespace()));
        let is_ready = is_ready && tree.namespace() != Namespace::NONE;
        if is_ready && group.settled_voters.contains(&self.log.replica_id) {
            peek(database, tree).inspect(|()| self.hints.record_hit(table, key, want));
        } else if is_ready && self.read_index.has_read_lease() {
            peek(database, tree);
        }
    }

    fn is_settled_voter(&self) -> bool {
        let layout = self.log.store.layout();
        layout.group(self.log.group).is_some_and(|group| group.settled_voters.contains(&self.log.replica_id))
    }

    pub(super) async fn query(&self, query: Query, freshness: Freshness) -> ReplicaResult {
        if self.log.is_mirror() {
            return Box::pin(self.query_mirror(query, freshness)).await;
        }
        let is_settled_voter = self.is_settled_voter();
        let may_be_stale = (self.lag.is_behind() || !is_settled_voter) && !self.raft.is_leader();
        match freshness {
            Freshness::Leased(lease) => self.leases.renew(lease)?,
            _ if may_be_stale && self.raft.leader().is_some() => return Err(self.raft.redirect()),
            Freshness::After(index) => Box::pin(self.lag.wait_applied(index)).await?,
            Freshness::Current(Some(since)) if self.read_index.is_current_as_of(since) => {}
            Freshness::Current(_) => drop(self.read_index.wait().await?),
            Freshness::Any if is_settled_voter || !may_be_stale => {
                let key = if let Query::Read(read) = &query { Some(read.key.bytes()) } else { None };
                self.lag.wait_for_pending_writes(key).await;
            }
            Freshness::Any => return Err(self.raft.redirect()),
        }
        let (store, namespace, table) = (&self.log.store, self.log.namespace(), query.table());
        if let Query::Read(read) = &query {
            if namespace != Namespace::NONE
                && let Some(piece) = store.database.try_read(namespace, read)
            {
                self.hints.record_hit(read.table, read.key.as_ref(), None);
                return Ok(ReplicaResponse::Piece(piece));
            }
            self.hints.record_read(read);
        }
        let has_tree = store.database.has_table(table.within(namespace));
        match self.read_in(if has_tree { namespace } else { Namespace::NONE }, query).await {
            // The replica has been removed, or has installed a snapshot.
            _ if namespace == Namespace::NONE || self.log.namespace() != namespace => Err(ReplicaError::Redirect(None)),
            Err(Error::UnknownTable(_)) if !store.layout().has_dropped(table) => Err(ReplicaError::Redirect(None)),
            outcome => outcome.map_err(|error| ReplicaError::Failed(read_error(error).into())),
        }
    }

    async fn query_mirror(&self, query: Query, freshness: Freshness) -> ReplicaResult {
        let (Query::Read(read), false) = (query, self.lag.is_behind()) else { return Err(self.raft.redirect()) };
        match freshness {
            Freshness::Any if self.read_index.has_read_lease() => {
                self.lag.wait_for_pending_writes(Some(read.key.bytes())).await;
            }
            Freshness::Current(Some(since)) if self.read_index.is_current_as_of(since) => {}
            Freshness::Any | Freshness::Current(_) => drop(self.read_index.wait().await?),
            Freshness::Leased(_) | Freshness::After(_) => return Err(self.raft.redirect()),
        }
        self.mirror.read(read, false).await.map(ReplicaResponse::Piece).ok_or_else(|| self.raft.redirect())
    }

    /// Reads only to warm the cache. Returns whether that worked.
    pub async fn warm(&self, read: Read, reason: WarmingReason) -> bool {
        match self.log.is_mirror() {
            true => self.mirror.read(read, reason == WarmingReason::Written).await.is_some(),
            false => self.read_in(self.log.namespace(), Query::Read(read)).await.is_ok(),
        }
    }

    async fn read_in(&self, namespace: Namespace, query: Query) -> Result<ReplicaResponse, Error> {
        let (database, table) = (&self.log.store.database, query.table().within(namespace));
        match query {
            Query::Read(read) => Box::pin(database.read(Read { table, ..read })).await.map(ReplicaResponse::Piece),
            Query::Scan(scan) => Box::pin(database.scan(Scan { table, ..scan })).await.map(ReplicaResponse::Page),
            Query::Search(search) => {
                Box::pin(database.search(Search { table, ..search })).await.map(ReplicaResponse::Found)
            }
            Query::Nearest(Nearest { among, index, vector }) => {
                let nearest = Nearest { among: Search { table, ..among }, index, vector };
                Box::pin(database.nearest(nearest)).await.map(ReplicaResponse::Found)
            }
            Query::Around { read, only_if_new: true } if !database.is_new(table, read.key.as_ref()) => {
                Ok(ReplicaResponse::Around(None))
            }
            Query::Around { read, .. } => {
                let found = Box::pin(database.read_around(Read { table, ..read })).await?;
                Ok(ReplicaResponse::Around(Some(found)))
            }
        }
    }
}
