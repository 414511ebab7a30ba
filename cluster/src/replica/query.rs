//! Reads a replica's rows.

use std::sync::Arc;

use terrace_cql::failed_read;
use terrace_storage::{Area, Error, KeyRef, Partition, Read, Scan, Span, TableId};

use super::Replica;
use crate::layout::Layout;
use crate::message::{Answer, Freshness, Miss, Outcome, Query};

impl Replica {
    /// What `Store::peek` does, for a read that needs no more than any replica has.
    #[inline]
    pub fn peek(
        &self,
        layout: &Layout,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        let is_ready = !self.lag.is_behind() && self.lag.awaited(Some(key.bytes)) <= self.book.unapplied();
        if is_ready && self.is_serving(layout) {
            self.book.depot.database.peek(table.within(self.book.area()), key, span, visit);
        }
    }

    fn is_serving(&self, layout: &Layout) -> bool {
        layout.group(self.book.group).is_some_and(|group| group.serving.contains(&self.book.seat))
    }

    pub(super) async fn query(self: &Arc<Self>, query: Query, freshness: Freshness) -> Outcome {
        let is_behind = self.lag.is_behind() && self.term().is_none();
        match freshness {
            Freshness::Leased(lease) => self.leases.renew(lease)?,
            Freshness::Current(Some(since)) if self.rounds.have_proven(since) => {}
            _ if is_behind && self.leader().is_some() => return Err(self.elsewhere()),
            Freshness::Current(_) => drop(self.barrier().await?),
            Freshness::Any if self.is_serving(&self.book.depot.layout()) || self.term().is_some() => {
                let key = if let Query::Read(read) = &query { Some(read.key.bytes()) } else { None };
                self.await_arrivals(key).await;
            }
            Freshness::Any => return Err(self.elsewhere()),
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

    async fn read_in(&self, area: Area, query: Query) -> Result<Answer, Error> {
        let (database, table) = (&self.book.depot.database, query.table().within(area));
        match query {
            Query::Read(read) => database.read(Read { table, ..read }).await.map(Answer::Piece),
            Query::Scan(scan) => database.scan(Scan { table, ..scan }).await.map(Answer::Page),
        }
    }
}

impl Query {
    fn table(&self) -> TableId {
        match self {
            Self::Read(read) => read.table,
            Self::Scan(scan) => scan.table,
        }
    }
}
