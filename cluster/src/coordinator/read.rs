//! Coordinates reads. A read goes to the slice's mirror, or else to this node's replica if it has one, or else to the
//! leader. A scan or a search goes through the slices in turn, and a search for the nearest vectors asks them all at once.

use std::borrow::Cow;
use std::sync::Arc;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use terrace_storage::store::{Consistency, Error, ReadOptions, Result, ShortfallKind, SizeEstimate, Store};
use terrace_storage::{
    Database, Intent, Nearest, PartitionKey, Piece, Read, RowKey, Scan, ScanPage, Search, SearchPage, TableId, Token,
};

use super::router::{Router, table_dropped, unexpected_response};
use crate::ids::NodeId;
use crate::layout::Group;
use crate::message::{Freshness, Query, ReplicaRequest, ReplicaResponse};
use crate::net::Peers;
use crate::node_store::NodeStore;
use crate::replica::PeekTarget;
use crate::replica_set::ReplicaSet;

/// A page that has this many bytes does not go on to another slice.
const PAGE_BYTES: usize = 256 << 10;
/// The most slices that one search asks at once.
const MAX_SLICES_IN_FLIGHT: usize = 16;
const MAX_NEAREST_BYTES: usize = 128 << 20;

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
        peek: impl FnOnce(&Database, TableId) -> Option<()>,
    ) {
        let (layout, replicas) = (self.store.layout(), self.replicas.all());
        if let Some(id) = layout.group_of(table, key.token).filter(|_| level.is_one())
            && let Some((replica, group)) = replicas.get(&id).zip(layout.group(id))
            && self.mirror(group, table).is_none_or(|mirror| mirror == self.peers.own_id)
        {
            replica.reader.peek(group, target, peek);
        }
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
        match self.query(read.table, how.home.unwrap_or(read.key.token()), Query::Read(read), how).await? {
            ReplicaResponse::Piece(piece) => Ok(piece),
            _ => Err(unexpected_response()),
        }
    }

    pub async fn scan(&self, mut scan: Scan, how: ReadOptions) -> Result<ScanPage> {
        let (slices, mut partitions, mut bytes) = (self.store.layout().slices, Vec::new(), 0);
        loop {
            let last_token = scan.last_token.min(slices.last_token(slices.of(scan.from.token())));
            let part = Query::Scan(Scan { last_token, ..scan.clone() });
            let ReplicaResponse::Page(page) = self.query(scan.table, scan.from.token(), part, how).await? else {
                return Err(unexpected_response());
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

    /// Searches ever more slices side by side, until the page is full.
    pub async fn search(&self, search: Search, how: ReadOptions) -> Result<Option<SearchPage>> {
        let (mut parts, mut all, mut width) = (self.by_slice(&search).peekable(), SearchPage::default(), 1);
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

    pub async fn nearest(&self, nearest: Nearest, how: ReadOptions) -> Result<Option<SearchPage>> {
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
        let slices = self.store.layout().slices;
        (slices.of(search.from.key.token())..=slices.of(search.last_token)).map(move |slice| Search {
            from: RowKey::before(slices.first_token(slice)).max(search.from.clone()),
            last_token: slices.last_token(slice).min(search.last_token),
            ..search.clone()
        })
    }

    async fn find(&self, query: Query, how: ReadOptions) -> Result<Option<SearchPage>> {
        let (Query::Search(search) | Query::Nearest(Nearest { among: search, .. })) = &query else { return Ok(None) };
        match self.query(search.table, search.last_token, query, how).await? {
            ReplicaResponse::Found(page) => Ok(page),
            _ => Err(unexpected_response()),
        }
    }

    /// A table's size, extrapolated from this node's slices.
    pub fn estimate(&self, table: TableId) -> SizeEstimate {
        let (database, groups) = (&self.store.database, self.store.layout().groups_of(table));
        let own = groups.iter().filter_map(|&group| self.replicas.get(group)).filter(|it| !it.log.is_mirror());
        let own: Vec<_> = own.map(|replica| database.estimate(table.within(replica.log.namespace()))).collect();
        let scaled = |part: fn(&SizeEstimate) -> u64| {
            own.iter().map(part).sum::<u64>() * groups.len() as u64 / own.len().max(1) as u64
        };
        SizeEstimate { partitions: scaled(|it| it.partitions), bytes: scaled(|it| it.bytes) }
    }

    async fn query(&self, table: TableId, token: Token, query: Query, how: ReadOptions) -> Result<ReplicaResponse> {
        let group = self.store.layout().group_of(table, token).ok_or_else(table_dropped)?;
        let freshness = if how.consistency.is_one() { Freshness::Any } else { Freshness::Current(Some(how.since)) };
        let is_for_mirror = how.home.is_none() && matches!(query, Query::Read(Read { bypass_cache: false, .. }));
        let mirror = self.store.layout().group(group).filter(|_| is_for_mirror).and_then(|it| self.mirror(it, table));
        let first = mirror.or_else(|| self.replicas.all().contains_key(&group).then_some(self.peers.own_id));
        let mut request = self.router.request(group, how.consistency, ShortfallKind::Read);
        Ok(self.router.route(&mut request, &ReplicaRequest::Query(query, freshness), first).await?.1)
    }

    /// The SSD node that takes a slice's reads of a table, if it is up.
    #[inline]
    fn mirror(&self, group: &Group, table: TableId) -> Option<NodeId> {
        let node = group.learners.first()?.node;
        (self.peers.is_up(node) && self.store.database.caches(table)).then_some(node)
    }
}
