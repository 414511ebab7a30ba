//! Reads a replica's rows.

use std::sync::Arc;

use terrace_cql::failed_read;
use terrace_storage::{Area, Error, KeyRef, Partition, Piece, Read, Scan, Span, TableId};

use super::Replica;
use crate::layout::Group;
use crate::message::{Answer, Freshness, Miss, Outcome, Query};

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
        let is_ready = !self.lag.is_behind() && self.lag.awaited(Some(key.bytes)) <= self.book.unapplied();
        let (database, tree) = (&self.book.depot.database, table.within(self.book.area()));
        let is_ready = is_ready && tree.area() != Area::NONE;
        if is_ready && group.serving.contains(&self.book.seat) {
            database.peek(tree, key, span, visit).inspect(|()| self.hint_hit(table, key));
        } else if is_ready && self.rounds.have_earned_trust() {
            database.peek(tree, key, span, visit);
        }
    }

    fn is_serving(&self) -> bool {
        self.book.depot.layout().group(self.book.group).is_some_and(|group| group.serving.contains(&self.book.seat))
    }

    pub(super) async fn query(self: &Arc<Self>, query: Query, freshness: Freshness) -> Outcome {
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
                Some(piece) => return Ok(Answer::Piece(piece)),
                None => self.hint_read(read),
            }
        }
        let (area, table) = (self.book.area(), query.table());
        let is_planted = self.book.depot.database.has_table(table.within(area));
        match self.read_in(if is_planted { area } else { Area::NONE }, query).await {
            // The replica has been dropped, or has had a snapshot.
            _ if area == Area::NONE || self.book.area() != area => Err(Miss::Elsewhere(None)),
            Err(Error::UnknownTable(_)) if !self.book.depot.layout().has_dropped(table) => Err(Miss::Elsewhere(None)),
            outcome => outcome.map_err(|error| Miss::Failed(failed_read(error).into())),
        }
    }

    /// The short way, for a whole partition.
    fn copy_from_ram(&self, read: &Read) -> Option<Piece> {
        let (area, key) = (self.book.area(), read.key.as_ref());
        (area != Area::NONE && read.slice.range.span().is_all() && !read.bypass_cache).then_some(())?;
        let copy = |partition: Partition<'_>| Piece { partition: partition.into(), rest: None };
        self.book
            .depot
            .database
            .peek(read.table.within(area), key, Span::ALL, copy)
            .inspect(|_| self.hint_hit(read.table, key))
    }

    pub(super) async fn read_in(&self, area: Area, query: Query) -> Result<Answer, Error> {
        let (database, table) = (&self.book.depot.database, query.table().within(area));
        match query {
            Query::Read(read) => Box::pin(database.read(Read { table, ..read })).await.map(Answer::Piece),
            Query::Scan(scan) => Box::pin(database.scan(Scan { table, ..scan })).await.map(Answer::Page),
            Query::Around { read, only_if_new: true } if !database.is_new(table, read.key.as_ref()) => {
                Ok(Answer::Around(None))
            }
            Query::Around { read, .. } => {
                Box::pin(database.read_around(Read { table, ..read })).await.map(|found| Answer::Around(Some(found)))
            }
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
