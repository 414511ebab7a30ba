//! A replica on an SSD node: a learner that keeps only a cache of its slice, in a hollow area.
//!
//! The log brings it every write, so what it has cached is as current as a follower's rows. On a miss it asks a voter
//! that has applied at least as much. What that one has besides does no harm, since to apply a write twice changes nothing.
//!
//! A write at `ALL` promises that any read will see it, and must not fail for a mirror that is gone. So a mirror serves
//! reads at `ONE` only for a `TRUST` after it has shown itself current, and such a write waits that long at most.

use std::pin::Pin;
use std::sync::Arc;

use terrace_storage::{Covered, KeyRef, Mutation, Origin, Piece, Read};

use super::Replica;
use crate::hints::Purpose;
use crate::link::Lane;
use crate::message::{Answer, Ask, Freshness, Outcome, Query, Request};

/// The voters of a mirror's group.
struct Voters<'a> {
    mirror: &'a Replica,
    only_if_new: bool,
}

impl Replica {
    #[inline]
    pub fn is_mirror(&self) -> bool {
        self.book.area().is_hollow()
    }

    pub(super) async fn query_mirror(self: &Arc<Self>, query: Query, freshness: Freshness) -> Outcome {
        let (Query::Read(read), false) = (query, self.is_behind()) else { return Err(self.elsewhere()) };
        match freshness {
            Freshness::Any if self.rounds.have_earned_trust() => self.await_arrivals(Some(read.key.bytes())).await,
            Freshness::Current(Some(since)) if self.rounds.have_proven(since) => {}
            Freshness::Any | Freshness::Current(_) => drop(self.barrier().await?),
            Freshness::Leased(_) | Freshness::After(_) => return Err(self.elsewhere()),
        }
        self.read_mirror(read, false).await.map(Answer::Piece).ok_or_else(|| self.elsewhere())
    }

    /// Whatever goes wrong, a voter can still be asked.
    pub(super) async fn read_mirror(&self, read: Read, only_if_new: bool) -> Option<Piece> {
        let (depot, area) = (&self.book.depot, self.book.area());
        // A mirror that has been removed has no area, and a table's own tree would say that it has no rows.
        (area.is_hollow() && depot.layout().tables.contains_key(&read.table)).then_some(())?;
        depot.plant(area, [read.table].into_iter()).await.ok()?;
        let read = Read { table: read.table.within(area), ..read };
        let piece = depot.database.read_through(read, &Voters { mirror: self, only_if_new }).await.ok();
        piece.filter(|_| self.book.area() == area)
    }

    /// Has the new rows of a write that is on its way fetched into the cache.
    pub(super) fn promote_if_new(&self, mutation: &Mutation) {
        let (depot, layout) = (&self.book.depot, self.book.depot.layout());
        for update in mutation.updates() {
            if layout.tables.get(&update.table).is_some_and(|table| !table.is_index)
                && depot.database.caches(update.table)
                && !depot.database.has_cached(update.table.within(self.book.area()), update.key)
            {
                let key = KeyRef::new(update.key);
                self.outlet.site.backlog.add_partition(self.book.group, update.table, key, Purpose::Written);
            }
        }
    }
}

impl Origin for Voters<'_> {
    /// Each key has a voter that is asked first, so that all their disks and caches are used.
    fn fetch(&self, read: Read) -> Pin<Box<dyn Future<Output = Option<Covered>> + Send + '_>> {
        let (book, peers) = (&self.mirror.book, &self.mirror.outlet.site.peers);
        Box::pin(async move {
            let (applied, mut voters) = (book.last_applied()?, book.depot.layout().group(book.group)?.serving.clone());
            let first = (read.key.token().0 as usize).checked_rem(voters.len())?;
            voters.rotate_left(first);
            let query =
                Query::Around { read: Read { table: read.table.whole(), ..read }, only_if_new: self.only_if_new };
            let request = Request::Ask(book.group, Ask::Query(query, Freshness::After(applied.index)));
            for voter in voters {
                if let Ok(Ok(Answer::Around(covered))) =
                    peers.call::<Outcome>(voter.node, Lane::Requests, &request).await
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
    use terrace_storage::{Change, Command, Env, Options, PartitionKey, Slice, TableId, TableOptions};

    use super::*;
    use crate::hints::{Audience, Hints};
    use crate::ids::{GroupId, NodeId, Seat};
    use crate::journal::{Book, Recovered, Standing, TRUST};
    use crate::layout::{Layout, Table};
    use crate::link::Peers;
    use crate::replica::Site;

    /// A read was waiting for its round while the slice went to another SSD node. It was told that its row did not exist.
    #[tokio::test]
    async fn a_mirror_that_is_removed_under_a_read_gives_no_answer() {
        let (table, options) = (TableId(1), Options { background: false, ssd_cache_size: 0, ..Options::new("data") });
        let (depot, _) = Recovered::open(options, Env::in_memory()).unwrap().start().unwrap();
        depot.database.command(Command(vec![Change::PutTable(table, TableOptions::default())])).await.unwrap();
        depot.set_layout(Layout {
            tables: [(table, Table { keyspace: 1, is_index: false })].into(),
            ..Layout::default()
        });
        let standing = Standing::new(GroupId { keyspace: 1, slice: 0 }, Seat::default(), depot.new_area(true), &[]);
        let hints = Hints { to: Audience::None, period: TRUST, entries: 1, share: 0, warm_up: TRUST };
        let site = Site::new(Peers::new(NodeId::default()), hints);
        let mirror = Replica::start(Book::new(depot, standing), site.into()).await.unwrap();

        mirror.remove().await.unwrap();
        let read = Read { table, key: PartitionKey::new(b"k"), slice: Slice::default(), bypass_cache: false };
        assert_eq!(mirror.read_mirror(read, false).await, None);
    }
}
