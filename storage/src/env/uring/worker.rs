//! The thread that owns the ring.
//!
//! | Failure | Response |
//! |---|---|
//! | Setting up, for lack of memory or descriptors | Tried again after a pause. Meanwhile reads are refused |
//! | Setting up, for any other reason | The thread ends, and reads are refused for good |
//! | Submitting, or the poll of the wake-up eventfd | Tried again after a pause. If it persists, reads are refused until it works |
//! | A read is short, or ends with a transient error | The rest is submitted again, a few times |
//! | A read ends with any other error | Its caller is told to read in the ordinary way |

use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::{IoUring, opcode, squeue, types};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::{Inbox, Job, Syscalls};
use crate::metrics::Metrics;

/// The pause after a failure, which doubles with each further one.
pub(super) const BACKOFF: Range<Duration> = Duration::from_micros(100)..Duration::from_secs(1);
/// After this many failures in a row, which take about 12 ms, callers no longer wait for the ring.
const MAX_FAILURES: u32 = 8;
/// How often one read is submitted again.
const MAX_RETRIES: u8 = 4;
/// What the completion of the wake-up eventfd carries in place of a slot.
const WAKE_UP: u64 = u64::MAX;

struct Worker<'a> {
    inbox: &'a Inbox,
    syscalls: &'a dyn Syscalls,
    metrics: &'a Metrics,
    /// A job stays in its slot from its submission to its completion.
    slots: Vec<Option<Job>>,
    free: Vec<usize>,
    /// Whether a poll of the wake-up eventfd is queued or in flight.
    is_listening: bool,
    /// How many calls in a row have failed.
    failures: u32,
}

/// Serves the inbox until it is closed, with up to `depth` reads in flight.
pub(super) fn run(inbox: &Inbox, depth: usize, syscalls: &dyn Syscalls, metrics: &Metrics) {
    let (slots, free) = ((0..depth).map(|_| None).collect(), (0..depth).collect());
    let mut worker = Worker { inbox, syscalls, metrics, slots, free, is_listening: false, failures: 0 };
    if let Err(error) = worker.set_up().and_then(|ring| worker.serve(ring))
        && !inbox.state.lock().is_closed
    {
        tracing::info!(%error, "io_uring is not available, so threads read the SSD tier");
    }
    worker.refuse_reads();
    // The kernel may yet write to these.
    worker.slots.into_iter().flatten().for_each(|job| std::mem::forget(job.memory));
}

impl Worker<'_> {
    fn set_up(&mut self) -> io::Result<IoUring> {
        // Each slot and the wake-up eventfd have at most one entry queued, so the queue is never full.
        let entries = (self.slots.len() as u32 + 1).next_power_of_two();
        loop {
            match self.syscalls.setup(entries) {
                Ok(ring) => {
                    self.accept_reads();
                    return Ok(ring);
                }
                Err(error) if Errno::from_io_error(&error).is_some_and(is_transient) => self.back_off(error)?,
                Err(error) => return Err(error),
            }
        }
    }

    fn serve(&mut self, mut ring: IoUring) -> io::Result<()> {
        loop {
            if !std::mem::replace(&mut self.is_listening, true) {
                let poll = opcode::PollAdd::new(types::Fd(self.inbox.wake_up.as_raw_fd()), PollFlags::IN.bits().into());
                push(&mut ring, &poll.build().user_data(WAKE_UP))?;
            }
            let mut state = self.inbox.state.lock();
            while let Some(&slot) = self.free.last()
                && let Some(job) = state.jobs.pop_front()
            {
                if job.is_wanted() {
                    self.free.pop();
                    self.submit(&mut ring, slot, job)?;
                }
            }
            if state.is_closed && self.free.len() == self.slots.len() {
                return Ok(());
            }
            state.wants_bell = !self.free.is_empty();
            drop(state);

            // After a failure the thread does not wait, so that it learns at once whether the ring works again.
            let entered = self.syscalls.enter(&ring, usize::from(self.failures == 0));
            self.inbox.state.lock().wants_bell = false;
            // Also after an error: taking completions is what ends an EBUSY.
            let bell_error = self.reap(&mut ring)?;
            match entered.err().or(bell_error) {
                Some(error) => self.back_off(error)?,
                None if self.failures > 0 => self.accept_reads(),
                None => {}
            }
        }
    }

    fn submit(&mut self, ring: &mut IoUring, slot: usize, job: Job) -> io::Result<()> {
        let job = self.slots[slot].insert(job);
        let file = types::Fd(job.file.descriptor().map_or(-1, |file| file.as_raw_fd()));
        let into = &mut job.memory[job.into.clone()];
        let read = opcode::Read::new(file, into.as_mut_ptr(), into.len() as u32).offset(job.offset);
        push(ring, &read.build().user_data(slot as u64))
    }

    /// Takes all completions. Returns the error of the wake-up eventfd's poll, if it had one.
    fn reap(&mut self, ring: &mut IoUring) -> io::Result<Option<io::Error>> {
        let mut bell_error = None;
        while let Some(completion) = { ring.completion().next() } {
            let (slot, result) = (completion.user_data() as usize, self.syscalls.result(&completion));
            let result = usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result));
            if let Some(job) = self.slots.get_mut(slot).and_then(Option::take) {
                match self.complete(job, result) {
                    Some(unfinished) => self.submit(ring, slot, unfinished)?,
                    None => self.free.push(slot),
                }
            } else {
                // If this fails, the eventfd was not signalled, or the next poll finds it still signalled.
                let _ = rustix::io::read(&self.inbox.wake_up, &mut [0; 8]);
                (self.is_listening, bell_error) = (false, result.err().map(io::Error::from));
            }
        }
        Ok(bell_error)
    }

    /// Answers the caller of a read, or returns the job if it is to be submitted again.
    fn complete(&self, mut job: Job, result: Result<usize, Errno>) -> Option<Job> {
        if result == Ok(job.into.len()) {
            let _ = job.done?.send(job.memory);
            return None;
        }
        self.metrics.ring_errors.increment(1);
        match result {
            Ok(read) if (1..job.into.len()).contains(&read) => {
                (job.offset, job.into.start) = (job.offset + read as u64, job.into.start + read);
            }
            Err(errno) if is_transient(errno) => {}
            Ok(_) | Err(_) => return None,
        }
        job.retries += 1;
        (job.retries <= MAX_RETRIES && job.is_wanted()).then_some(job)
    }

    /// Pauses after a failure. Gives the error back if the inbox is closed, as nothing is then worth waiting for.
    fn back_off(&mut self, error: io::Error) -> io::Result<()> {
        self.metrics.ring_errors.increment(1);
        self.failures = self.failures.saturating_add(1);
        if self.failures == MAX_FAILURES {
            tracing::warn!(%error, "io_uring is failing, so threads read the SSD tier until it works again");
            self.refuse_reads();
        }
        let pause = BACKOFF.end.min(BACKOFF.start * (1 << (self.failures - 1).min(16)));
        let mut state = self.inbox.state.lock();
        if state.is_closed && self.failures >= MAX_FAILURES {
            return Err(error);
        }
        self.inbox.closing.wait_for(&mut state, pause);
        Ok(())
    }

    /// Sends every caller to the ordinary read. The jobs that the kernel may have stay in their slots.
    fn refuse_reads(&mut self) {
        let mut state = self.inbox.state.lock();
        state.is_unavailable = true;
        state.jobs.clear();
        self.slots.iter_mut().flatten().for_each(|job| job.done = None);
        self.metrics.ring_up.set(0);
    }

    fn accept_reads(&mut self) {
        if std::mem::take(&mut self.failures) >= MAX_FAILURES {
            tracing::info!("io_uring works again");
        }
        self.inbox.state.lock().is_unavailable = false;
        self.metrics.ring_up.set(1);
    }
}

impl Job {
    fn is_wanted(&self) -> bool {
        self.done.as_ref().is_some_and(|done| !done.is_closed())
    }
}

fn is_transient(errno: Errno) -> bool {
    use Errno as E;
    [E::AGAIN, E::BUSY, E::INTR, E::NOMEM, E::NOBUFS, E::MFILE, E::NFILE, E::CANCELED].contains(&errno)
}

#[expect(unsafe_code, reason = "the kernel fills the memory later")]
fn push(ring: &mut IoUring, entry: &squeue::Entry) -> io::Result<()> {
    // SAFETY: An entry names the wake-up eventfd, which outlives the ring, or the file and the memory of a job. That
    // stays in its slot, untouched, until its completion is taken; if the thread ends first, its memory is leaked.
    unsafe { ring.submission().push(entry) }.map_err(io::Error::other)
}
