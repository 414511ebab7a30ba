//! Moves SSTables to and from a store, in bounded memory. An object is the file, and then its xxh3.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{StreamExt, TryStreamExt};
use object_store::{GetOptions, GetRange, MultipartUpload, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use xxhash_rust::xxh3::Xxh3;

use crate::bucket::{Bucket, blocking, on_io_threads};
use crate::layout::FileName;
use crate::metrics::METRICS;
use crate::{Error, Result};

const TRAILER: u64 = 8;
/// A larger object is uploaded in parts of this size, of which so many are on their way.
const PART_SIZE: u64 = 8 << 20;
const PARTS_AT_ONCE: usize = 2;
/// A file is read, and is handed on, in pieces of this size.
pub const PIECE_SIZE: u64 = 1 << 20;
/// A download is resumed so many times in a row, so far apart, before it fails.
const RESUMPTIONS: (usize, Duration) = (5, Duration::from_millis(500));

/// Fills a buffer from an offset of a file. Blocks.
pub type ReadAt = Arc<dyn Fn(&mut [u8], u64) -> Result<()> + Send + Sync>;

impl FileName {
    pub fn object_size(&self) -> u64 {
        self.size.saturating_add(TRAILER)
    }
}

/// Spaces out the uploads of a node.
pub struct RateLimit {
    /// Zero for no limit.
    pub bytes_per_second: AtomicU64,
    /// When the bytes that have been let through so far are paid for.
    paid_at: Mutex<Instant>,
}

impl RateLimit {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.into(), paid_at: Instant::now().into() }
    }

    async fn wait(&self, bytes: u64) {
        let rate @ 1.. = self.bytes_per_second.load(Relaxed) else { return };
        let end = {
            let mut paid_at = self.paid_at.lock();
            *paid_at = Instant::now().max(*paid_at) + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *paid_at
        };
        sleep_until(end).await;
    }
}

/// Gives the bytes of an object, in order.
struct ObjectReader {
    file: FileName,
    read: ReadAt,
    rate: Arc<RateLimit>,
    hasher: Arc<Mutex<Xxh3>>,
    offset: u64,
}

impl ObjectReader {
    async fn next_part(&mut self) -> Result<Vec<u8>> {
        let (size, end) = (self.file.size, self.file.object_size().min(self.offset + PART_SIZE));
        let mut part = Vec::with_capacity((end - self.offset) as usize);
        while self.offset < end.min(size) {
            let (offset, length) = (self.offset, PIECE_SIZE.min(end.min(size) - self.offset));
            let (read, hasher) = (self.read.clone(), self.hasher.clone());
            self.rate.wait(length).await;
            part = blocking(move || {
                let start = part.len();
                part.resize(start + length as usize, 0);
                read(&mut part[start..], offset)?;
                hasher.lock().update(&part[start..]);
                Ok(part)
            })
            .await?;
            self.offset += length;
        }
        if self.offset < end {
            let trailer = self.hasher.lock().digest().to_le_bytes();
            part.extend(&trailer[(self.offset - size) as usize..(end - size) as usize]);
        }
        self.offset = end;
        Ok(part)
    }
}

impl Bucket {
    pub async fn has_file(&self, file: FileName) -> Result<bool> {
        let (this, path) = (self.clone(), file.path());
        on_io_threads(async move {
            let meta = this.lookup(&path, this.store.head(&this.location_of(&path))).await?;
            Ok(meta.is_some_and(|meta| meta.size == file.object_size()))
        })
        .await
    }

    /// The object appears whole or not at all.
    pub async fn upload(&self, file: FileName, read: ReadAt, rate: Arc<RateLimit>) -> Result<()> {
        let (this, path, hasher) = (self.clone(), file.path(), Arc::new(Xxh3::with_seed(file.key).into()));
        let mut reader = ObjectReader { file, read, rate, hasher, offset: 0 };
        on_io_threads(async move {
            if file.object_size() <= PART_SIZE {
                let bytes = reader.next_part().await?;
                this.request(&path, this.store.put(&this.location_of(&path), bytes.into())).await?;
            } else {
                let mut upload = this.request(&path, this.store.put_multipart(&this.location_of(&path))).await?;
                if let Err(error) = this.upload_parts(&path, &mut *upload, reader).await {
                    let _ = this.request(&path, upload.abort()).await;
                    return Err(error);
                }
            }
            METRICS.uploaded_files.increment(file.object_size());
            Ok(())
        })
        .await
    }

    async fn upload_parts(&self, path: &str, upload: &mut dyn MultipartUpload, mut reader: ObjectReader) -> Result<()> {
        let mut parts = FuturesUnordered::new();
        while reader.offset < reader.file.object_size() {
            let mut read = std::pin::pin!(reader.next_part());
            let bytes = loop {
                tokio::select! {
                    bytes = &mut read, if parts.len() < PARTS_AT_ONCE => break bytes?,
                    Some(sent) = parts.next() => sent?,
                }
            };
            parts.push(self.request(path, upload.put_part(bytes.into())));
        }
        parts.try_collect::<()>().await?;
        self.request(path, upload.complete()).await.map(drop)
    }

    /// The pieces of a file. The last is given only once the checksum has been found right.
    pub fn download(&self, file: FileName) -> BoxStream<'static, Result<Vec<u8>>> {
        let (this, (sender, mut pieces)) = (self.clone(), mpsc::channel(2));
        let work = stream::once(on_io_threads(async move { this.download_into(file, &sender).await }));
        let failure = work.filter_map(|outcome| async { outcome.err().map(Err) });
        stream::select(stream::poll_fn(move |cx| pieces.poll_recv(cx)).map(Ok), failure).boxed()
    }

    async fn download_into(&self, file: FileName, sender: &mpsc::Sender<Vec<u8>>) -> Result<()> {
        let mut download = Download { file, hasher: Xxh3::with_seed(file.key), pending: Vec::new(), sent: 0 };
        let mut failures = 0;
        loop {
            let before = download.received();
            match self.resume(&mut download, sender).await {
                Ok(()) => break,
                Err(Error::Overloaded(_)) if failures < RESUMPTIONS.0 => sleep(RESUMPTIONS.1).await,
                Err(error) => return Err(error),
            }
            failures = if download.received() > before { 0 } else { failures + 1 };
        }
        let Download { mut hasher, mut pending, sent, .. } = download;
        let trailer = pending.split_off((file.size - sent) as usize);
        hasher.update(&pending);
        if trailer != hasher.digest().to_le_bytes() {
            return Err(self.damage(&file.path(), "is damaged: it fails its checksum"));
        }
        // The receiver may have given up.
        let _ = sender.send(pending).await;
        Ok(())
    }

    async fn resume(&self, download: &mut Download, sender: &mpsc::Sender<Vec<u8>>) -> Result<()> {
        let (file, path) = (download.file, download.file.path());
        let range = Some(download.received()).filter(|&offset| offset > 0).map(GetRange::Offset);
        let location = self.location_of(&path);
        let found = self.lookup(&path, self.store.get_opts(&location, GetOptions::new().with_range(range))).await?;
        let found = found.ok_or_else(|| self.damage(&path, "is missing"))?;
        if found.meta.size != file.object_size() {
            return Err(self.damage(&path, "is damaged: it has the wrong size"));
        }
        let mut body = body_of(found);
        while download.received() < file.object_size() {
            let cut = || Error::Overloaded(format!("the store has sent only part of {}/{path}", self.url()));
            let bytes = self.request(&path, body.try_next()).await?.ok_or_else(cut)?;
            METRICS.downloaded.increment(bytes.len() as u64);
            download.pending.extend_from_slice(&bytes);
            if download.pending.len() as u64 >= PIECE_SIZE && download.received() < file.size {
                let piece = std::mem::replace(&mut download.pending, Vec::with_capacity(2 * PIECE_SIZE as usize));
                download.hasher.update(&piece);
                download.sent += piece.len() as u64;
                sender.send(piece).await.map_err(|_| Error::Outdated)?;
            }
        }
        Ok(())
    }
}

/// A file's own stream would take a thread hop for each 8 KiB.
fn body_of(found: object_store::GetResult) -> BoxStream<'static, object_store::Result<bytes::Bytes>> {
    use std::os::unix::fs::FileExt;
    let object_store::GetResultPayload::File(file, _) = found.payload else { return found.into_stream() };
    let (file, end) = (Arc::new(file), found.range.end);
    let read = move |offset: u64| {
        let (file, mut bytes) = (file.clone(), vec![0; PIECE_SIZE.min(end - offset) as usize]);
        async move {
            let read =
                tokio::task::spawn_blocking(move || file.read_exact_at(&mut bytes, offset).map(|()| bytes.into()));
            read.await?.map_err(|error| object_store::Error::Generic { store: "file", source: error.into() })
        }
    };
    stream::iter(found.range.step_by(PIECE_SIZE as usize)).then(read).boxed()
}

struct Download {
    file: FileName,
    /// Has seen what has been sent.
    hasher: Xxh3,
    pending: Vec<u8>,
    sent: u64,
}

impl Download {
    fn received(&self) -> u64 {
        self.sent + self.pending.len() as u64
    }
}
