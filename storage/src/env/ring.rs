//! Reads through io_uring. One thread has the ring, so many reads share each system call and each wake-up.
//!
//! It is only a shortcut. Where the kernel or a container refuses io_uring, or a read fails, the caller is told to use
//! an ordinary read, and that one reports what is wrong.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use io_uring::{IoUring, opcode, squeue, types};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use tokio::sync::oneshot;

use super::File;

/// What the completion of the bell carries in place of a slot.
const BELL: u64 = u64::MAX;

pub(crate) struct Ring {
    /// The most reads in flight. With none, it is off.
    depth: usize,
    /// Started by the first read.
    thread: OnceLock<Option<(Arc<Inbox>, JoinHandle<()>)>>,
}

struct Inbox {
    state: Mutex<State>,
    bell: OwnedFd,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    wants_bell: bool,
    is_closed: bool,
}

struct Job {
    file: Arc<File>,
    offset: u64,
    memory: Vec<u8>,
    into: Range<usize>,
    done: oneshot::Sender<Vec<u8>>,
}

impl Ring {
    pub fn new(depth: usize) -> Self {
        Self { depth, thread: OnceLock::new() }
    }

    /// Whether it is worth asking to read this file.
    pub fn takes(&self, file: &File) -> bool {
        self.depth > 0 && file.descriptor().is_some() && self.inbox().is_some_and(|inbox| !inbox.state.lock().is_closed)
    }

    /// Fills `memory[into]` from `offset` on, and gives the memory back. `None` if it could not.
    pub async fn read(&self, file: Arc<File>, offset: u64, memory: Vec<u8>, into: Range<usize>) -> Option<Vec<u8>> {
        let (done, filled) = oneshot::channel();
        let job = Job { file, offset, memory, into, done };
        self.inbox()?.tell(|state| state.jobs.extend((!state.is_closed).then_some(job)));
        filled.await.ok()
    }

    fn inbox(&self) -> Option<&Inbox> {
        let start = || {
            let inbox = Arc::new(Inbox { state: Mutex::default(), bell: eventfd(0, EventfdFlags::CLOEXEC).ok()? });
            let (shared, depth) = (inbox.clone(), self.depth);
            Some((inbox, thread::Builder::new().name("ssd-ring".into()).spawn(move || shared.run(depth)).ok()?))
        };
        self.thread.get_or_init(start).as_ref().map(|(inbox, _)| &**inbox)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if let Some((inbox, thread)) = self.thread.take().flatten() {
            inbox.tell(|state| state.is_closed = true);
            drop(thread.join());
        }
    }
}

impl Inbox {
    fn tell(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if std::mem::take(&mut state.wants_bell) {
            drop(state);
            // It fails only if it has been rung 2^64 times unheard.
            let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
        }
    }

    fn run(&self, depth: usize) {
        let mut slots = Vec::from_iter((0..depth).map(|_| None));
        if let Err(error) = self.serve(&mut slots) {
            tracing::info!(%error, "io_uring is not available, so threads read the SSD tier");
            // The kernel may yet write to these.
            slots.into_iter().flatten().for_each(|job| std::mem::forget(job.memory));
        }
        *self.state.lock() = State { is_closed: true, ..State::default() };
    }

    /// A job stays in its slot from its submission to its completion.
    fn serve(&self, slots: &mut [Option<Job>]) -> io::Result<()> {
        let entries = (slots.len() as u32 + 1).next_power_of_two();
        // Since Linux 6.1, completions can wait until this thread asks for them, and need not interrupt it.
        let tuned = IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(entries);
        let mut ring: IoUring = tuned.or_else(|_| IoUring::new(entries))?;
        let listen = opcode::PollAdd::new(types::Fd(self.bell.as_raw_fd()), PollFlags::IN.bits().into());
        let (listen, mut free) = (listen.build().user_data(BELL), Vec::from_iter(0..slots.len()));
        push(&mut ring, &listen)?;
        loop {
            let mut state = self.state.lock();
            while let Some(&slot) = free.last()
                && let Some(job) = state.jobs.pop_front()
            {
                let Some(file) = job.file.descriptor().filter(|_| !job.done.is_closed()) else { continue };
                let file = types::Fd(file.as_raw_fd());
                let job = slots[slot].insert(job);
                let into = &mut job.memory[job.into.clone()];
                let read = opcode::Read::new(file, into.as_mut_ptr(), into.len() as u32).offset(job.offset);
                push(&mut ring, &read.build().user_data(slot as u64))?;
                free.pop();
            }
            if state.is_closed && free.len() == slots.len() {
                return Ok(());
            }
            state.wants_bell = !free.is_empty();
            drop(state);

            match ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => self.state.lock().wants_bell = false,
            }
            while let Some(completion) = { ring.completion().next() } {
                let slot = completion.user_data() as usize;
                if let Some(job) = slots.get_mut(slot).and_then(Option::take) {
                    free.push(slot);
                    if usize::try_from(completion.result()) == Ok(job.into.len()) {
                        let _ = job.done.send(job.memory);
                    }
                } else if completion.result() < 0 {
                    return Err(io::Error::from_raw_os_error(-completion.result()));
                } else {
                    rustix::io::read(&self.bell, &mut [0; 8])?;
                    push(&mut ring, &listen)?;
                }
            }
        }
    }
}

#[expect(unsafe_code, reason = "the kernel fills the memory later")]
fn push(ring: &mut IoUring, entry: &squeue::Entry) -> io::Result<()> {
    // SAFETY: An entry names the bell, which outlives the ring, or the file and the memory of a job. That stays in its
    // slot, untouched, until its completion is taken; if the ring fails first, its memory is leaked.
    unsafe { ring.submission().push(entry) }.map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use super::*;
    use crate::env::{Access, Dir, Env};

    #[test]
    fn more_reads_than_fit_each_get_their_own_bytes_and_a_short_one_gets_none() {
        let folder = tempfile::tempdir().unwrap();
        let file = Dir::lock(&Env::system().fs, folder.path(), "x").unwrap().create(1, Access::Buffered).unwrap();
        file.write_at(&Vec::from_iter(0..100), 0).unwrap();
        let (file, ring) = (Arc::new(file), Ring::new(3));
        let mut reads = Vec::from_iter((0..100).map(|at| Box::pin(ring.read(file.clone(), at, vec![0; 3], 1..3))));
        let mut cx = Context::from_waker(Waker::noop());
        let polled = Vec::from_iter(reads.iter_mut().map(|read| read.as_mut().poll(&mut cx)));
        for (at, (read, polled)) in (0..).zip(reads.into_iter().zip(polled)) {
            let found = if let std::task::Poll::Ready(found) = polled { found } else { pollster::block_on(read) };
            // Where io_uring is refused, every read must say so.
            assert_eq!(found, (at < 99 && ring.takes(&file)).then(|| vec![0, at, at + 1]));
        }
    }
}
