//! Reads go to the slice's mirror, or else to this node's replica if it has one. A scan goes through the slices in turn.

use terrace_cql::{Lack, Reading, Result};
use terrace_storage::{PartitionKey, Piece, Read, Scan, ScanPage, TableId, Token};

use super::router::{dropped, unexpected};
use crate::Cluster;
use crate::ids::NodeId;
use crate::layout::Group;
use crate::message::{Freshness, Query, ReplicaRequest, ReplicaResponse};

/// A page that has this many bytes does not go on to another slice.
const PAGE_BYTES: usize = 256 << 10;

impl Cluster {
    pub(super) async fn read_partition(&self, read: Read, how: Reading) -> Result<Piece> {
        match self.query(read.table, how.home.unwrap_or(read.key.token()), Query::Read(read), how).await? {
            ReplicaResponse::Piece(piece) => Ok(piece),
            _ => Err(unexpected()),
        }
    }

    pub(super) async fn scan_slices(&self, mut scan: Scan, how: Reading) -> Result<ScanPage> {
        let (slices, mut partitions, mut bytes) = (self.store.layout().slices, Vec::new(), 0);
        loop {
            let last_token = scan.last_token.min(slices.last_token(slices.of(scan.from.token())));
            let part = Query::Scan(Scan { last_token, ..scan.clone() });
            let ReplicaResponse::Page(page) = self.query(scan.table, scan.from.token(), part, how).await? else {
                return Err(unexpected());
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

    async fn query(&self, table: TableId, token: Token, query: Query, how: Reading) -> Result<ReplicaResponse> {
        let group = self.store.layout().group_of(table, token).ok_or_else(dropped)?;
        let freshness = if how.consistency.is_one() { Freshness::Any } else { Freshness::Current(Some(how.since)) };
        let is_for_mirror = how.home.is_none() && matches!(query, Query::Read(Read { bypass_cache: false, .. }));
        let mirror = self.store.layout().group(group).filter(|_| is_for_mirror).and_then(|it| self.mirror(it, table));
        let first = mirror.or_else(|| self.replicas.load().contains_key(&group).then(|| self.id()));
        let mut errand = self.errand(group, how.consistency, Lack::Read);
        Ok(self.run(&mut errand, &ReplicaRequest::Query(query, freshness), first).await?.1)
    }

    /// The SSD node that takes a slice's reads of a table, if it is up.
    #[inline]
    pub(super) fn mirror(&self, group: &Group, table: TableId) -> Option<NodeId> {
        let node = group.learners.first()?.node;
        (self.peers().is_up(node) && self.store.database.caches(table)).then_some(node)
    }
}
