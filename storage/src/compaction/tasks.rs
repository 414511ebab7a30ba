//! The flushes and compactions that are running, and how far each has come.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::Token;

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

#[derive(Default)]
pub(crate) struct Tasks(Mutex<Vec<Arc<Entry>>>);

struct Entry {
    task: Task,
    started: Instant,
    reached: AtomicI64,
}

/// Lists a task until it is dropped.
pub(crate) struct TaskGuard<'a>(&'a Tasks, Arc<Entry>);

impl Tasks {
    pub fn begin(&self, kind: &'static str, table: &str, bytes: u64, started: Instant) -> TaskGuard<'_> {
        let task = Task { kind, table: table.to_owned(), bytes, done: 0.0, elapsed: Duration::ZERO };
        let entry = Arc::new(Entry { task, started, reached: Token::MIN.0.into() });
        self.0.lock().push(entry.clone());
        TaskGuard(self, entry)
    }

    pub fn list(&self) -> Vec<Task> {
        let now = |entry: &Arc<Entry>| Task {
            done: entry.reached.load(Relaxed).abs_diff(Token::MIN.0) as f64 / u64::MAX as f64,
            elapsed: entry.started.elapsed(),
            ..entry.task.clone()
        };
        self.0.lock().iter().map(now).collect()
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
        self.0.0.lock().retain(|entry| !Arc::ptr_eq(entry, &self.1));
    }
}
