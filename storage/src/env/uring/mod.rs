//! Reads through io_uring. One thread has the ring, so many reads share each system call and each wake-up.
//!
//! The ring is only a shortcut. While the ring is unavailable, or when a read fails, the caller is told to use an
//! ordinary read, and that one reports what is wrong. This file is the callers' side; `worker` is the thread, and
//! recovers from errors. Only a kernel or a container that refuses io_uring outright turns it off for good.

mod syscalls;
#[cfg(test)]
mod tests;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use rustix::event::{EventfdFlags, eventfd};
use syscalls::{Linux, Syscalls};
use tokio::sync::oneshot;

use super::File;
use crate::metrics::Metrics;

pub(crate) struct Ring {
    /// The most reads in flight. With none, it is off.
    depth: usize,
    syscalls: Arc<dyn Syscalls>,
    metrics: Arc<Metrics>,
    /// Started by the first read.
    thread: OnceLock<(Arc<Inbox>, JoinHandle<()>)>,
    /// When the thread last failed to start. Locked while it is being started.
    failed_to_start: Mutex<Option<Instant>>,
}

struct Inbox {
    state: Mutex<State>,
    /// Wakes the thread while it waits in the kernel.
    wake_up: OwnedFd,
    /// Wakes the thread while it waits to retry.
    closing: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    wants_bell: bool,
    /// Whether new reads are refused, because the ring is failing or does not exist.
    is_unavailable: bool,
    is_closed: bool,
}

struct Job {
    file: Arc<File>,
    /// Where the bytes that are still to be read lie, in the file and in `memory`.
    offset: u64,
    into: Range<usize>,
    memory: Vec<u8>,
    /// How often the read has been submitted again.
    retries: u8,
    /// `None` once the caller has been told to read in the ordinary way.
    done: Option<oneshot::Sender<Vec<u8>>>,
}

impl Ring {
    pub fn new(depth: usize, metrics: Arc<Metrics>) -> Self {
        Self::with_syscalls(depth, Arc::new(Linux), metrics)
    }

    fn with_syscalls(depth: usize, syscalls: Arc<dyn Syscalls>, metrics: Arc<Metrics>) -> Self {
        Self { depth, syscalls, metrics, thread: OnceLock::new(), failed_to_start: Mutex::default() }
    }

    /// Whether a read of this file may go through the ring.
    pub fn takes(&self, file: &File) -> bool {
        self.depth > 0
            && file.descriptor().is_some()
            && self.inbox().is_some_and(|inbox| !inbox.state.lock().is_unavailable)
    }

    /// Fills `memory[into]` from `offset` on, and gives the memory back. `None` if it could not.
    pub async fn read(&self, file: Arc<File>, offset: u64, memory: Vec<u8>, into: Range<usize>) -> Option<Vec<u8>> {
        let (done, filled) = oneshot::channel();
        let job = Job { file, offset, into, memory, retries: 0, done: Some(done) };
        self.inbox()?.send_result(|state| state.jobs.extend((!state.is_unavailable).then_some(job)));
        filled.await.ok()
    }

    fn inbox(&self) -> Option<&Inbox> {
        if self.thread.get().is_none() {
            let mut failed = self.failed_to_start.lock();
            if self.thread.get().is_none() && failed.is_none_or(|at| at.elapsed() >= worker::BACKOFF.end) {
                match self.start() {
                    Ok(started) => _ = self.thread.set(started),
                    Err(error) => {
                        self.metrics.ring_errors.increment(1);
                        if failed.replace(Instant::now()).is_none() {
                            tracing::warn!(%error, "cannot start the thread for io_uring yet");
                        }
                    }
                }
            }
        }
        self.thread.get().map(|(inbox, _)| &**inbox)
    }

    fn start(&self) -> io::Result<(Arc<Inbox>, JoinHandle<()>)> {
        let wake_up = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let inbox = Arc::new(Inbox { state: Mutex::default(), wake_up, closing: Condvar::new() });
        let (shared, depth, syscalls, metrics) =
            (inbox.clone(), self.depth, self.syscalls.clone(), self.metrics.clone());
        let work = move || worker::run(&shared, depth, &*syscalls, &metrics);
        Ok((inbox, self.syscalls.spawn(thread::Builder::new().name("ssd-ring".into()), Box::new(work))?))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if let Some((inbox, thread)) = self.thread.take() {
            inbox.send_result(|state| state.is_closed = true);
            inbox.closing.notify_one();
            drop(thread.join());
        }
    }
}

impl Inbox {
    fn send_result(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if std::mem::take(&mut state.wants_bell) {
            drop(state);
            // The write fails only after 2^64 wake-ups that nobody read.
            let _ = rustix::io::write(&self.wake_up, &1_u64.to_ne_bytes());
        }
    }
}
