//! Writes the archived log up to a moment into the tables that are being restored.
//!
//! Writes have their timestamps, so their order does not matter. A logged batch that was under way at the moment is finished
//! from its record. The leaders of its record and of its parts have different clocks, so near the moment the times do not
//! decide: a batch counts if its record or any of its parts does.

use std::collections::{BTreeMap, HashSet};

use futures_util::{StreamExt, TryStreamExt, stream};
use terrace_storage::store::{Consistency, LogAction, LogEvent, Store, WriteKind, WriteOptions};
use terrace_storage::{Mutation, TableId, Timestamp, Update};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::archive::SavedArchive;
use crate::Result;
use crate::full_backup::with_patience;
use crate::status::Tracker;

/// Batches are whole if the nodes' clocks agree to within this many microseconds.
pub const CLOCK_MARGIN: Timestamp = 5_000_000;
const PARTS_AHEAD: usize = 3;
/// Updates are gathered into writes of about this size, of which so many are on their way.
const WRITE_SIZE: usize = 256 << 10;
const WRITES_AT_ONCE: usize = 8;

pub struct Replay<'a> {
    saved: &'a SavedArchive,
    targets: &'a BTreeMap<TableId, TableId>,
    store: &'a dyn Store,
    /// The batches that may be unfinished at the moment.
    batches: BTreeMap<Uuid, LogEvent>,
    /// Hashes of the updates from just before the moment. `None` if the log has no batches.
    recent: Option<HashSet<u64>>,
    writes: Vec<Mutation>,
}

fn hash(update: &Update<'_>) -> u64 {
    xxh3_64_with_seed(update.partition.encoded(), xxh3_64_with_seed(update.key, update.table.0))
}

impl<'a> Replay<'a> {
    pub fn new(saved: &'a SavedArchive, targets: &'a BTreeMap<TableId, TableId>, store: &'a dyn Store) -> Self {
        let recent = saved.parts.iter().any(|(part, _)| part.has_batches).then(HashSet::new);
        Self { saved, targets, store, batches: BTreeMap::new(), recent, writes: Vec::new() }
    }

    pub async fn run(mut self, tracker: &Tracker) -> Result<()> {
        let saved = self.saved;
        saved.manifest.batches.iter().for_each(|batch| self.take(batch.clone()));
        let read = |(part, written): (crate::records::PartInfo, Timestamp)| async move {
            let path = part.name.path();
            let read = || saved.bucket.get::<Vec<LogEvent>>(&path);
            let events = match read().await {
                Err(crate::Error::Overloaded(_)) => with_patience(read).await,
                outcome => outcome,
            };
            events.map(|events| (events, written, part.size))
        };
        let mut parts =
            stream::iter(saved.parts_for(|table| self.targets.contains_key(table))).map(read).buffered(PARTS_AHEAD);
        while let Some((events, written, size)) = parts.try_next().await? {
            let events = events.into_iter().filter(|event| saved.manifest.is_followed_by(event));
            events.for_each(|event| self.take(LogEvent { time: event.time.min(written), ..event }));
            self.flush().await?;
            tracker.advance(size, size);
        }
        for event in std::mem::take(&mut self.batches).into_values() {
            let LogAction::BatchBegun(_, batch) = &event.action else { continue };
            let has_begun = |recent: &HashSet<u64>| batch.updates().any(|update| recent.contains(&hash(&update)));
            if event.time <= saved.time || self.recent.as_ref().is_some_and(has_begun) {
                self.add(&event, batch);
            }
        }
        self.flush().await
    }

    fn take(&mut self, event: LogEvent) {
        let before = self.saved.time.saturating_sub(event.time);
        match &event.action {
            LogAction::Write(mutation) if before >= 0 => {
                if let Some(recent) = self.recent.as_mut().filter(|_| before <= CLOCK_MARGIN) {
                    recent.extend(mutation.updates().map(|update| hash(&update)));
                }
                self.add(&event, mutation);
            }
            LogAction::BatchBegun(id, _) if before >= -CLOCK_MARGIN => drop(self.batches.insert(*id, event)),
            LogAction::BatchEnded(id) if before >= CLOCK_MARGIN => drop(self.batches.remove(id)),
            _ => {}
        }
    }

    fn add(&mut self, event: &LogEvent, mutation: &Mutation) {
        for update in mutation.updates().filter(|update| !self.saved.truncations.removes(event, update)) {
            let Some(&table) = self.targets.get(&update.table) else { continue };
            let size = update.partition.encoded().len();
            match self.writes.last_mut().filter(|write| write.encoded().len() + size <= WRITE_SIZE) {
                Some(write) => write.add_update(Update { table, ..update }),
                None => self.writes.push_mut(Mutation::new()).add_update(Update { table, ..update }),
            }
        }
    }

    async fn flush(&mut self) -> Result<()> {
        let how =
            WriteOptions { consistency: Consistency::Quorum, kind: WriteKind::UnloggedBatch, ..WriteOptions::ENTRIES };
        let store = self.store;
        let write = |write: Mutation| async move { with_patience(|| store.write(write.clone(), how, None)).await };
        stream::iter(std::mem::take(&mut self.writes)).map(write).buffer_unordered(WRITES_AT_ONCE).try_collect().await
    }
}
