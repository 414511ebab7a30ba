//! Makes the rounds of the archive, on the coordinator.
//!
//! A round asks the nodes to upload what their logs have gained, and then records those parts and the new cursor in one
//! object. So the store alone says how far the archive has come, and any node can go on from there.

use std::sync::Arc;

use futures_util::future::join_all;
use terrace_storage::Timestamp;
use terrace_storage::store::{Archivable, Cursor, Store, Survey};

use crate::bucket::Bucket;
use crate::inventory::Inventory;
use crate::layout::{MARKER, RoundName, nonce};
use crate::message::{ArchivedStreams, Checkpoint, Request, call};
use crate::records::Round;
use crate::{Error, Result};

/// The archiver of one tenure of the coordinator.
pub struct Archiver {
    bucket: Bucket,
    source: Arc<dyn Archivable>,
    store: Arc<dyn Store>,
    marker: Option<u64>,
    /// The last round that was written; `None` if a new chain has to start.
    last: Option<RoundName>,
    last_number: u64,
    cursor: Cursor,
    /// The mark of idleness that follows the last round.
    idle_mark: Option<RoundName>,
    /// The rounds in a row that have failed.
    failures: usize,
    /// The nodes that answered the last survey.
    pub nodes: Vec<u32>,
}

impl Archiver {
    /// Goes on from the last round in the store.
    pub async fn resume(inventory: &Inventory, source: Arc<dyn Archivable>, store: Arc<dyn Store>) -> Result<Self> {
        let (bucket, mut last, mut cursor) =
            (inventory.bucket.clone(), inventory.rounds.last().copied(), Cursor::new());
        let numbers = inventory.rounds.iter().chain(&inventory.idle_marks).map(|round| round.number);
        let last_number = numbers.chain(inventory.backups.iter().map(|backup| backup.first_round)).max().unwrap_or(0);
        if let Some(name) = last {
            match bucket.get::<Round>(&name.path()).await {
                Ok(round) if name.number == last_number => cursor = round.cursor,
                Ok(_) | Err(Error::ReadFailure(_)) => last = None,
                Err(error) => return Err(error),
            }
        }
        let idle_mark =
            inventory.idle_marks.iter().rfind(|mark| last.is_some_and(|it| it.nonce == mark.nonce)).copied();
        Ok(Self {
            bucket,
            source,
            store,
            marker: None,
            last,
            last_number,
            cursor,
            idle_mark,
            failures: 0,
            nodes: Vec::new(),
        })
    }

    pub fn chain(&self) -> Option<u64> {
        self.last.map(|last| last.chain)
    }

    /// The archive has every write that was acknowledged before this time.
    pub fn until(&self) -> Option<Timestamp> {
        self.idle_mark.or(self.last).map(|round| round.until).filter(|&until| until > 0)
    }

    /// Archives what it can, and fails unless that is everything.
    pub async fn round(&mut self) -> Result<Checkpoint> {
        let outcome = self.try_round().await;
        self.failures = if outcome.is_ok() { 0 } else { self.failures + 1 };
        // The store may have been emptied.
        self.marker.take_if(|_| outcome.is_err());
        outcome
    }

    async fn marker(&mut self) -> Result<u64> {
        if let Some(known) = self.marker {
            return Ok(known);
        }
        let marker = match self.bucket.get_if_present(MARKER).await {
            Ok(Some(marker)) => marker,
            Ok(None) | Err(Error::ReadFailure(_)) => {
                let marker = nonce();
                self.bucket.put(MARKER, &marker).await.map(|()| marker)?
            }
            Err(error) => return Err(error),
        };
        Ok(*self.marker.insert(marker))
    }

    async fn try_round(&mut self) -> Result<Checkpoint> {
        let Survey { reads, is_complete, ended, nodes, clocks } =
            self.source.survey(&self.cursor, self.failures).await?;
        self.nodes = nodes;
        let (marker, number) = (self.marker().await?, self.last_number + 1);
        // What comes before a chain is of no use without a backup, so a new one starts at the ends of the logs.
        let start = |stream| (stream, self.last.map_or(0, |_| self.cursor.get(&stream).copied().unwrap_or(1)));
        let requests = reads.into_iter().map(|(node, streams)| {
            let (source, from) = (&*self.source, streams.into_iter().map(start).collect());
            async move { call::<ArchivedStreams>(source, node, &Request::Archive { marker, round: number, from }).await }
        });
        let answers = join_all(requests.collect::<Vec<_>>()).await;

        let no_majority = || Error::Overloaded("no majority of some slice is up, so its log cannot be archived".into());
        let mut failure = (!is_complete).then(no_majority);
        let (events, parts, cursor) = (Vec::new(), Vec::new(), self.cursor.clone());
        let mut round = Round { previous: self.last, written: self.store.now(), cursor, events, parts };
        for answer in answers {
            let Ok(archived) = answer.map_err(|error| failure = Some(error)) else { continue };
            round.previous.take_if(|_| archived.has_gap);
            round.cursor.extend(archived.end);
            round.events.extend(archived.events);
            round.parts.extend(archived.parts);
        }
        round.cursor.retain(|stream, &mut index| index > 1 && !ended.contains(stream));
        let known = round.previous.and(self.until()).unwrap_or(0);
        let until = if failure.is_none() { known.max(*clocks.start()) } else { known };
        let round = self.record(round, until).await?;
        failure.map_or(Ok(Checkpoint { marker, round, cursor: self.cursor.clone(), latest_clock: *clocks.end() }), Err)
    }

    /// Writes a round, or a mark of idleness if it has nothing new. Returns the last round.
    async fn record(&mut self, round: Round, until: Timestamp) -> Result<RoundName> {
        let (last, mark) = match round.previous.filter(|_| round.cursor == self.cursor) {
            Some(last) if Some(until) <= self.until() || until == 0 => return Ok(last),
            Some(last) => {
                let mark = RoundName { until, ..last };
                self.bucket.put_bytes(&mark.idle_path(), Vec::new()).await?;
                (last, Some(mark))
            }
            None => {
                let number = self.last_number + 1;
                let name =
                    RoundName { number, chain: round.previous.map_or(number, |it| it.chain), until, nonce: nonce() };
                self.bucket.put(&name.path(), &round).await?;
                if round.previous.is_none() && self.last.is_some() {
                    tracing::warn!(
                        "the archived log has a gap, as a node could not keep its log for so long; a backup closes it"
                    );
                }
                (self.last, self.last_number, self.cursor) = (Some(name), number, round.cursor);
                (name, None)
            }
        };
        if let Some(old) = std::mem::replace(&mut self.idle_mark, mark).filter(|old| old.chain == last.chain) {
            // One that stays does no harm, and goes with its round.
            let _ = self.bucket.delete(&[old.idle_path()]).await;
        }
        Ok(last)
    }
}
