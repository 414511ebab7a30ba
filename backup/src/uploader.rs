//! Each node's part of the work: it sends its own log and its own files to the store, when the coordinator asks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use terrace_storage::store::{
    Archivable, Cursor, LogAction, LogEvent, LogReader, Shard, ShardExport, read_error, write_error,
};
use terrace_storage::{Database, Export, ExportSource, ExportedFile, TableId};
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::bucket::{Bucket, blocking, on_io_threads};
use crate::files::RateLimit;
use crate::layout::{FileName, MARKER, PartName, nonce};
use crate::message::{ArchivedStreams, UploadedShard};
use crate::metrics::METRICS;
use crate::records::{self, PartInfo, Piece};
use crate::{Result, refuse};

/// A part ends once it has this many bytes of writes.
const PART_SIZE: usize = 4 << 20;
const UPLOADS_AT_ONCE: usize = 3;
/// How many files of a shard are looked for in the store at once.
const LOOKUPS_AT_ONCE: usize = 8;

pub struct Uploader {
    bucket: Bucket,
    source: Arc<dyn Archivable>,
    database: Database,
    pub rate: Arc<RateLimit>,
    uploads: Semaphore,
    /// A lock for each file that is being worked on, since shards may share one.
    files: Mutex<BTreeMap<FileName, Weak<tokio::sync::Mutex<()>>>>,
    /// The marker that the store was last seen to have.
    marker: AtomicU64,
}

impl Uploader {
    pub fn new(bucket: Bucket, source: Arc<dyn Archivable>, database: Database, rate: u64) -> Self {
        let (rate, uploads) = (RateLimit::new(rate).into(), Semaphore::new(UPLOADS_AT_ONCE));
        Self { bucket, source, database, rate, uploads, files: Mutex::default(), marker: 0.into() }
    }

    async fn check_marker(&self, marker: u64) -> Result<()> {
        if self.marker.load(Relaxed) != marker && self.bucket.get_if_present(MARKER).await? != Some(marker) {
            refuse!(
                "a node does not find at {} what the others have put there; all need the same store",
                self.bucket.url()
            );
        }
        self.marker.store(marker, Relaxed);
        Ok(())
    }

    /// While one part is uploaded, the next is read.
    pub async fn archive(&self, marker: u64, round: u64, from: Cursor) -> Result<ArchivedStreams> {
        self.check_marker(marker).await?;
        let reader = self.source.read_logs(from).await?;
        let mut state = PartReader { reader, round, archived: ArchivedStreams::default(), is_at_end: false };
        let mut part: Option<(String, Vec<u8>)> = None;
        while !state.is_at_end || part.is_some() {
            let upload = async {
                let Some((path, bytes)) = part.take() else { return Ok(()) };
                let size = bytes.len() as u64;
                self.bucket.put_bytes(&path, bytes).await.map(|()| METRICS.uploaded_log.increment(size))
            };
            ((state, part), ()) =
                tokio::try_join!(blocking(move || state.next_part().map(|part| (state, part))), upload)?;
        }
        Ok(ArchivedStreams { end: state.reader.end(), has_gap: state.reader.has_gap(), ..state.archived })
    }

    pub async fn upload(&self, marker: u64, shard: Shard) -> Result<UploadedShard> {
        self.check_marker(marker).await?;
        let ShardExport { trees, batches } = self.source.export(&shard).await?;
        let (mut pieces, mut uploads, mut exports) = (Vec::new(), Vec::new(), Vec::new());
        for (tree, export) in trees.into_iter().filter(|(_, export)| !export.files().is_empty()) {
            let (export, table) = (Arc::new(export), tree.without_namespace());
            let files: Vec<_> = export.files().into_iter().map(|file| (file.number, self.name_of(file))).collect();
            uploads.extend(files.iter().map(|&file| self.upload_file(tree, export.clone(), file)));
            pieces.push(Piece {
                table,
                tokens: shard.tokens.clone(),
                listing: export.listing().map_err(read_error)?.into(),
                files,
            });
            exports.push(export);
        }
        let sum =
            stream::iter(uploads).buffer_unordered(LOOKUPS_AT_ONCE).try_fold(0, |sum, it| async move { Ok(sum + it) });
        let uploaded_bytes = sum.await;
        // Dropping an export may remove files.
        tokio::task::spawn_blocking(move || drop(exports));
        Ok(UploadedShard { pieces, batches, uploaded_bytes: uploaded_bytes? })
    }

    /// A file of the first release has no identity, but its number names it well enough on one node.
    fn name_of(&self, ExportedFile { number, size, identity, .. }: ExportedFile) -> FileName {
        let local = || xxh3_64_with_seed(&number.to_le_bytes(), self.database.id());
        FileName { key: identity.unwrap_or_else(local), size }
    }

    /// Returns the bytes that it has sent.
    async fn upload_file(&self, tree: TableId, export: Arc<Export>, (number, name): (u64, FileName)) -> Result<u64> {
        let _file = self.lock_of(name).lock_owned().await;
        if self.bucket.has_file(name).await? {
            return Ok(0);
        }
        let (_permit, database, checked) = (self.uploads.acquire().await, self.database.clone(), export.clone());
        let check = move || {
            let outcome = checked.check(number).inspect_err(|error| _ = database.note_read_failure(tree, error));
            outcome.map_err(read_error)
        };
        on_io_threads(blocking(check)).await?;
        // An export keeps the files that compaction has replaced, so a slow store must not hold it while the disk fills up.
        let database = self.database.clone();
        let had_room = database.check_free_space().is_ok();
        let read = move |buffer: &mut [u8], offset| {
            had_room.then(|| database.check_free_space().map_err(write_error)).transpose()?;
            export.read_at(number, buffer, offset).map_err(read_error)
        };
        self.bucket.upload(name, Arc::new(read), self.rate.clone()).await.map(|()| name.size)
    }

    fn lock_of(&self, file: FileName) -> Arc<tokio::sync::Mutex<()>> {
        let mut files = self.files.lock();
        files.retain(|_, lock| lock.strong_count() > 0);
        let lock = files.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        files.insert(file, Arc::downgrade(&lock));
        lock
    }
}

/// Cuts what a reader gives into parts.
struct PartReader {
    reader: Box<dyn LogReader>,
    round: u64,
    archived: ArchivedStreams,
    is_at_end: bool,
}

impl PartReader {
    /// The path and the bytes of the next part, if there is one. Blocks.
    fn next_part(&mut self) -> Result<Option<(String, Vec<u8>)>> {
        let (mut events, mut tables, mut size, mut has_batches) = (Vec::<LogEvent>::new(), BTreeSet::new(), 0, false);
        while size < PART_SIZE && !self.is_at_end {
            let next = self.reader.next_events().map_err(read_error)?;
            self.is_at_end = next.is_none();
            for event in next.unwrap_or_default() {
                match &event.action {
                    LogAction::Write(mutation) | LogAction::BatchBegun(_, mutation) => {
                        tables.extend(mutation.tables());
                        size += mutation.encoded().len();
                    }
                    LogAction::BatchEnded(_) => {}
                    _ => {
                        self.archived.events.push(event);
                        continue;
                    }
                }
                has_batches |= !matches!(event.action, LogAction::Write(_));
                size += size_of::<LogEvent>();
                events.push(event);
            }
        }
        Ok((!events.is_empty()).then(|| {
            let name = PartName { round: self.round, nonce: nonce() };
            let bytes = records::seal(&name.path(), &events);
            self.archived.parts.push(PartInfo { name, size: bytes.len() as u64, tables, has_batches });
            (name.path(), bytes)
        }))
    }
}
