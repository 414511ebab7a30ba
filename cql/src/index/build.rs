//! Indexes the rows that a table had before it had the index.
//!
//! Writing an entry twice changes nothing, so after a crash a build goes on from its last checkpoint. That is the
//! metadata entry `index/<id of the index's table>`, or `folded/<id>` if the index folds text (`upgrade`):
//!
//! ```text
//! version:u8 (0x00 next token:i64 | 0x01)      unfinished, or built
//! ```

use terrace_storage::store::schema::{FOLDED_INDEX_BUILD_PREFIX, INDEX_BUILD_PREFIX};
use terrace_storage::{
    Change, Command, Mutation, PartitionBuilder, PartitionKey, Read, RowSelection, Scan, Span, TableId, Token,
};
use tokio::sync::Semaphore;

use super::arrival_time::ArrivalClock;
use super::entry::Entries;
use super::update::edits_for;
use super::upgrade::{folds_text, is_outdated};
use crate::pacer::Pacer;
use crate::schema::{Index, Table};
use crate::topology::Topology;
use crate::{Consistency, Error, ReadOptions, Result, Store, WriteOptions, ensure};

const VERSION: u8 = 1;
/// Entries are written about this many bytes at a time.
const WRITE_BYTES: usize = 256 << 10;
/// A checkpoint follows this many pages of the scan.
const CHECKPOINT_PAGES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// The partitions before this token have their entries.
    Before(Token),
    Built,
}

pub(super) fn plain_key(id: TableId) -> String {
    format!("{INDEX_BUILD_PREFIX}{id}")
}

fn folded_key(id: TableId) -> String {
    format!("{FOLDED_INDEX_BUILD_PREFIX}{id}")
}

/// How far an index is built, if its build has started.
pub(super) fn progress(store: &dyn Store, index: &Index) -> Result<Option<Progress>> {
    let recorded = |key: String| store.metadata_entry(&key).map(|value| parse(&key, &value));
    if is_outdated(store, index) {
        return Ok(None);
    }
    recorded(plain_key(index.id)).or_else(|| recorded(folded_key(index.id))).transpose()
}

/// The ids of all indexes that have a record, dropped ones included.
pub(super) fn recorded_ids(store: &dyn Store) -> Result<Vec<TableId>> {
    let id = |(key, value): (&String, &Vec<u8>)| {
        let id = key.strip_prefix(INDEX_BUILD_PREFIX).or_else(|| key.strip_prefix(FOLDED_INDEX_BUILD_PREFIX))?;
        Some(parse(key, value).and_then(|_| id.parse().map(TableId).map_err(|_| unreadable(key))))
    };
    store.metadata().iter().filter_map(id).collect()
}

pub(super) fn has_record(store: &dyn Store, id: TableId) -> bool {
    [plain_key(id), folded_key(id)].iter().any(|key| store.metadata_entry(key).is_some())
}

fn parse(key: &str, value: &[u8]) -> Result<Progress> {
    let progress = match value {
        [VERSION, 0, token @ ..] => token.try_into().ok().map(|it| Progress::Before(Token(i64::from_be_bytes(it)))),
        [VERSION, 1] => Some(Progress::Built),
        _ => None,
    };
    progress.ok_or_else(|| unreadable(key))
}

fn unreadable(key: &str) -> Error {
    Error::Server(format!("the metadata entry {key} is damaged, or from a later release"))
}

/// Deletes the records of indexes that have been dropped.
pub(super) async fn forget(store: &dyn Store, ids: impl Iterator<Item = TableId>) -> Result<()> {
    let changes: Vec<Change> = ids.flat_map(|id| [plain_key(id), folded_key(id)]).map(Change::DeleteMetadata).collect();
    if changes.is_empty() { Ok(()) } else { store.command(Command(changes)).await }
}

async fn record(store: &dyn Store, index: &Index, progress: Progress) -> Result<()> {
    let value = match progress {
        Progress::Before(token) => [&[VERSION, 0][..], &token.0.to_be_bytes()].concat(),
        Progress::Built => vec![VERSION, 1],
    };
    let changes = match folds_text(index) {
        true => vec![Change::DeleteMetadata(plain_key(index.id)), Change::PutMetadata(folded_key(index.id), value)],
        false => vec![Change::PutMetadata(plain_key(index.id), value)],
    };
    store.command(Command(changes)).await
}

/// Builds an index, until `is_wanted` turns false. Each page of the table is held under a permit from `pages_held`.
pub(super) async fn run(
    topology: &dyn Topology,
    table: &Table,
    index: &Index,
    pages_held: &Semaphore,
    arrivals: &ArrivalClock,
    is_wanted: impl Fn() -> bool,
) -> Result<()> {
    let store = topology.store();
    let first = match progress(store, index)? {
        Some(Progress::Built) => return Ok(()),
        Some(Progress::Before(token)) => token,
        None => Token::MIN,
    };
    // A command also waits for earlier writes whose requests were abandoned, and so have left their epoch.
    record(store, index, Progress::Before(first)).await?;
    let entries = Entries::of(table, index);
    if !entries.is_vector() {
        topology.fence(table.id, index.id).await?;
        let options = ReadOptions { consistency: Consistency::Quorum, since: store.now(), home: None };
        let mut builder =
            Builder { store, options, entries, arrivals, pending: Mutation::new(), pacer: Pacer::unlimited() };
        let mut from = PartitionKey::before(first);
        for pages in 1.. {
            ensure!(is_wanted(), "the index was dropped");
            let permit = pages_held.acquire().await;
            let Some(last) = builder.page(from).await? else { break };
            drop(permit);
            if pages % CHECKPOINT_PAGES == 0 {
                builder.flush().await?;
                record(store, index, Progress::Before(last.token())).await?;
            }
            from = last.after();
        }
        builder.flush().await?;
    }
    record(store, index, Progress::Built).await
}

struct Builder<'a> {
    store: &'a dyn Store,
    options: ReadOptions,
    entries: Entries<'a>,
    arrivals: &'a ArrivalClock,
    pending: Mutation,
    pacer: Pacer<'a>,
}

impl Builder<'_> {
    /// Indexes the next partitions, and gives the key of the last unless it ends the table.
    async fn page(&mut self, from: PartitionKey) -> Result<Option<PartitionKey>> {
        let table = self.entries.table.id;
        let page = self
            .store
            .scan(Scan { table, from, last_token: Token::MAX, slice: RowSelection::default() }, self.options)
            .await?;
        let last = page.partitions.last().filter(|_| !page.done).map(|(key, _)| key.clone());
        for (key, mut piece) in page.partitions {
            loop {
                for row in piece.partition.view().rows(Span::ALL) {
                    let sources = self.entries.sources(key.bytes(), &row)?;
                    let arrival = self.arrivals.next(self.store.now());
                    for (index, partition, edits) in edits_for(&self.entries, &sources, key.as_ref(), &row, arrival) {
                        self.pending.add(table, key.bytes(), &PartitionBuilder::new());
                        self.pending.add(index, &partition, &edits);
                        if self.pending.encoded().len() >= WRITE_BYTES {
                            self.flush().await?;
                        }
                    }
                }
                self.pacer.after(piece.partition.size()).await?;
                let Some(range) = piece.rest else { break };
                let slice = RowSelection { range, ..RowSelection::default() };
                piece =
                    self.store.read(Read { table, key: key.clone(), slice, bypass_cache: true }, self.options).await?;
            }
        }
        Ok(last)
    }

    async fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            Ok(())
        } else {
            self.store.write(std::mem::take(&mut self.pending), WriteOptions::ENTRIES, None).await
        }
    }
}
