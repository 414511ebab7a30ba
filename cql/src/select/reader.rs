//! Fetches the pieces that a `SELECT` needs, and feeds them to its collector.
//!
//! Partitions are named by key, found by a scan or an index, or made up by a system table. Only one piece, or one
//! page of a scan, is in memory at a time.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use terrace_storage::{ClusteringRange, PartitionKey, Piece, Read, Scan, Slice, Span, Token};

use super::collector::{Collector, Flow};
use super::paging::Place;
use super::query::Query;
use crate::engine::{Context, Pace};
use crate::index::{Batch, Candidate, Search};
use crate::schema::Table;
use crate::{Result, system};

pub(super) struct Reader<'a, 'c> {
    cx: &'a Context<'a>,
    query: &'a Query<'a>,
    table: &'a Table,
    collector: &'a mut Collector<'c>,
    pace: Pace<'a>,
    /// How often storage gave too little, because rows were dead or did not pass. Each time it is asked for more.
    shortfalls: u32,
    bypass_cache: bool,
}

impl<'a, 'c> Reader<'a, 'c> {
    pub fn new(cx: &'a Context<'a>, query: &'a Query<'a>, collector: &'a mut Collector<'c>) -> Self {
        let (table, bypass_cache) = (&query.select.table, query.select.bypass_cache);
        Self { cx, query, table, collector, pace: Pace::of_request(cx), shortfalls: 0, bypass_cache }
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
        for key in &keys[done..] {
            let key = PartitionKey::new(key.as_ref());
            let Some(window) = self.enter(&key) else { continue };
            if self.partition(&key, window).await? == Flow::Stop {
                break;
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
        // The partition that the collector is in, and what it still wants of it.
        let mut current: Option<(PartitionKey, Option<ClusteringRange>)> = None;
        'batches: loop {
            let candidates = match search.next_batch(self.collector.appetite().0, &mut self.pace).await? {
                Batch::Candidates(candidates) => candidates,
                Batch::End => break,
                Batch::TooMany => return Ok(false),
            };
            for candidate in candidates {
                let Candidate { key, rows, .. } = &candidate;
                let (_, wanted) = match &mut current {
                    Some(current) if current.0 == *key => current,
                    _ => current.insert((key.clone(), self.enter(key))),
                };
                let window = wanted.as_ref().and_then(|wanted| self.query.narrow(rows.span().intersect(wanted.span())));
                let Some(window) = window.map(ClusteringRange::from) else { continue };
                let piece = self.read(key, window.clone()).await?;
                search.note_obsolete(&candidate, &piece, window.span());
                match self.drain(key, &piece, window.span()).await? {
                    Flow::More => {}
                    Flow::NextPartition => *wanted = None,
                    Flow::Stop => break 'batches,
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
        if self.place().is_some_and(|place| place.key == from.bytes()) {
            if let Some(window) = self.enter(&from)
                && self.partition(&from, window).await? == Flow::Stop
            {
                return Ok(());
            }
            from = from.after();
        }
        loop {
            self.collector.start_partition();
            let (of_page, of_partition) = self.collector.appetite();
            let slice = self.slice(range.into(), of_page.min(of_partition.saturating_mul(64)));
            let page = self.cx.store().scan(Scan { table: self.table.id, from, last_token, slice }).await?;
            let bytes = page.partitions.iter().map(|it| size_of_val(it) + it.1.partition.size()).sum();
            self.collector.make_room(bytes);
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
            self.pace.after(bytes).await?;
        }
    }

    fn made_up<'p>(&mut self, partitions: impl Iterator<Item = &'p system::Partition>) -> Result<()> {
        for (key, partition) in partitions {
            if let Some(window) = self.enter(key)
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

    /// Moves the collector to a partition, and gives the rows of it that earlier pages have not had.
    fn enter(&mut self, key: &PartitionKey) -> Option<ClusteringRange> {
        match self.place().filter(|place| place.key == key.bytes()) {
            Some(place) => {
                self.collector.resume_partition(place);
                place.rest(self.query.select.ordering.reversed)
            }
            None => {
                self.collector.start_partition();
                Some(Span::ALL.into())
            }
        }
    }

    async fn partition(&mut self, key: &PartitionKey, window: ClusteringRange) -> Result<Flow> {
        let Some(window) = self.query.narrow(window.span()) else { return Ok(Flow::More) };
        let piece = self.read(key, window.into()).await?;
        self.drain(key, &piece, window).await
    }

    /// Feeds the first piece of `window`, and then as many more as the collector wants.
    async fn drain(&mut self, key: &PartitionKey, first: &Piece, window: Span<'_>) -> Result<Flow> {
        let (mut piece, mut later) = (first, None);
        loop {
            let rest = piece.rest.as_ref().and_then(|rest| self.query.narrow(rest.span())).map(ClusteringRange::from);
            let flow = self.collector.feed(key.bytes(), piece.partition.view(), window, rest.is_none())?;
            let Some(rest) = rest.filter(|_| flow == Flow::More) else { return Ok(flow) };
            self.shortfalls += u32::from(self.query.ranges.len() == 1);
            piece = later.insert(self.read(key, rest).await?);
        }
    }

    async fn read(&mut self, key: &PartitionKey, range: ClusteringRange) -> Result<Piece> {
        let (of_page, of_partition) = self.collector.appetite();
        let mut rows = of_page.min(of_partition);
        if self.query.ranges.len() > 1 {
            // Reading on from one range to the next is only worth it if they are close.
            rows = rows.min(128);
        }
        let (slice, bypass_cache) = (self.slice(range, rows), self.bypass_cache);
        let piece = self.cx.store().read(Read { table: self.table.id, key: key.clone(), slice, bypass_cache }).await?;
        self.pace.after(piece.partition.size()).await?;
        Ok(piece)
    }

    fn slice(&self, range: ClusteringRange, rows: usize) -> Slice {
        let with_head = !self.table.static_columns().is_empty();
        let rows = rows.max(1).saturating_add(with_head.into()).saturating_mul(1 << self.shortfalls.min(20));
        Slice { range, reversed: self.query.select.ordering.reversed, with_head, rows }
    }
}
