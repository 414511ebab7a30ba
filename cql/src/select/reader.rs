//! Fetches the pieces that a `SELECT` needs, and feeds them to its collector.
//!
//! Partitions are named by key, found by a scan or an index, or made up by a system table. The first pieces of a
//! few keys, or of an index's candidates, are read together, so that their waits for the disk overlap. No more than
//! those, or one page of a scan, is in memory at a time.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use terrace_storage::{ClusteringRange, PartitionKey, Piece, Read, Scan, Slice, Span, Token};

use super::collector::{Collector, Flow};
use super::index_search::{Batch, Candidate, Search};
use super::memory::ReadMemory;
use super::paging::Place;
use super::query::Query;
use crate::context::Context;
use crate::pacer::Pacer;
use crate::schema::Table;
use crate::{Result, StoreFuture, system};

/// The most reads that one request has in flight.
const MAX_IN_FLIGHT: usize = 16;
/// The most that is set aside for the rows of a scan's page. Of a larger one, they may select little.
const MAX_RESERVED: usize = 512 << 10;

/// A partition, and the rows of it to read.
type Target = (PartitionKey, ClusteringRange);

pub(super) struct Reader<'a, 'c, 'r> {
    cx: &'a Context<'a>,
    query: &'a Query<'a>,
    table: &'a Table,
    collector: &'a mut Collector<'c>,
    room: &'a mut ReadMemory<'r>,
    pacer: Pacer<'a>,
    /// How often storage gave too little, because rows were dead or did not pass. Each time it is asked for more.
    shortfalls: u32,
    /// How many targets to read together next, if the first might fill the page. It grows as they fail to.
    caution: usize,
    bypass_cache: bool,
}

impl<'a, 'c, 'r> Reader<'a, 'c, 'r> {
    pub fn new(
        cx: &'a Context<'a>,
        query: &'a Query<'a>,
        collector: &'a mut Collector<'c>,
        room: &'a mut ReadMemory<'r>,
    ) -> Self {
        let (table, bypass_cache) = (&query.select.table, query.select.bypass_cache);
        Self { cx, query, table, collector, room, pacer: cx.pacer(), shortfalls: 0, caution: 2, bypass_cache }
    }

    /// Reads the partitions with these keys, in this order.
    pub async fn keys(&mut self, keys: &[impl AsRef<[u8]> + Sync]) -> Result<()> {
        let done = self.place().map_or(0, |place| keys.iter().take_while(|key| key.as_ref() != place.key).count());
        if self.table.is_virtual {
            let wanted: HashSet<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
            let partitions = system::partitions(self.table, &|key| wanted.contains(key), self.cx)?;
            let find = |wanted: &[u8]| partitions.iter().find(|(key, _)| key.bytes() == wanted);
            return self.made_up(keys[done..].iter().filter_map(|key| find(key.as_ref())));
        }
        let mut rest = &keys[done..];
        if let [only] = rest {
            return self.partition(&PartitionKey::new(only.as_ref())).await.map(drop);
        }
        while !rest.is_empty() {
            let next;
            (next, rest) = rest.split_at(self.width(self.query.select.restrictions.names_rows()).min(rest.len()));
            let targets: Vec<Target> =
                next.iter().filter_map(|key| self.target(&PartitionKey::new(key.as_ref()), Span::ALL)).collect();
            for ((key, window), piece) in targets.iter().zip(self.read_together(&targets).await?) {
                self.enter(key);
                if self.drain(key, &piece, window.span()).await? == Flow::Stop {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Reads the partitions within these tokens, in token order.
    pub async fn tokens(&mut self, tokens: RangeInclusive<Token>) -> Result<()> {
        let resumed = self.place().map(|place| PartitionKey::new(&place.key));
        let mut from = PartitionKey::before(*tokens.start());
        if let Some(key) = resumed.filter(|key| *key >= from) {
            if key.token() > *tokens.end() {
                return Ok(());
            }
            from = key;
        }
        if self.table.is_virtual {
            let mut partitions = system::partitions(self.table, &|_| true, self.cx)?;
            partitions.retain(|(key, _)| *key >= from && key.token() <= *tokens.end());
            partitions.sort_by(|a, b| a.0.cmp(&b.0));
            return self.made_up(partitions.iter());
        }
        self.scan(from, *tokens.end()).await
    }

    /// Reads the rows that an index points to. Says whether it could: if not, nothing was read.
    pub async fn search(&mut self, mut search: Search<'_>) -> Result<bool> {
        if let Some(place) = self.place() {
            search.start_at(&PartitionKey::new(&place.key), &place.clustering);
        }
        // The partition that the collector is in, and the last one that it wants no more of.
        let (mut current, mut finished): (Option<PartitionKey>, Option<PartitionKey>) = (None, None);
        'batches: loop {
            let mut candidates = match search.next_batch(self.collector.appetite().0, &mut self.pacer).await? {
                Batch::Candidates(candidates) => candidates.into_iter(),
                Batch::End => break,
                Batch::TooMany => return Ok(false),
            };
            while candidates.len() > 0 {
                let width = self.width(search.finds_rows());
                let (next, targets): (Vec<Candidate>, Vec<Target>) = (candidates.by_ref())
                    .filter(|candidate| finished.as_ref() != Some(&candidate.key))
                    .filter_map(|candidate| {
                        self.target(&candidate.key, candidate.rows.span()).map(|it| (candidate, it))
                    })
                    .take(width)
                    .unzip();
                let pieces = self.read_together(&targets).await?;
                for ((candidate, (key, window)), piece) in next.iter().zip(&targets).zip(pieces) {
                    search.note_obsolete(candidate, &piece, window.span());
                    if finished.as_ref() == Some(key) {
                        continue;
                    }
                    if current.as_ref() != Some(key) {
                        self.enter(current.insert(key.clone()));
                    }
                    match self.drain(key, &piece, window.span()).await? {
                        Flow::More => {}
                        Flow::NextPartition => finished = Some(key.clone()),
                        Flow::Stop => break 'batches,
                    }
                }
            }
        }
        search.clear_obsolete();
        Ok(true)
    }

    async fn scan(&mut self, mut from: PartitionKey, last_token: Token) -> Result<()> {
        let Some(range) = self.query.narrow(Span::ALL) else { return Ok(()) };
        // A scan finishes wide partitions with reads, which would push out rows that are hot.
        self.bypass_cache = true;
        if self.place_in(&from).is_some() {
            if self.partition(&from).await? == Flow::Stop {
                return Ok(());
            }
            from = from.after();
        }
        loop {
            self.collector.start_partition();
            let (of_page, of_partition) = self.collector.appetite();
            let slice = self.slice(range.into(), of_page.min(of_partition.saturating_mul(64)));
            let page =
                self.cx.store().scan(Scan { table: self.table.id, from, last_token, slice }, self.cx.reading()).await?;
            let bytes = page.partitions.iter().map(|it| size_of_val(it) + it.1.partition.size()).sum();
            self.collector.make_room(MAX_RESERVED.min(bytes));
            let mut flow = Flow::More;
            for (key, piece) in &page.partitions {
                self.collector.start_partition();
                flow = match piece.rest {
                    None => self.collector.feed(key.bytes(), piece.partition.view(), Span::ALL, true)?,
                    Some(_) => self.drain(key, piece, Span::ALL).await?,
                };
                if flow == Flow::Stop {
                    return Ok(());
                }
            }
            let Some((last, _)) = page.partitions.last().filter(|_| !page.done) else { return Ok(()) };
            from = last.after();
            self.shortfalls += u32::from(flow == Flow::More);
            drop(page);
            self.pause(bytes).await?;
        }
    }

    fn made_up<'p>(&mut self, partitions: impl Iterator<Item = &'p system::Partition>) -> Result<()> {
        for (key, partition) in partitions {
            self.enter(key);
            if let Some((_, window)) = self.target(key, Span::ALL)
                && self.collector.feed(key.bytes(), partition.view(), window.span(), true)? == Flow::Stop
            {
                break;
            }
        }
        Ok(())
    }

    /// Where the previous page ended.
    fn place(&self) -> Option<&'a Place> {
        self.query.resume.as_ref().map(|state| &state.place)
    }

    /// Where the previous page ended, if that was in this partition.
    fn place_in(&self, key: &PartitionKey) -> Option<&'a Place> {
        self.place().filter(|place| place.key == key.bytes())
    }

    /// Those of a partition's `rows` that the query wants and earlier pages have not had, if there are any.
    fn target(&self, key: &PartitionKey, rows: Span<'_>) -> Option<Target> {
        let window = match self.place_in(key) {
            Some(place) => {
                self.query.narrow(rows.intersect(place.rest(self.query.select.ordering.reversed)?.span()))?.into()
            }
            None => self.query.narrow(rows)?.into(),
        };
        Some((key.clone(), window))
    }

    /// Moves the collector to a partition.
    fn enter(&mut self, key: &PartitionKey) {
        match self.place_in(key) {
            Some(place) => self.collector.resume_partition(place),
            None => self.collector.start_partition(),
        }
    }

    async fn partition(&mut self, key: &PartitionKey) -> Result<Flow> {
        let Some((key, window)) = self.target(key, Span::ALL) else { return Ok(Flow::More) };
        self.enter(&key);
        let piece = self.read(&key, window.clone()).await?;
        self.drain(&key, &piece, window.span()).await
    }

    /// Feeds the first piece of `window`, and then as many more as the collector wants.
    async fn drain(&mut self, key: &PartitionKey, first: &Piece, window: Span<'_>) -> Result<Flow> {
        let (mut piece, mut later) = (first, None);
        loop {
            let rest = piece.rest.as_ref().and_then(|rest| self.query.narrow(rest.span())).map(ClusteringRange::from);
            let flow = self.collector.feed(key.bytes(), piece.partition.view(), window, rest.is_none())?;
            let Some(rest) = rest.filter(|_| flow == Flow::More) else { return Ok(flow) };
            self.shortfalls += u32::from(self.query.ranges.len() == 1);
            self.pause(first.partition.size() + piece.partition.size()).await?;
            piece = later.insert(self.read(key, rest).await?);
        }
    }

    /// How many targets to read together next. Those past the end of the page are read in vain, so the number
    /// starts low, unless they `are_small` and the page has room for them.
    fn width(&mut self, are_small: bool) -> usize {
        let width = if are_small { self.collector.appetite().0.max(self.caution) } else { self.caution };
        self.caution = (self.caution * 2).min(MAX_IN_FLIGHT);
        width.min(MAX_IN_FLIGHT).min(self.room.max_joint_pieces())
    }

    /// The first piece of each target. All reads end before any piece is fed, so none waits without being polled.
    /// Each piece takes its room as it comes, since it is held while the others may wait for memory in storage.
    async fn read_together(&mut self, targets: &[Target]) -> Result<Vec<Piece>> {
        let appetite = self.collector.appetite_after(0);
        let reads: Vec<_> = targets.iter().map(|(key, range)| self.start_read(key, range.clone(), appetite)).collect();
        let (result, held) = (self.collector.bytes(), Mutex::new((&mut *self.room, 0)));
        let hold = |piece: Piece| {
            let ((room, bytes), size) = (&mut *held.lock(), piece.partition.size());
            *bytes += size;
            room.hold_joint(result, size, *bytes, targets.len()).map(|()| piece)
        };
        let pieces = try_join_all(reads.into_iter().map(|read| read.map(|piece| piece.and_then(hold)))).await?;
        for piece in &pieces {
            self.pacer.after(piece.partition.size()).await?;
        }
        Ok(pieces)
    }

    /// The next piece of the partition that the collector is in.
    fn read(&self, key: &PartitionKey, range: ClusteringRange) -> StoreFuture<'a, Piece> {
        self.start_read(key, range, self.collector.appetite())
    }

    /// Comes between two steps that each hold about this many bytes of pieces. A read of one step never waits here.
    async fn pause(&mut self, bytes: usize) -> Result<()> {
        self.room.hold(self.collector.bytes(), bytes)?;
        self.pacer.after(bytes).await
    }

    fn start_read(
        &self,
        key: &PartitionKey,
        range: ClusteringRange,
        appetite: (usize, usize),
    ) -> StoreFuture<'a, Piece> {
        let mut rows = appetite.0.min(appetite.1);
        if self.query.ranges.len() > 1 {
            // Reading on from one range to the next is only worth it if they are close.
            rows = rows.min(128);
        }
        let (slice, bypass_cache) = (self.slice(range, rows), self.bypass_cache);
        self.cx.store().read(Read { table: self.table.id, key: key.clone(), slice, bypass_cache }, self.cx.reading())
    }

    fn slice(&self, range: ClusteringRange, rows: usize) -> Slice {
        let with_head = !self.table.static_columns().is_empty();
        let rows = rows.max(1).saturating_add(with_head.into()).saturating_mul(1 << self.shortfalls.min(20));
        Slice { range, reversed: self.query.select.ordering.reversed, with_head, rows }
    }
}
