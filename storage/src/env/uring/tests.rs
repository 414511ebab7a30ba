//! The ring over the real kernel, with injected errors. Where io_uring is refused, every read must say so.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use io_uring::{IoUring, cqueue};
use rustix::io::Errno;

use super::*;
use crate::env::{Access, Dir, Env};

const TRANSIENT: [Errno; 4] = [Errno::AGAIN, Errno::BUSY, Errno::INTR, Errno::NOMEM];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    Spawn,
    Setup,
    Enter,
    Read,
    Bell,
    /// A read reports only its first byte.
    ShortRead,
}

/// Fails one kind of call so many times.
struct Faulty(Mutex<(Call, Errno, usize)>);

impl Faulty {
    fn check(&self, call: Call) -> Result<(), Errno> {
        let (failing, errno, left) = &mut *self.0.lock();
        if *failing != call || *left == 0 {
            return Ok(());
        }
        *left -= 1;
        Err(*errno)
    }
}

impl Syscalls for Faulty {
    fn spawn(&self, thread: thread::Builder, work: Box<dyn FnOnce() + Send>) -> io::Result<JoinHandle<()>> {
        self.check(Call::Spawn)?;
        Linux.spawn(thread, work)
    }

    fn setup(&self, entries: u32) -> io::Result<IoUring> {
        self.check(Call::Setup)?;
        Linux.setup(entries)
    }

    fn enter(&self, ring: &IoUring, completions: usize) -> io::Result<()> {
        self.check(Call::Enter)?;
        Linux.enter(ring, completions)
    }

    fn result(&self, completion: &cqueue::Entry) -> i32 {
        match self.check(if completion.user_data() == u64::MAX { Call::Bell } else { Call::Read }) {
            Err(errno) => -errno.raw_os_error(),
            Ok(()) if completion.result() > 1 && self.check(Call::ShortRead).is_err() => 1,
            Ok(()) => completion.result(),
        }
    }
}

struct Fixture {
    ring: Ring,
    faults: Arc<Faulty>,
    /// The file holds the bytes 0 to 99.
    file: Arc<File>,
    is_allowed: bool,
    _folder: tempfile::TempDir,
}

impl Fixture {
    fn new(call: Call, errno: Errno, times: usize) -> Self {
        let (folder, faults) = (tempfile::tempdir().unwrap(), Arc::new(Faulty(Mutex::new((call, errno, times)))));
        let file = Dir::lock(&Env::system().fs, folder.path(), "x").unwrap().create(1, Access::Buffered).unwrap();
        file.write_at(&Vec::from_iter(0..100), 0).unwrap();
        let ring = Ring::with_syscalls(3, faults.clone(), Arc::new(Metrics::register()));
        Self { ring, faults, file: Arc::new(file), is_allowed: Linux.setup(4).is_ok(), _folder: folder }
    }

    /// Whether the ring served a read. If so, the bytes are right.
    fn serves(&self) -> bool {
        let found = pollster::block_on(self.ring.read(self.file.clone(), 7, vec![0; 5], 1..5));
        found.inspect(|found| assert_eq!(found, &[0, 7, 8, 9, 10])).is_some()
    }

    fn wait_until_it_serves(&self) {
        let start = Instant::now();
        while self.is_allowed && !(self.ring.takes(&self.file) && self.serves()) {
            assert!(start.elapsed() < Duration::from_secs(120), "{:?}", self.faults.0.lock());
            thread::sleep(Duration::from_millis(1));
        }
    }
}

#[test]
fn more_reads_than_fit_each_get_their_own_bytes_and_one_past_the_end_gets_none() {
    let Fixture { ring, file, is_allowed, .. } = &Fixture::new(Call::Enter, Errno::AGAIN, 2);
    let mut reads = Vec::from_iter((0..100).map(|at| Box::pin(ring.read(file.clone(), at, vec![0; 3], 1..3))));
    let mut cx = Context::from_waker(Waker::noop());
    let polled = Vec::from_iter(reads.iter_mut().map(|read| read.as_mut().poll(&mut cx)));
    for (at, (read, polled)) in (0..).zip(reads.into_iter().zip(polled)) {
        let found = if let Poll::Ready(found) = polled { found } else { pollster::block_on(read) };
        assert_eq!(found, (at < 99 && *is_allowed).then(|| vec![0, at, at + 1]));
    }
}

#[test]
fn a_few_transient_errors_or_short_reads_cost_no_read() {
    for call in [Call::Setup, Call::Enter, Call::Read, Call::Bell, Call::ShortRead] {
        for errno in TRANSIENT {
            let (fixture, start) = (Fixture::new(call, errno, 3), Instant::now());
            while fixture.is_allowed && fixture.faults.0.lock().2 > 0 {
                assert!(fixture.serves() && start.elapsed() < Duration::from_secs(120), "{call:?} {errno}");
            }
            assert_eq!(fixture.serves(), fixture.is_allowed, "{call:?} {errno}");
        }
    }
}

#[test]
fn no_read_waits_for_errors_that_persist_and_the_ring_is_used_again_after_them() {
    let cases = [Call::Setup, Call::Enter, Call::Read].into_iter().flat_map(|call| TRANSIENT.map(|it| (call, it)));
    for (call, errno) in cases.chain([(Call::Spawn, Errno::AGAIN), (Call::Enter, Errno::IO), (Call::Read, Errno::IO)]) {
        let fixture = Fixture::new(call, errno, usize::MAX);
        assert!(!fixture.serves() && !fixture.serves(), "{call:?} {errno}");
        fixture.faults.0.lock().2 = 0;
        fixture.wait_until_it_serves();
    }
}

#[test]
fn a_ring_that_is_failing_can_be_dropped() {
    for call in [Call::Setup, Call::Enter] {
        assert!(!Fixture::new(call, Errno::NOMEM, usize::MAX).serves());
    }
}

#[test]
fn a_kernel_that_refuses_io_uring_is_not_asked_again() {
    for errno in [Errno::NOSYS, Errno::PERM] {
        let fixture = Fixture::new(Call::Setup, errno, 2);
        assert!(!fixture.serves() && !fixture.ring.takes(&fixture.file));
        assert_eq!(fixture.faults.0.lock().2, 1);
    }
}
