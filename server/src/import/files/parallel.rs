//! Shares work out among threads, and shows its progress.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytesize::ByteSize;

use crate::progress::Progress;

const REFRESH: Duration = Duration::from_millis(250);

/// Does the work on each item. After a failure, no more is begun.
pub fn for_each<T: Sync>(items: &[T], jobs: usize, work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let next = AtomicUsize::new(0);
    let run = || {
        let outcome = std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed))).try_for_each(&work);
        outcome.inspect_err(|_| next.store(items.len(), Relaxed))
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs.min(items.len())).map(|_| scope.spawn(run)).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Runs `work`, which counts its way to `total` bytes.
pub fn with_progress<T>(what: &str, total: u64, work: impl FnOnce(&AtomicU64) -> T) -> T {
    let (done, (running, ended), started) = (&AtomicU64::new(0), mpsc::channel::<()>(), Instant::now());
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut progress = Progress::default();
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let done = done.load(Relaxed);
                let rate = ByteSize((done as f64 / started.elapsed().as_secs_f64()) as u64);
                progress.show(
                    what,
                    done as f64 / total.max(1) as f64,
                    &format!("{} of {}, {rate} a second", ByteSize(done), ByteSize(total)),
                );
            }
        });
        let _running = running;
        work(done)
    })
}
