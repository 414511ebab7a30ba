//! Runs a replica for each seat that this node has, and removes the others.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use terrace_storage::Area;

use crate::ids::GroupId;
use crate::journal::{Book, Standing};
use crate::layout::{Layout, Tier};
use crate::replica::Replica;
use crate::{Cluster, Result};

impl Cluster {
    /// Starts the replicas that were recovered, and removes the rows of snapshots that never arrived whole.
    pub(crate) async fn resume(&self, books: Vec<Arc<Book>>) -> Result<()> {
        let mut strays: BTreeSet<_> = self.depot.database.tables().into_iter().map(|tree| tree.area()).collect();
        strays.retain(|&area| area != Area::NONE && books.iter().all(|book| book.area() != area));
        for area in strays {
            self.depot.clear(area).await?;
        }
        self.start_replicas(books).await
    }

    async fn start_replicas(&self, books: Vec<Arc<Book>>) -> Result<()> {
        let started = try_join_all(books.into_iter().map(|book| Replica::start(book, self.site.clone()))).await?;
        for replica in &started {
            let cluster = self.shared();
            self.spawn(replica.on_change(move || cluster.stir.notify_one()));
        }
        let mut replicas = Arc::unwrap_or_clone(self.replicas.load_full());
        replicas.extend(started.into_iter().map(|replica| (replica.book.group, replica)));
        self.replicas.store(Arc::new(replicas));
        self.replicas_changed.notify_waiters();
        Ok(())
    }

    pub(super) async fn host(&self, layout: &Layout) -> Result<()> {
        let is_seated = |book: &Book| {
            book.group == GroupId::META || layout.group(book.group).is_some_and(|it| it.seats.contains(&book.seat))
        };
        let replicas = self.replicas.load_full();
        let unseated: Vec<_> = replicas.values().filter(|replica| !is_seated(&replica.book)).collect();
        if !unseated.is_empty() {
            let seated = replicas.iter().filter(|(_, replica)| is_seated(&replica.book));
            self.replicas.store(Arc::new(seated.map(|(&id, replica)| (id, replica.clone())).collect()));
            self.leaders.lock().clear();
            try_join_all(unseated.into_iter().map(|replica| replica.remove())).await?;
        }

        let mut books = Vec::new();
        for (id, group) in layout.groups().filter(|(id, _)| !self.replicas.load().contains_key(id)) {
            let standing =
                |seat| Standing::new(id, seat, self.depot.new_area(self.own.tier == Tier::Ssd), &group.founders);
            books.extend(group.seat_of(self.id()).map(|seat| Book::new(self.depot.clone(), standing(seat))));
        }
        if !books.is_empty() {
            try_join_all(books.iter().map(|book| book.record_standing())).await?;
            self.start_replicas(books).await?;
        }
        Ok(())
    }

    /// Makes this node's replica of a group its only member.
    pub(crate) async fn seize(&self, group: GroupId) -> Result<()> {
        let _hosting = self.hosting.lock().await;
        let Some(replica) = self.replica(group) else { return Ok(()) };
        tracing::warn!("taking over {} without a majority", self.depot.layout().name_of(group));
        replica.seize().await?;
        self.start_replicas(vec![replica.book.clone()]).await
    }
}
