//! Coordinates reads. A read goes to the slice's mirror, or else to this node's replica if it has one, or else to the
//! leader. A scan or a search goes through the slices in turn, and a search for the nearest vectors asks them all at once.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use terrace_storage::store::{Consistency, Error, ReadOptions, Result, ShortfallKind};
use terrace_storage::{
    Database, Intent, KeyRef, Nearest, PartitionKey, Piece, Read, RowKey, Scan, ScanPage, Search, SearchPage, TableId,
    Token,
};
use tokio::time::{Instant, sleep, timeout};

use super::router::{GroupRequest, OUTDATED_BACKOFF, Router, table_dropped, unexpected_response};
use crate::ids::{GroupId, NodeId};
use crate::layout::Group;
use crate::message::{DiskHealth, Freshness, Query, ReplicaRequest, ReplicaResponse};
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica::{PeekTarget, Replica};
use crate::replica_set::ReplicaSet;

/// A page that has this many bytes does not go on to another slice.
const PAGE_BYTES: usize = 256 << 10;
/// The most slices that one search asks at once.
const MAX_SLICES_IN_FLIGHT: usize = 16;
const MAX_NEAREST_BYTES: usize = 128 << 20;
/// After this long, reads that wait together go on one by one, so that a slow slice holds up no other.
const CONFIRM_TIMEOUT: Duration = Duration::from_millis(50);

pub struct ReadCoordinator {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub router: Arc<Router>,
}

impl ReadCoordinator {
    /// For a read at `ONE`, calls `peek` with this node's tree of the key's slice, unless another node is the slice's mirror.
    #[inline]
    pub fn peek(
        &self,
        target @ (table, key, _): PeekTarget<'_>,
        level: Consistency,
        peek: impl FnOnce(&Database, TableId, &dyn Fn() -> bool) -> Option<()>,
    ) {
        let (layout, replicas) = (self.store.layout(), self.replicas.all());
        if level.is_one()
            && let Some((id, group)) = layout.locate(table, key.token)
            && let Some(replica) = replicas.get(&id)
            && self.mirror(group, table).is_none_or(|mirror| mirror == self.peers.own_id)
        {
            replica.reader.peek(group, target, peek);
        }
    }

    /// Whether a read of this partition is likely to be confirmed soon, and then to be answered by a peek.
    #[inline]
    pub fn is_at_hand(&self, table: TableId, key: KeyRef<'_>) -> bool {
        let (layout, replicas) = (self.store.layout(), self.replicas.all());
        let Some((id, group)) = layout.locate(table, key.token) else { return false };
        replicas.get(&id).is_some_and(|replica| {
            replica.read_index.is_quick()
                && self.mirror(group, table).is_none_or(|mirror| mirror == self.peers.own_id)
                && !replica.lag.has_pending_write(key.bytes)
                && self.store.database.has_in_ram(table.within(replica.log.namespace()), key.bytes)
        })
    }

    /// Has this node's replicas of some partitions apply all that has been committed, unless that takes long.
    pub async fn confirm(&self, partitions: Vec<(TableId, Token)>) -> Option<()> {
        let (mut replicas, mut owners) = (Vec::<Arc<Replica>>::new(), Vec::with_capacity(partitions.len()));
        for &(table, token) in &partitions {
            let id = self.store.layout().group_of(table, token)?;
            let known = replicas.iter().position(|replica| replica.log.group == id);
            owners.push(known.unwrap_or(replicas.len()));
            if known.is_none() {
                replicas.push(self.replicas.get(id)?);
            }
        }
        let rounds: Vec<_> = replicas.iter().map(|replica| replica.read_index.wait()).collect();
        timeout(CONFIRM_TIMEOUT, try_join_all(rounds)).await.ok()?.ok()?;
        // A round says nothing of a half that has been split off, nor of a replica that has taken this one's place.
        let current = self.replicas.all();
        let is_current =
            |replica: &Arc<Replica>| current.get(&replica.log.group).is_some_and(|it| Arc::ptr_eq(it, replica));
        let is_covered = |(&(_, token), owner): (&(TableId, Token), usize)| replicas[owner].log.covers([token]);
        (replicas.iter().all(is_current) && partitions.iter().zip(owners).all(is_covered)).then_some(())
    }

    /// Prefetches the partitions that are about to be read, of those that this node has.
    #[inline]
    pub fn prefetch(&self, intents: &[Intent<'_>]) {
        let (layout, replicas) = (self.store.layout(), self.replicas.all());
        let local = intents.iter().filter(|intent| intent.reads).filter_map(|intent| {
            let replica = replicas.get(&layout.group_of(intent.table, Token::of(&intent.key))?)?;
            let table = intent.table.within(replica.log.namespace());
            Some(Intent { table, key: Cow::Borrowed(&intent.key), reads: true })
        });
        self.store.database.prefetch(&local.collect::<Vec<_>>());
    }

    pub async fn read(&self, read: Read, how: ReadOptions) -> Result<Piece> {
        match self.query(Query::Read(read), how).await? {
            ReplicaResponse::Piece(piece) => Ok(piece),
            _ => Err(unexpected_response()),
        }
    }

    pub async fn scan(&self, mut scan: Scan, how: ReadOptions) -> Result<ScanPage> {
        let (mut partitions, mut bytes) = (Vec::new(), 0);
        loop {
            let last_token =
                scan.last_token.min(*self.store.layout().slice_around(scan.table, scan.from.token()).end());
            let page = match self.query(Query::Scan(Scan { last_token, ..scan.clone() }), how).await {
                Ok(ReplicaResponse::Page(page)) => page,
                Ok(_) => return Err(unexpected_response()),
                Err(Error::Outdated) => continue,
                Err(error) => return Err(error),
            };
            for (key, piece) in &page.partitions {
                scan.slice.rows = scan.slice.rows.saturating_sub(piece.partition.view().row_count());
                bytes += size_of_val(piece) + key.bytes().len() + piece.partition.size();
            }
            partitions.extend(page.partitions);
            let done = page.done && last_token == scan.last_token;
            let is_full = !partitions.is_empty() && (scan.slice.rows == 0 || bytes >= PAGE_BYTES);
            if done || !page.done || is_full {
                return Ok(ScanPage { partitions, done });
            }
            scan.from = PartitionKey::before(Token(last_token.0 + 1));
        }
    }

    pub async fn search(&self, search: Search, how: ReadOptions) -> Result<Option<SearchPage>> {
        until_current(|| self.search_slices(&search, how)).await
    }

    pub async fn nearest(&self, nearest: Nearest, how: ReadOptions) -> Result<Option<SearchPage>> {
        until_current(|| self.nearest_of_slices(&nearest, how)).await
    }

    /// Searches ever more slices side by side, until the page is full.
    async fn search_slices(&self, search: &Search, how: ReadOptions) -> Result<Option<SearchPage>> {
        let (mut parts, mut all, mut width) = (self.by_slice(search).peekable(), SearchPage::default(), 1);
        while parts.peek().is_some() {
            let pages =
                try_join_all(parts.by_ref().take(width).map(|part| self.find(Query::Search(part), how))).await?;
            for page in pages {
                let Some(page) = page else { return Ok(None) };
                all.matches.extend(page.matches);
                if page.next.is_some() {
                    return Ok(Some(SearchPage { next: page.next, ..all }));
                }
            }
            let bytes: usize = all.matches.iter().map(|it| size_of_val(it) + it.piece.partition.size()).sum();
            if all.matches.len() >= search.slice.rows || bytes >= PAGE_BYTES {
                break;
            }
            width = (width * 4).min(MAX_SLICES_IN_FLIGHT);
        }
        Ok(Some(SearchPage { next: parts.next().map(|part| part.from), ..all }))
    }

    async fn nearest_of_slices(&self, nearest: &Nearest, how: ReadOptions) -> Result<Option<SearchPage>> {
        let query = |among| Query::Nearest(Nearest { among, index: nearest.index, vector: nearest.vector.clone() });
        let queries: Vec<_> = self.by_slice(&nearest.among).map(|among| self.find(query(among), how)).collect();
        let (mut pages, mut matches, mut bytes) = (stream::iter(queries).buffered(MAX_SLICES_IN_FLIGHT), Vec::new(), 0);
        while let Some(page) = pages.try_next().await? {
            let Some(page) = page else { return Ok(None) };
            bytes += page.matches.iter().map(|it| it.piece.partition.size()).sum::<usize>();
            if bytes > MAX_NEAREST_BYTES {
                return Err(Error::Invalid(
                    "the nearest rows of all slices take too much memory; ask for fewer".into(),
                ));
            }
            matches.extend(page.matches);
        }
        Ok(Some(SearchPage { matches, next: None }))
    }

    /// The part of a search that lies in each slice.
    fn by_slice(&self, search: &Search) -> impl Iterator<Item = Search> {
        let layout = self.store.layout_owned();
        let part_from = move |from: RowKey| {
            let last_token = search.last_token.min(*layout.slice_around(search.table, from.key.token()).end());
            Search { from, last_token, ..search.clone() }
        };
        let first = (search.from.key.token() <= search.last_token).then(|| part_from(search.from.clone()));
        std::iter::successors(first, move |part| {
            (part.last_token < search.last_token).then(|| part_from(RowKey::before(Token(part.last_token.0 + 1))))
        })
    }

    async fn find(&self, query: Query, how: ReadOptions) -> Result<Option<SearchPage>> {
        match self.query(query, how).await? {
            ReplicaResponse::Found(page) => Ok(page),
            _ => Err(unexpected_response()),
        }
    }

    /// Is outdated only if the query has come to span two slices.
    async fn query(&self, query: Query, how: ReadOptions) -> Result<ReplicaResponse> {
        let (table, [from, to]) = (query.table(), query.tokens());
        let freshness = if how.consistency.is_one() { Freshness::Any } else { Freshness::Current(Some(how.since)) };
        let is_for_mirror = matches!(query, Query::Read(Read { bypass_cache: false, .. }));
        let message = ReplicaRequest::Query(query, freshness);
        let request = self.router.request(GroupId::META, how.consistency, ShortfallKind::Read);
        loop {
            let (group, first) = {
                let layout = self.store.layout();
                let (id, group) = layout.locate(table, from).ok_or_else(table_dropped)?;
                if to > from && layout.group_of(table, to) != Some(id) {
                    return Err(Error::Outdated);
                }
                (id, self.mirror(group, table).filter(|_| is_for_mirror).or_else(|| self.own_node_for(id)))
            };
            let mut request = GroupRequest { group, ..request };
            match self.router.route(&mut request, &message, first).await {
                Err(Error::Outdated) if Instant::now() < request.deadline => sleep(OUTDATED_BACKOFF).await,
                Err(Error::Outdated) => return Err(self.router.timeout_error(&request, 0)),
                outcome => return Ok(outcome?.1),
            }
        }
    }

    /// This node, if it has a replica that it can read.
    #[inline]
    fn own_node_for(&self, group: GroupId) -> Option<NodeId> {
        let own_id = self.peers.own_id;
        (self.replicas.all().contains_key(&group) && !self.peers.disk_is(own_id, DiskHealth::Stalled)).then_some(own_id)
    }

    /// The SSD node that takes a slice's reads of a table, if it is well.
    #[inline]
    fn mirror(&self, group: &Group, table: TableId) -> Option<NodeId> {
        let node = group.mirror()?.node;
        (self.peers.disk_is(node, DiskHealth::Ok) && self.store.database.caches(table)).then_some(node)
    }
}

/// Repeats a search whose slices were split while it ran.
async fn until_current<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    loop {
        match attempt().await {
            Err(Error::Outdated) => {}
            outcome => return outcome,
        }
    }
}
