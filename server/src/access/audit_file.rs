//! Writes the audit log, as one JSON object a line.
//!
//! One thread appends and syncs all that has been queued. `audit.log` is renamed when it has an eighth of `audit.max_size`,
//! and the oldest files are removed. Entries that cannot be written are counted as lost, and the server goes on.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::Timestamp;
use metrics::{Counter, counter, describe_counter};
use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use terrace_cql::audit::{Entry, Filter, Sink};
use tokio::sync::watch;

const NAME: &str = "audit.log";
const FILES: u64 = 8;
/// With this many bytes queued, statements wait. With the second, entries are lost.
const QUEUE_SIZE: (usize, usize) = (4 << 20, 64 << 20);

/// The settings under `audit`.
pub struct AuditSettings {
    /// Present if the log is on.
    pub filter: Option<Filter>,
    pub dir: PathBuf,
    pub max_size: u64,
}

pub struct AuditFile {
    dir: PathBuf,
    /// The address of this node.
    host: String,
    queue: Mutex<Queue>,
    arrival: Condvar,
    /// How many of the entries have been synced or lost.
    settled: watch::Sender<u64>,
    written: Counter,
    lost: Counter,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    /// How many entries have ever been queued.
    count: u64,
    max_size: u64,
    has_thread: bool,
    /// Why the last write failed, if it did.
    problem: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    timestamp: String,
    host: &'a str,
    #[serde(flatten)]
    entry: &'a Entry<'a>,
}

impl AuditFile {
    /// Touches no file until the log is on.
    pub fn new(dir: PathBuf, host: String) -> Arc<Self> {
        const TOTAL: &str = "terrace_audit_entries_total";
        describe_counter!(TOTAL, "Entries of the audit log, by whether they were written or lost.");
        let [written, lost] = ["written", "lost"].map(|result| counter!(TOTAL, "result" => result));
        let (queue, arrival, settled) = Default::default();
        Arc::new(Self { dir, host, queue, arrival, settled, written, lost })
    }

    /// What to give the engine for these settings. It fails if the log is on and cannot be written. Blocks.
    pub fn open(self: &Arc<Self>, settings: &AuditSettings) -> Result<Option<(Arc<dyn Sink>, Filter)>> {
        let Some(filter) = settings.filter.clone() else { return Ok(None) };
        fs::create_dir_all(&self.dir)
            .and_then(|()| open_for_append(&self.dir.join(NAME)))
            .with_context(|| format!("cannot write the audit log in {}", self.dir.display()))?;
        let mut queue = self.queue.lock();
        if !queue.has_thread {
            let this = self.clone();
            std::thread::Builder::new().name("audit".into()).spawn(move || this.write_queued())?;
        }
        (queue.max_size, queue.has_thread) = (settings.max_size, true);
        Ok(Some((self.clone(), filter)))
    }

    /// Why entries are being lost, if they are.
    pub fn problem(&self) -> Option<String> {
        self.queue.lock().problem.clone()
    }

    fn write_queued(&self) {
        let mut queue = self.queue.lock();
        loop {
            self.arrival.wait_while(&mut queue, |queue| queue.lines.is_empty());
            let (lines, count, max_size) = (std::mem::take(&mut queue.lines), queue.count, queue.max_size);
            let outcome = parking_lot::MutexGuard::unlocked(&mut queue, || self.write(&lines, max_size));
            let counter = if outcome.is_ok() { &self.written } else { &self.lost };
            let problem = outcome.err().map(|error| error.to_string());
            if let Some(problem) = problem.as_ref().filter(|_| queue.problem.is_none()) {
                tracing::error!("entries of the audit log are being lost: {problem}");
            }
            queue.problem = problem;
            counter.increment(count - *self.settled.borrow());
            self.settled.send_replace(count);
        }
    }

    /// The file is opened each time, so that an operator may move it away.
    fn write(&self, lines: &[u8], max_size: u64) -> io::Result<()> {
        let path = self.dir.join(NAME);
        let mut file = open_for_append(&path)?;
        let (size, mut last) = (file.metadata()?.len(), [b'\n']);
        // A crash or a full disk may have cut the last line short.
        if size > 0 && file.read_exact_at(&mut last, size - 1).is_ok() && last != [b'\n'] {
            file.write_all(b"\n")?;
        }
        file.write_all(lines)?;
        file.sync_data()?;
        let is_full = size + lines.len() as u64 >= max_size / FILES;
        if is_full {
            fs::rename(&path, self.dir.join(format!("audit-{}.log", Timestamp::now().strftime("%Y%m%dT%H%M%S%.6fZ"))))?;
            self.remove_oldest(max_size - max_size / FILES)?;
        }
        if is_full || size == 0 { File::open(&self.dir)?.sync_all() } else { Ok(()) }
    }

    /// Keeps the newest file whatever its size.
    fn remove_oldest(&self, max_size: u64) -> io::Result<()> {
        let is_ours = |name: &str| name.starts_with("audit-") && name.ends_with("Z.log");
        let mut files: Vec<_> =
            fs::read_dir(&self.dir)?.flatten().filter(|it| it.file_name().to_str().is_some_and(is_ours)).collect();
        files.sort_by_key(|file| std::cmp::Reverse(file.file_name()));
        let mut size = 0;
        for (age, file) in files.into_iter().enumerate() {
            size += file.metadata()?.len();
            if age > 0 && size > max_size {
                fs::remove_file(file.path())?;
            }
        }
        Ok(())
    }
}

impl Sink for AuditFile {
    fn append(&self, entry: &Entry<'_>) {
        let line = serde_json::to_vec(&Line { timestamp: format!("{:.3}", Timestamp::now()), host: &self.host, entry });
        let mut queue = self.queue.lock();
        let Some(line) = line.ok().filter(|_| queue.lines.len() < QUEUE_SIZE.1) else { return self.lost.increment(1) };
        queue.lines.extend(line);
        queue.lines.push(b'\n');
        queue.count += 1;
        self.arrival.notify_one();
    }

    fn wait(&self, is_durable: bool) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        let queue = self.queue.lock();
        let needed = if is_durable || queue.lines.len() > QUEUE_SIZE.0 { queue.count } else { 0 };
        Box::pin(async move {
            if needed > 0 {
                // Waiting fails only if there is no sender, and this holds one.
                let _ = self.settled.subscribe().wait_for(|&settled| settled >= needed).await;
            }
        })
    }
}

fn open_for_append(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).read(true).append(true).mode(0o600).open(path)
}
