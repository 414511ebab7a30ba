//! The flushes and compactions that are running, how far each has come, and the latest compactions that have finished.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::model::{Timestamp, Token};

const MAX_HISTORY: usize = 1_000;

/// A flush or a compaction that is running.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    /// `flush` or `compaction`.
    pub kind: &'static str,
    /// The name of the task's table.
    pub table: String,
    /// The size of what it reads.
    pub bytes: u64,
    /// The share of all tokens that the task has passed. Partitions are spread evenly over them.
    pub done: f64,
    /// For how long the task has run.
    pub elapsed: Duration,
}

/// A [`Task`], and what else is known of it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TaskStatus {
    /// The task.
    pub task: Task,
    /// No other task since the start has this number.
    pub number: u64,
    /// How many SSTables it has yet to read.
    pub sstables: usize,
}

/// A compaction that has finished. If it was resumed after a restart, the figures are of the part since then.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FinishedCompaction {
    /// The name of its table.
    pub table: String,
    /// When it finished.
    pub at: Timestamp,
    /// For how many milliseconds it ran.
    pub millis: u64,
    /// The size of the SSTables that it read.
    pub bytes_in: u64,
    /// The size of those that it wrote.
    pub bytes_out: u64,
}

#[derive(Default)]
pub(crate) struct Tasks {
    running: Mutex<Vec<Arc<Entry>>>,
    begun: AtomicU64,
    /// How many of each kind have ended.
    ended: Mutex<BTreeMap<&'static str, u64>>,
    history: Mutex<VecDeque<FinishedCompaction>>,
    /// How often compactions have been told to stop.
    pub stops: AtomicU64,
}

struct Entry {
    status: TaskStatus,
    started: Instant,
    reached: AtomicI64,
}

/// Lists a task until it is dropped.
pub(crate) struct TaskGuard<'a>(&'a Tasks, Arc<Entry>);

impl Tasks {
    /// The task reads so many bytes, in so many SSTables.
    pub fn begin(
        &self,
        kind: &'static str,
        table: &str,
        (bytes, sstables): (u64, usize),
        started: Instant,
    ) -> TaskGuard<'_> {
        let task = Task { kind, table: table.to_owned(), bytes, done: 0.0, elapsed: Duration::ZERO };
        let status = TaskStatus { task, number: self.begun.fetch_add(1, Relaxed), sstables };
        let entry = Arc::new(Entry { status, started, reached: Token::MIN.0.into() });
        self.running.lock().push(entry.clone());
        TaskGuard(self, entry)
    }

    pub fn list(&self) -> Vec<TaskStatus> {
        let now = |entry: &Arc<Entry>| {
            let mut status = entry.status.clone();
            status.task.done = entry.reached.load(Relaxed).abs_diff(Token::MIN.0) as f64 / u64::MAX as f64;
            status.task.elapsed = entry.started.elapsed();
            status
        };
        self.running.lock().iter().map(now).collect()
    }

    /// How many tasks of a kind are running, and how many have ended.
    pub fn counts(&self, kind: &str) -> (usize, u64) {
        let running = self.running.lock().iter().filter(|entry| entry.status.task.kind == kind).count();
        (running, self.ended.lock().get(kind).copied().unwrap_or(0))
    }

    /// The oldest first.
    pub fn history(&self) -> Vec<FinishedCompaction> {
        self.history.lock().iter().cloned().collect()
    }

    pub fn add_to_history(&self, compaction: FinishedCompaction) {
        let mut history = self.history.lock();
        let place = history.partition_point(|other| other.at <= compaction.at);
        history.insert(place, compaction);
        if history.len() > MAX_HISTORY {
            history.pop_front();
        }
    }
}

impl TaskGuard<'_> {
    #[inline]
    pub fn set_progress(&self, token: Token) {
        self.1.reached.store(token.0, Relaxed);
    }
}

impl Drop for TaskGuard<'_> {
    fn drop(&mut self) {
        self.0.running.lock().retain(|entry| !Arc::ptr_eq(entry, &self.1));
        *self.0.ended.lock().entry(self.1.status.task.kind).or_default() += 1;
    }
}
