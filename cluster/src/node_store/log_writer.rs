//! Puts the records of all replicas in the commit log, many to a frame, in the order in which they were submitted.
//!
//! A task writes, and a thread syncs beside it. The queue has no bound of its own: a leader limits its proposals, and a
//! follower is sent more only when it has answered. A full disk holds the queue up; any other failure ends the node.

use std::sync::{Arc, mpsc as std_mpsc};
use std::time::Duration;

use terrace_storage::{Database, Error, LogOffset, Record};
use tokio::sync::{mpsc, oneshot, watch};

/// No more records join a frame that has this many bytes.
const FRAME_BYTES: usize = 128 << 10;
const FULL_DISK_POLL: Duration = Duration::from_millis(200);

/// How durable a record must be before its author goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// The record is in the commit log, and reads see it.
    Applied,
    /// The record has been synced. Raft needs that of entries and votes, whatever `commitlog.sync` says.
    Synced,
}

/// The log writer takes no more records.
#[derive(Debug, thiserror::Error)]
#[error("the commit log has stopped")]
pub struct Stopped;

impl From<Stopped> for std::io::Error {
    fn from(stopped: Stopped) -> Self {
        Self::other(stopped)
    }
}

impl From<Stopped> for crate::Error {
    fn from(stopped: Stopped) -> Self {
        Self::Failed(stopped.to_string())
    }
}

type OnWritten = Box<dyn FnOnce(LogOffset) + Send>;
type Done = Box<dyn FnOnce() + Send>;

struct Job {
    records: Vec<Record>,
    on_written: Option<OnWritten>,
    needs_sync: bool,
    done: Done,
}

pub struct LogWriter {
    jobs: mpsc::UnboundedSender<Job>,
    failure: watch::Receiver<Option<Error>>,
}

impl LogWriter {
    /// Starts the task and the thread, which end when the writer is dropped.
    pub fn start(database: Database) -> std::io::Result<Self> {
        let ((jobs, queue), (to_sync, syncs)) = (mpsc::unbounded_channel(), std_mpsc::channel());
        let (fail, failure) = watch::channel(None);
        let (synced, sync_fail) = (database.clone(), fail.clone());
        std::thread::Builder::new().name("terrace-sync".into()).spawn(move || {
            run_syncer(&synced, &syncs).unwrap_or_else(|error| drop(sync_fail.send_replace(Some(error))));
        })?;
        tokio::spawn(async move {
            run_writer(&database, queue, &to_sync).await.unwrap_or_else(|error| drop(fail.send_replace(Some(error))));
        });
        Ok(Self { jobs, failure })
    }

    /// Queues records, which survive a crash together or not at all. `on_written` is told where they went, in the order
    /// of the log, and `done` is called once they are durable. After a failure, neither is called.
    pub fn submit(&self, records: Vec<Record>, on_written: Option<OnWritten>, durability: Durability, done: Done) {
        let needs_sync = durability == Durability::Synced;
        let _ = self.jobs.send(Job { records, on_written, needs_sync, done });
    }

    /// Queues records at once, and returns a future that ends when they are durable.
    pub fn write(
        &self,
        records: Vec<Record>,
        on_written: Option<OnWritten>,
        durability: Durability,
    ) -> impl Future<Output = Result<(), Stopped>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.submit(records, on_written, durability, Box::new(move || sender.send(()).unwrap_or(())));
        async { receiver.await.map_err(|_| Stopped) }
    }

    /// Why the writer has stopped, if it has.
    pub fn failure(&self) -> Option<Error> {
        self.failure.borrow().clone()
    }
}

async fn run_writer(
    database: &Database,
    mut queue: mpsc::UnboundedReceiver<Job>,
    to_sync: &std_mpsc::Sender<Vec<Done>>,
) -> Result<(), Error> {
    let size = |record: &Record| if let Record::Note(external) = record { external.bytes.len() } else { 0 };
    while let Some(first) = queue.recv().await {
        // The other replicas that are ready to run get their records in first.
        tokio::task::yield_now().await;
        let (mut jobs, mut records, mut bytes, mut next) = (Vec::new(), Vec::new(), 0, Some(first));
        while let Some(mut job) = next {
            bytes += job.records.iter().map(size).sum::<usize>();
            records.append(&mut job.records);
            jobs.push(job);
            next = (bytes < FRAME_BYTES).then(|| queue.try_recv().ok()).flatten();
        }
        let (offset, mut unsynced) = (append_frame(database, records).await?, Vec::new());
        for job in jobs {
            job.on_written.into_iter().for_each(|on_written| on_written(offset));
            if job.needs_sync { unsynced.push(job.done) } else { (job.done)() }
        }
        if !unsynced.is_empty() && to_sync.send(unsynced).is_err() {
            break;
        }
    }
    Ok(())
}

async fn append_frame(database: &Database, records: Vec<Record>) -> Result<LogOffset, Error> {
    if records.is_empty() {
        return Ok(LogOffset::default());
    }
    match database.try_record(&records) {
        None | Some(Err(Error::Full(_))) => {}
        Some(outcome) => return outcome,
    }
    let records = Arc::new(parking_lot::Mutex::new(records));
    loop {
        let (database, records) = (database.clone(), records.clone());
        match tokio::task::spawn_blocking(move || database.record(&records.lock())).await {
            Ok(Err(Error::Full(_))) => tokio::time::sleep(FULL_DISK_POLL).await,
            Ok(outcome) => return outcome,
            Err(error) => return Err(Error::Stopped(error.to_string().into())),
        }
    }
}

fn run_syncer(database: &Database, waiting: &std_mpsc::Receiver<Vec<Done>>) -> Result<(), Error> {
    while let Ok(mut covered) = waiting.recv() {
        covered.extend(waiting.try_iter().flatten());
        database.sync()?;
        covered.into_iter().for_each(|done| done());
    }
    Ok(())
}
