//! [`Archivable`] and [`BulkLoader`] on a node that is in no cluster. Its one stream is the commit log.

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use uuid::Uuid;

use super::{
    Archivable, BulkLoader, Cursor, Error, FilePiece, LoadSource, LogAction, LogEvent, LogReader, MessageHandler,
    Result, Shard, ShardExport, StoreFuture, Survey, copy_files, write_error,
};
use crate::{Change, Database, ExportListing, LoadFolder, LogOffset, LogPosition, Record, TableId, Timestamp, Token};

const STREAM: u64 = 0;
const NODE: u32 = 0;
/// A table is exported in ranges of about this size, since an export keeps its files on disk.
const SHARD_SIZE: u64 = 1 << 30;

/// A standalone database. To be archived, it must have been opened with [`Database::open_archived`].
pub struct StandaloneArchive {
    database: Database,
    archiving: OnceLock<(u64, MessageHandler)>,
    /// A frame at or before which a position of the log lies, so that a reader need not start with its segment.
    bookmark: Arc<Mutex<(LogPosition, LogOffset)>>,
}

impl StandaloneArchive {
    /// Removes the files of the loads that a crash has cut short. Blocks.
    pub fn new(database: Database) -> Self {
        database.loads().into_iter().for_each(|id| database.load_folder(id).remove());
        Self { database, archiving: OnceLock::new(), bookmark: Arc::default() }
    }

    async fn run<R: Send + 'static>(
        &self,
        call: impl FnOnce(&Database) -> crate::Result<R> + Send + 'static,
    ) -> Result<R> {
        let database = self.database.clone();
        let outcome = tokio::task::spawn_blocking(move || call(&database)).await;
        outcome.map_err(|error| Error::Server(error.to_string()))?.map_err(write_error)
    }
}

impl Archivable for StandaloneArchive {
    fn id(&self) -> Uuid {
        Uuid::from_u128(xxhash_rust::xxh3::xxh3_128(&self.database.id().to_le_bytes()))
    }

    fn own_node(&self) -> u32 {
        NODE
    }

    fn coordinator(&self) -> Option<u32> {
        Some(NODE)
    }

    fn tenure(&self) -> Option<u64> {
        Some(0)
    }

    fn start_archiving(&self, max_bytes: u64, handler: MessageHandler) {
        self.archiving.get_or_init(|| (max_bytes, handler));
    }

    fn call(&self, _: u32, message: Vec<u8>) -> StoreFuture<'_, Vec<u8>> {
        match self.archiving.get() {
            Some((_, handler)) => handler(message),
            None => Box::pin(async { Err(Error::Invalid("backup.url is not set".into())) }),
        }
    }

    fn survey<'a>(&'a self, archived: &'a Cursor, _: usize) -> StoreFuture<'a, Survey> {
        let (now, from) = (self.database.env().clock.now(), LogPosition(archived.get(&STREAM).copied().unwrap_or(1)));
        Box::pin(self.run(move |database| {
            let (end, _) = database.first_unflushed();
            database.keep_external_records_from(from.min(end));
            let reads = (end != from).then(|| (NODE, vec![STREAM])).into_iter().collect();
            Ok(Survey { reads, is_complete: true, ended: Vec::new(), nodes: vec![NODE], clocks: now..=now })
        }))
    }

    fn trim_log(&self) -> StoreFuture<'_, ()> {
        let max_bytes = self.archiving.get().map_or(0, |(max_bytes, _)| *max_bytes);
        Box::pin(self.run(move |database| {
            database.keep_external_records_from(database.log_horizon(max_bytes));
            Ok(())
        }))
    }

    fn read_logs(&self, from: Cursor) -> StoreFuture<'_, Box<dyn LogReader>> {
        let (from, bookmark) = (LogPosition(from.get(&STREAM).copied().unwrap_or(1)), self.bookmark.clone());
        Box::pin(self.run(move |database| {
            let (end, _) = database.first_unflushed();
            // A power cut must not take back what has been archived, or its positions would be used again.
            database.sync()?;
            let segment = database.log_segments().into_iter().rfind(|segment| segment.first <= from && from <= end);
            let (marked, frame) = *bookmark.lock();
            let offset = segment.map(|it| if marked <= from { frame.max(it.start()) } else { it.start() });
            let next = offset.map_or(end, |_| from);
            Ok(Box::new(CommitLogReader { database: database.clone(), bookmark, offset, next, end, time: 0 }) as _)
        }))
    }

    fn catch_up_schema(&self) -> StoreFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn shards(&self, tables: &[TableId], tokens: &RangeInclusive<Token>) -> Vec<Shard> {
        let width = u128::from(tokens.end().0.abs_diff(tokens.start().0)) + 1;
        let of_table = |&table: &TableId| {
            let count = ((u128::from(self.database.clipped_size(table) / SHARD_SIZE) * width) >> 64) + 1;
            let bound = move |number: u128| tokens.start().0.wrapping_add_unsigned((width * number / count) as u64);
            let tokens = (0..count).map(move |number| Token(bound(number))..=Token(bound(number + 1).wrapping_sub(1)));
            tokens.map(move |tokens| Shard { node: NODE, stream: STREAM, tables: vec![table], tokens })
        };
        tables.iter().flat_map(of_table).collect()
    }

    fn export<'a>(&'a self, shard: &'a Shard) -> StoreFuture<'a, ShardExport> {
        let Shard { tables, tokens, .. } = shard.clone();
        Box::pin(self.run(move |database| {
            Ok(ShardExport { trees: database.export_all(&tables, tokens, 0)?, batches: Vec::new() })
        }))
    }
}

impl BulkLoader for StandaloneArchive {
    fn load<'a>(
        &'a self,
        table: TableId,
        listing: &'a ExportListing,
        source: &'a dyn LoadSource,
    ) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let (folder, bytes) =
                (Arc::new(self.database.load_folder(Uuid::new_v4().as_u64_pair().0)), listing.to_bytes());
            let mut files = listing.files_within(&(Token::MIN..=Token::MAX));
            files.insert(LoadFolder::LISTING, bytes.len() as u64);
            let write = |piece: FilePiece| -> StoreFuture<'_, ()> {
                let folder = folder.clone();
                Box::pin(self.run(move |_| folder.append(piece.file, piece.offset, &piece.bytes, piece.is_last)))
            };
            let load = async {
                let (empty, full, sizes) = (folder.clone(), folder.clone(), files.clone());
                self.run(move |_| empty.missing(&sizes)).await?;
                copy_files(files, (&bytes, source), &write).await?;
                self.run(move |database| database.ingest_load(table, &full, Token::MIN..=Token::MAX).map(drop)).await
            };
            let _removal = RemoveOnDrop(folder.clone());
            load.await
        })
    }
}

struct RemoveOnDrop(Arc<LoadFolder>);

impl Drop for RemoveOnDrop {
    fn drop(&mut self) {
        let folder = self.0.clone();
        tokio::task::spawn_blocking(move || folder.remove());
    }
}

struct CommitLogReader {
    database: Database,
    bookmark: Arc<Mutex<(LogPosition, LogOffset)>>,
    /// The next frame. `None` if the log lacks what was asked for.
    offset: Option<LogOffset>,
    next: LogPosition,
    end: LogPosition,
    /// That of the last frame that had one.
    time: Timestamp,
}

impl LogReader for CommitLogReader {
    fn next_events(&mut self) -> crate::Result<Option<Vec<LogEvent>>> {
        let Some(offset) = self.offset.filter(|_| self.next < self.end) else { return Ok(None) };
        *self.bookmark.lock() = (self.next, offset);
        let (mut events, mut was_clustered) = (Vec::new(), false);
        let after = self.database.read_log_from(offset, &mut |position, bytes| {
            if position == self.next && position < self.end {
                (self.next, self.time) = (position.next(), Record::split_time(bytes).0.unwrap_or(self.time));
                was_clustered |= Record::external_bytes(bytes).is_some();
                let event = |action| LogEvent { stream: STREAM, index: position.0, time: self.time, action };
                events.extend(Record::decode(bytes).into_iter().flat_map(actions_of).map(event));
            }
        })?;
        let after = after.ok_or_else(|| crate::Error::Stopped("the commit log ends too soon".into()))?;
        // The writes of a time when the node was a cluster of one are not in this stream.
        self.offset = (!was_clustered).then_some(after);
        Ok(Some(events))
    }

    fn end(&self) -> Cursor {
        [(STREAM, self.end.0)].into()
    }

    fn has_gap(&self) -> bool {
        self.offset.is_none()
    }
}

fn actions_of(record: Record) -> Vec<LogAction> {
    match record {
        Record::Mutation(mutation) => vec![LogAction::Write(mutation.into())],
        Record::Command(command) if !command.0.is_empty() => {
            let truncation = |change: &Change| match change {
                Change::TruncateTable(table) => Some(LogAction::Truncate(vec![*table], Token::MIN..=Token::MAX)),
                _ => None,
            };
            let mut actions: Vec<_> = command.0.iter().filter_map(truncation).collect();
            actions.push(LogAction::Command(command.into()));
            actions
        }
        _ => Vec::new(),
    }
}
