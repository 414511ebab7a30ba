//! Puts the records of all replicas in the commit log, many to a frame, in the order in which they were submitted.
//!
//! One blocking call writes, and another syncs beside it; each goes on until it has nothing left. The queue has no bound
//! of its own: a leader limits its proposals, and a follower is sent more only when it has answered. A full disk holds the
//! queue up; any other failure ends the node.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{Database, Error, LogOffset, Record};
use tokio::sync::{Notify, oneshot};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::Blocking;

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
    shared: Arc<Shared>,
    starter: AbortHandle,
}

struct Shared {
    blocking: Blocking,
    state: Mutex<State>,
    has_jobs: Notify,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    unsynced: Vec<Done>,
    /// When the write and the sync that are under way were asked for.
    writing_since: Option<Instant>,
    syncing_since: Option<Instant>,
    failure: Option<Error>,
}

impl Drop for LogWriter {
    fn drop(&mut self) {
        self.starter.abort();
    }
}

impl LogWriter {
    pub fn start(blocking: Blocking) -> Self {
        let shared = Arc::new(Shared { blocking, state: Mutex::default(), has_jobs: Notify::new() });
        let start_writes = |shared: Arc<Shared>| async move {
            loop {
                shared.has_jobs.notified().await;
                // The other replicas that are ready to run get their records in first.
                tokio::task::yield_now().await;
                let writer = shared.clone();
                shared.blocking.spawn(move |database| writer.write_all(database));
            }
        };
        Self { starter: tokio::spawn(start_writes(shared.clone())).abort_handle(), shared }
    }

    /// Queues records, which survive a crash together or not at all. `on_written` is told where they went, in the order
    /// of the log, and `done` is called once they are durable. After a failure, neither is called.
    pub fn submit(&self, records: Vec<Record>, on_written: Option<OnWritten>, durability: Durability, done: Done) {
        let mut state = self.shared.state.lock();
        if state.failure.is_none() {
            state.jobs.push_back(Job { records, on_written, needs_sync: durability == Durability::Synced, done });
            if state.writing_since.is_none() {
                state.writing_since = Some(Instant::now());
                self.shared.has_jobs.notify_one();
            }
        }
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
        self.shared.state.lock().failure.clone()
    }

    /// For how long the present write or sync has been under way.
    pub fn delay(&self) -> Duration {
        let state = self.shared.state.lock();
        [state.writing_since, state.syncing_since].into_iter().flatten().min().map_or(Duration::ZERO, |it| it.elapsed())
    }
}

impl Shared {
    fn write_all(self: Arc<Self>, database: &Database) {
        loop {
            let mut jobs = self.take_frame();
            let counts: Vec<_> = jobs.iter().map(|job| job.records.len()).collect();
            let mut records: Vec<_> = jobs.iter_mut().flat_map(|job| std::mem::take(&mut job.records)).collect();
            let offset = match if records.is_empty() { Ok(LogOffset::default()) } else { database.record(&records) } {
                Ok(offset) => offset,
                Err(Error::Full(_)) => {
                    jobs.iter_mut().zip(counts).for_each(|(job, count)| job.records.extend(records.drain(..count)));
                    return self.retry_later(jobs);
                }
                Err(error) => return self.fail(error),
            };
            let mut unsynced = Vec::new();
            for job in jobs {
                job.on_written.into_iter().for_each(|on_written| on_written(offset));
                if job.needs_sync { unsynced.push(job.done) } else { (job.done)() }
            }

            let (mut state, now) = (self.state.lock(), Instant::now());
            let (starts_sync, is_done) = (!unsynced.is_empty() && state.syncing_since.is_none(), state.jobs.is_empty());
            if state.failure.is_some() {
                return;
            }
            state.unsynced.append(&mut unsynced);
            state.syncing_since = state.syncing_since.or(starts_sync.then_some(now));
            state.writing_since = (!is_done).then_some(now);
            drop(state);
            if starts_sync && is_done && database.has_threads() {
                return self.sync_all(database);
            } else if starts_sync {
                let syncer = self.clone();
                self.blocking.spawn(move |database| syncer.sync_all(database));
            }
            if is_done {
                return;
            }
        }
    }

    fn take_frame(&self) -> Vec<Job> {
        let size = |record: &Record| if let Record::Note(external) = record { external.bytes.len() } else { 0 };
        let (mut state, mut frame, mut bytes) = (self.state.lock(), Vec::new(), 0);
        while let Some(job) = state.jobs.pop_front_if(|_| bytes < FRAME_BYTES) {
            bytes += job.records.iter().map(size).sum::<usize>();
            frame.push(job);
        }
        frame
    }

    fn retry_later(self: Arc<Self>, jobs: Vec<Job>) {
        let mut state = self.state.lock();
        jobs.into_iter().rev().for_each(|job| state.jobs.push_front(job));
        drop(state);
        tokio::spawn(async move {
            sleep(FULL_DISK_POLL).await;
            self.has_jobs.notify_one();
        });
    }

    fn sync_all(&self, database: &Database) {
        loop {
            let mut state = self.state.lock();
            let covered = std::mem::take(&mut state.unsynced);
            state.syncing_since = (!covered.is_empty()).then(Instant::now);
            drop(state);
            if covered.is_empty() {
                return;
            } else if let Err(error) = database.sync() {
                return self.fail(error);
            }
            covered.into_iter().for_each(|done| done());
        }
    }

    /// The jobs are dropped outside the lock, since their authors may submit others.
    fn fail(&self, error: Error) {
        let mut state = self.state.lock();
        state.failure.get_or_insert(error);
        let abandoned = (std::mem::take(&mut state.jobs), std::mem::take(&mut state.unsynced));
        drop((state, abandoned));
    }
}
