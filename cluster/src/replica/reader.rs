//! Reads a replica's rows.

use std::sync::Arc;

use terrace_cql::failed_read;
use terrace_storage::{Area, Error, KeyRef, Partition, Piece, Read, Scan, Span, TableId};

use super::Replica;
use crate::layout::Group;
use crate::message::{Freshness, Query, ReplicaError, ReplicaResponse, ReplicaResult};

impl Replica {
    /// What `Store::peek` does, for a read that needs no more than any replica has.
    #[inline]
    pub fn peek(
        &self,
        group: &Group,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        let is_ready = !self.lag.is_behind() && self.lag.awaited(Some(key.bytes)) <= self.log.first_unapplied();
        let (database, tree) = (&self.log.store.database, table.within(self.log.namespace()));
        let is_ready = is_ready && tree.area() != Area::NONE;
        if is_ready && group.settled_voters.contains(&self.log.replica_id) {
            database.peek(tree, key, span, visit).inspect(|()| self.hint_hit(table, key));
        } else if is_ready && self.rounds.have_earned_trust() {
            database.peek(tree, key, span, visit);
        }
    }

    fn is_serving(&self) -> bool {
        self.log
            .store
            .layout()
            .group(self.log.group)
            .is_some_and(|group| group.settled_voters.contains(&self.log.replica_id))
    }

    pub(super) async fn query(self: &Arc<Self>, query: Query, freshness: Freshness) -> ReplicaResult {
        if self.is_mirror() {
            return Box::pin(self.query_mirror(query, freshness)).await;
        }
        let is_serving = self.is_serving();
        let is_unfit = (self.lag.is_behind() || !is_serving) && self.term().is_none();
        match freshness {
            Freshness::Leased(lease) => self.leases.renew(lease)?,
            _ if is_unfit && self.leader().is_some() => return Err(self.elsewhere()),
            Freshness::After(index) => Box::pin(self.catch_up_to(index)).await?,
            Freshness::Current(Some(since)) if self.rounds.have_proven(since) => {}
            Freshness::Current(_) => drop(self.barrier().await?),
            Freshness::Any if is_serving || !is_unfit => {
                let key = if let Query::Read(read) = &query { Some(read.key.bytes()) } else { None };
                self.await_arrivals(key).await;
            }
            Freshness::Any => return Err(self.elsewhere()),
        }
        if let Query::Read(read) = &query {
            match self.copy_from_ram(read) {
                Some(piece) => return Ok(ReplicaResponse::Piece(piece)),
                None => self.hint_read(read),
            }
        }
        let (namespace, table) = (self.log.namespace(), query.table());
        let is_planted = self.log.store.database.has_table(table.within(namespace));
        match self.read_in(if is_planted { namespace } else { Area::NONE }, query).await {
            // The replica has been dropped, or has had a snapshot.
            _ if namespace == Area::NONE || self.log.namespace() != namespace => Err(ReplicaError::Redirect(None)),
            Err(Error::UnknownTable(_)) if !self.log.store.layout().has_dropped(table) => {
                Err(ReplicaError::Redirect(None))
            }
            outcome => outcome.map_err(|error| ReplicaError::Failed(failed_read(error).into())),
        }
    }

    /// The short way, for a whole partition.
    fn copy_from_ram(&self, read: &Read) -> Option<Piece> {
        let (namespace, key) = (self.log.namespace(), read.key.as_ref());
        (namespace != Area::NONE && read.slice.range.span().is_all() && !read.bypass_cache).then_some(())?;
        let copy = |partition: Partition<'_>| Piece { partition: partition.into(), rest: None };
        self.log
            .store
            .database
            .peek(read.table.within(namespace), key, Span::ALL, copy)
            .inspect(|_| self.hint_hit(read.table, key))
    }

    pub(super) async fn read_in(&self, namespace: Area, query: Query) -> Result<ReplicaResponse, Error> {
        let (database, table) = (&self.log.store.database, query.table().within(namespace));
        match query {
            Query::Read(read) => Box::pin(database.read(Read { table, ..read })).await.map(ReplicaResponse::Piece),
            Query::Scan(scan) => Box::pin(database.scan(Scan { table, ..scan })).await.map(ReplicaResponse::Page),
            Query::Around { read, only_if_new: true } if !database.is_new(table, read.key.as_ref()) => {
                Ok(ReplicaResponse::Around(None))
            }
            Query::Around { read, .. } => Box::pin(database.read_around(Read { table, ..read }))
                .await
                .map(|found| ReplicaResponse::Around(Some(found))),
        }
    }
}

impl Query {
    fn table(&self) -> TableId {
        match self {
            Self::Read(read) | Self::Around { read, .. } => read.table,
            Self::Scan(scan) => scan.table,
        }
    }
}
