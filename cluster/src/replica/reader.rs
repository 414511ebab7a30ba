//! Reads a replica's rows, once they are as fresh as the request demands.

use std::sync::Arc;

use terrace_storage::diagnostics::{Profile, Wait};
use terrace_storage::store::read_error;
use terrace_storage::{Database, Error, KeyRef, Namespace, Nearest, Piece, Read, Scan, Search, TableId, WantedRange};

use super::lag::LagTracker;
use super::latch_lease::LatchLeases;
use super::mirror::MirrorReader;
use super::read_index::ReadIndex;
use super::rebuild::Rebuilder;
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
    pub(super) rebuilder: Arc<Rebuilder>,
    pub(super) mirror: MirrorReader,
    pub hints: HintRecorder,
}

impl Reader {
    /// Calls `peek` with the replica's tree of a table, if that is fit for a read of this key at `ONE`. It is also given a
    /// test, to be made once it has found the rows: the replica may have been split or have left the tree meanwhile.
    #[inline]
    pub fn peek(
        &self,
        group: &Group,
        (table, key, want): PeekTarget<'_>,
        peek: impl FnOnce(&Database, TableId, &dyn Fn() -> bool) -> Option<()>,
    ) {
        let (log, namespace) = (&*self.log, self.log.namespace());
        if self.lag.is_behind() || self.lag.has_pending_write(key.bytes) || namespace == Namespace::NONE {
            return;
        }
        let is_voter = self.is_serving_voter(group);
        if is_voter || self.read_index.has_read_lease() {
            let is_valid = || log.namespace() == namespace && log.depth() <= group.depth;
            let found = peek(&log.store.database, table.within(namespace), &is_valid);
            found
                .filter(|()| is_voter || group.warming.is_some())
                .inspect(|()| self.hints.record_hit(table, key, want));
        }
    }

    /// Whether both the layout and the log make this replica a voter, so that every write at `ALL` waits for it.
    #[inline]
    fn is_serving_voter(&self, group: &Group) -> bool {
        self.log.serves_reads() && group.settled_voters.contains(&self.log.replica_id)
    }

    pub(super) async fn query(&self, query: Query, freshness: Freshness) -> ReplicaResult {
        if self.log.is_mirror() {
            return Box::pin(self.query_mirror(query, freshness)).await;
        }
        self.wait_until_fresh(&query, freshness).await?;
        let (store, namespace, table, tokens) = (&self.log.store, self.log.namespace(), query.table(), query.tokens());
        let cached = match &query {
            Query::Read(read) if namespace != Namespace::NONE => self.try_cache(namespace, read),
            _ => None,
        };
        let outcome = match cached {
            Some(piece) => Ok(ReplicaResponse::Piece(piece)),
            None if store.database.has_table(table.within(namespace)) => self.read_in(namespace, query).await,
            None => self.read_in(Namespace::NONE, query).await,
        };
        match outcome {
            // The replica has been removed, or has been given other rows.
            _ if namespace == Namespace::NONE || self.log.namespace() != namespace => Err(ReplicaError::Redirect(None)),
            _ if !self.log.covers(tokens) => Err(ReplicaError::Outdated),
            Ok(response) => Ok(response),
            Err(Error::UnknownTable(_)) if !store.layout().has_dropped(table) => Err(ReplicaError::Redirect(None)),
            Err(error) => {
                if store.database.note_read_failure(table.within(namespace), &error) {
                    self.rebuilder.mark_damaged(namespace, None);
                }
                Err(ReplicaError::Failed(read_error(error).into()))
            }
        }
    }

    #[inline]
    fn try_cache(&self, namespace: Namespace, read: &Read) -> Option<Piece> {
        let piece = self.log.store.database.try_read(namespace, read);
        match piece {
            Some(_) => self.hints.record_hit(read.table, read.key.as_ref(), None),
            None => self.hints.record_read(read),
        }
        piece
    }

    async fn wait_until_fresh(&self, query: &Query, freshness: Freshness) -> Result<(), ReplicaError> {
        let is_voter = self.log.store.layout().group(self.log.group).is_some_and(|group| self.is_serving_voter(group));
        let may_be_stale = self.lag.is_behind() || !is_voter;
        match freshness {
            Freshness::Leased(lease) => self.leases.renew(lease)?,
            _ if may_be_stale && !self.raft.is_leader() && self.raft.leader().is_some() => {
                return Err(self.raft.redirect());
            }
            Freshness::After(index) => Box::pin(self.lag.wait_applied(index)).await?,
            Freshness::Current(Some(since)) if self.read_index.is_current_as_of(since) => {}
            // Without a majority nobody can say what the replica lacks, and a read at `ONE` takes what it has.
            Freshness::Any if is_voter && !(may_be_stale && self.raft.is_majority_up()) => {
                let key = if let Query::Read(read) = query { Some(read.key.bytes()) } else { None };
                self.lag.wait_for_pending_writes(key).await;
            }
            Freshness::Current(_) | Freshness::Any => self.confirm_current().await?,
        }
        Ok(())
    }

    async fn confirm_current(&self) -> Result<(), ReplicaError> {
        let _wait = Profile::wait(Wait::Quorum);
        self.read_index.wait().await?;
        if self.lag.is_behind() {
            self.lag.set_behind(false);
        }
        Ok(())
    }

    async fn query_mirror(&self, query: Query, freshness: Freshness) -> ReplicaResult {
        let warming = self.log.store.layout().group(self.log.group).and_then(|group| group.warming);
        let is_ready = warming != Some(self.log.replica_id) && !(self.lag.is_behind() && self.raft.is_awake());
        let (Query::Read(read), true) = (query, is_ready) else { return Err(self.raft.redirect()) };
        match freshness {
            Freshness::Any if self.read_index.has_read_lease() => {
                self.lag.wait_for_pending_writes(Some(read.key.bytes())).await;
            }
            Freshness::Current(Some(since)) if self.read_index.is_current_as_of(since) => {}
            Freshness::Any | Freshness::Current(_) => self.confirm_current().await?,
            Freshness::Leased(_) | Freshness::After(_) => return Err(self.raft.redirect()),
        }
        warming.inspect(|_| self.hints.record_read(&read));
        let token = read.key.token();
        let piece = self.mirror.read(read, false).await.ok_or_else(|| self.raft.redirect())?;
        if self.log.covers([token]) { Ok(ReplicaResponse::Piece(piece)) } else { Err(ReplicaError::Outdated) }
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
