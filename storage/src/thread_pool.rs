//! Threads for blocking reads, so that no disk read holds up a thread that serves connections.
//!
//! Threads start as they are needed, up to a limit. The queue is as long as the requests in flight, which the caller
//! bounds; a job whose caller has gone is skipped.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// What a group of threads is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolStatus {
    /// `disk-read`, `ssd-read`, `flush` or `compaction`.
    pub name: &'static str,
    /// The threads that are at work.
    pub active: usize,
    /// The most that can be.
    pub limit: usize,
    /// The jobs that wait for a thread.
    pub pending: usize,
    /// The jobs that have ended.
    pub completed: u64,
}

pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    shared: Arc<(Mutex<State>, Condvar)>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: Vec<JoinHandle<()>>,
    idle: usize,
    completed: u64,
    closed: bool,
}

impl Pool {
    /// With no threads, a job runs on its caller's.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self { name, max_threads, shared: Arc::default() }
    }

    /// Runs a job and returns its result. If it panics, so does the caller.
    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (sender, receiver) = oneshot::channel();
        self.submit(Box::new(move || {
            if !sender.is_closed() {
                let _ = sender.send(catch_unwind(AssertUnwindSafe(job)));
            }
        }));
        receiver.await.expect("every job is run").unwrap_or_else(|panic| resume_unwind(panic))
    }

    pub fn status(&self) -> PoolStatus {
        let State { jobs, threads, idle, completed, .. } = &*self.shared.0.lock();
        let active = threads.len().saturating_sub(*idle);
        PoolStatus { name: self.name, active, limit: self.max_threads, pending: jobs.len(), completed: *completed }
    }

    fn submit(&self, job: Job) {
        let mut state = self.shared.0.lock();
        if state.jobs.len() >= state.idle && state.threads.len() < self.max_threads {
            let shared = self.shared.clone();
            match thread::Builder::new().name(self.name.into()).spawn(move || work(&shared.0, &shared.1)) {
                Ok(thread) => state.threads.push(thread),
                Err(error) => tracing::warn!(%error, "cannot start another thread for reads"),
            }
        }
        if state.threads.is_empty() {
            drop(state);
            return job();
        }
        state.jobs.push_back(job);
        drop(state);
        self.shared.1.notify_one();
    }
}

fn work(state: &Mutex<State>, arrival: &Condvar) {
    let mut state = state.lock();
    while !(state.closed && state.jobs.is_empty()) {
        if let Some(job) = state.jobs.pop_front() {
            MutexGuard::unlocked(&mut state, job);
            state.completed += 1;
        } else {
            state.idle += 1;
            arrival.wait(&mut state);
            state.idle -= 1;
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.shared.0.lock();
        state.closed = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.shared.1.notify_all();
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}
