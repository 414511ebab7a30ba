//! Indexes the rows that a table had before it had the index.
//!
//! Writing an entry twice changes nothing, so after a crash a build goes on from its last checkpoint. That is the
//! metadata entry `index/<id of the index's table>`:
//!
//! ```text
//! version:u8 (0x00 next token:i64 | 0x01)      unfinished, or built
//! ```

use std::collections::HashMap;

use terrace_storage::{
    Change, Command, Metadata, Mutation, PartitionBuilder, PartitionKey, Read, Scan, Slice, Span, TableId, Token,
};

use super::entry::Entries;
use super::upkeep::edits_for;
use crate::engine::Pace;
use crate::schema::{Index, Table};
use crate::{Consistency, Error, Reading, Result, Store, Writing, ensure};

const KEY_PREFIX: &str = "index/";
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

/// How far each index has come.
pub(super) fn load(store: &dyn Store) -> Result<HashMap<TableId, Progress>> {
    let parse = |id: &str, value: &[u8]| {
        let progress = match value {
            [VERSION, 0, token @ ..] => Progress::Before(Token(i64::from_be_bytes(token.try_into().ok()?))),
            [VERSION, 1] => Progress::Built,
            _ => return None,
        };
        Some((TableId(id.parse().ok()?), progress))
    };
    let unreadable = |key: &str| Error::Server(format!("the metadata entry {key} is damaged, or from a later release"));
    (store.metadata().iter())
        .filter_map(|(key, value)| Some(parse(key.strip_prefix(KEY_PREFIX)?, value).ok_or_else(|| unreadable(key))))
        .collect()
}

/// Deletes the records of indexes that have been dropped.
pub(super) async fn forget(store: &dyn Store, ids: impl Iterator<Item = TableId>) -> Result<()> {
    let changes: Vec<Change> = ids.map(|id| Change::DeleteMetadata(format!("{KEY_PREFIX}{id}"))).collect();
    if changes.is_empty() { Ok(()) } else { store.command(Command(changes)).await }
}

/// The changes after which every index is built anew.
pub fn forget_builds(metadata: &Metadata) -> Vec<Change> {
    metadata.keys().filter(|key| key.starts_with(KEY_PREFIX)).cloned().map(Change::DeleteMetadata).collect()
}

async fn record(store: &dyn Store, index: &Index, progress: Progress) -> Result<()> {
    let value = match progress {
        Progress::Before(token) => [&[VERSION, 0][..], &token.0.to_be_bytes()].concat(),
        Progress::Built => vec![VERSION, 1],
    };
    store.command(Command(vec![Change::PutMetadata(format!("{KEY_PREFIX}{}", index.id), value)])).await
}

/// Builds an index, for as long as it is wanted.
pub(super) async fn run(store: &dyn Store, table: &Table, index: &Index, is_wanted: impl Fn() -> bool) -> Result<()> {
    let first = match load(store)?.get(&index.id) {
        Some(Progress::Built) => return Ok(()),
        Some(Progress::Before(token)) => *token,
        None => Token::MIN,
    };
    // A command also waits for earlier writes whose requests were abandoned, and so have left their epoch.
    record(store, index, Progress::Before(first)).await?;
    let entries = Entries::of(table, index);
    if !entries.is_vector() {
        if let Some(cluster) = store.replicated() {
            cluster.fence(table.id, index.id).await?;
        }
        let how = Reading { consistency: Consistency::Quorum, since: store.now(), home: None };
        let mut builder = Builder { store, how, entries, pending: Mutation::new(), pace: Pace::unlimited() };
        let mut from = PartitionKey::before(first);
        for pages in 1.. {
            ensure!(is_wanted(), "the index was dropped");
            let Some(last) = builder.page(from).await? else { break };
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
    how: Reading,
    entries: Entries<'a>,
    pending: Mutation,
    pace: Pace<'a>,
}

impl Builder<'_> {
    /// Indexes the next partitions, and gives the key of the last unless it ends the table.
    async fn page(&mut self, from: PartitionKey) -> Result<Option<PartitionKey>> {
        let table = self.entries.table.id;
        let page =
            self.store.scan(Scan { table, from, last_token: Token::MAX, slice: Slice::default() }, self.how).await?;
        let last = page.partitions.last().filter(|_| !page.done).map(|(key, _)| key.clone());
        for (key, mut piece) in page.partitions {
            loop {
                for row in piece.partition.view().rows(Span::ALL) {
                    let sources = self.entries.sources(key.bytes(), &row)?;
                    for (index, partition, edits) in edits_for(&self.entries, &sources, key.as_ref(), &row) {
                        self.pending.add(table, key.bytes(), &PartitionBuilder::new());
                        self.pending.add(index, &partition, &edits);
                        if self.pending.encoded().len() >= WRITE_BYTES {
                            self.flush().await?;
                        }
                    }
                }
                self.pace.after(piece.partition.size()).await?;
                let Some(range) = piece.rest else { break };
                let slice = Slice { range, ..Slice::default() };
                piece = self.store.read(Read { table, key: key.clone(), slice, bypass_cache: true }, self.how).await?;
            }
        }
        Ok(last)
    }

    async fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            Ok(())
        } else {
            self.store.write(std::mem::take(&mut self.pending), Writing::ENTRIES, None).await
        }
    }
}
