//! The calls to the kernel that can fail, behind a trait so that tests can make them fail.

use std::io;
use std::thread::{Builder, JoinHandle};

use io_uring::{IoUring, cqueue};

pub(super) trait Syscalls: Send + Sync {
    fn spawn(&self, thread: Builder, work: Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle<()>>;

    fn setup(&self, entries: u32) -> io::Result<IoUring>;

    /// Submits what is queued, and waits for this many completions. After an error, what was not submitted stays
    /// queued.
    fn enter(&self, ring: &IoUring, completions: usize) -> io::Result<()>;

    /// What a completion reports: a count, or a negated error number.
    fn result(&self, completion: &cqueue::Entry) -> i32;
}

pub(super) struct Linux;

impl Syscalls for Linux {
    fn spawn(&self, thread: Builder, work: Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle<()>> {
        thread.spawn(work)
    }

    fn setup(&self, entries: u32) -> io::Result<IoUring> {
        // Since Linux 6.1, completions can wait until this thread asks for them, and need not interrupt it.
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(entries).or_else(|_| IoUring::new(entries))
    }

    fn enter(&self, ring: &IoUring, completions: usize) -> io::Result<()> {
        ring.submit_and_wait(completions).map(drop)
    }

    fn result(&self, completion: &cqueue::Entry) -> i32 {
        completion.result()
    }
}
