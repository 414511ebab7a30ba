//! Lets a thread that serves connections run as soon as a request wakes it.
//!
//! Otherwise the thread waits for a flush or a compaction on its core to end a time slice of some milliseconds. Since
//! Linux 6.12, a thread that asks for shorter time slices goes first, and gets no larger a share of the core. Older
//! kernels ignore the request.

use std::io;

use libc::{SCHED_OTHER, SYS_sched_getattr, SYS_sched_setattr, c_long, sched_attr, syscall};

/// The shortest time slice that the kernel allows.
const TIME_SLICE_NANOS: u64 = 100_000;
const THIS_THREAD: c_long = 0;
const NO_FLAGS: c_long = 0;

/// Asks for short time slices for the calling thread, unless the operator has chosen another policy. Its nice value
/// stays.
pub fn request_short_time_slices() {
    let outcome = attributes().and_then(|now| match now.sched_policy == SCHED_OTHER as u32 {
        true => set_attributes(&sched_attr { sched_runtime: TIME_SLICE_NANOS, ..now }),
        false => Ok(()),
    });
    if let Err(error) = outcome {
        tracing::debug!(%error, "cannot ask for short time slices");
    }
}

#[expect(unsafe_code, reason = "no crate wraps this system call")]
fn attributes() -> io::Result<sched_attr> {
    // SAFETY: `sched_attr` is all integers, and the kernel writes no more than the size that it is given.
    unsafe {
        let mut found: sched_attr = std::mem::zeroed();
        let size = size_of::<sched_attr>() as c_long;
        checked(syscall(SYS_sched_getattr, THIS_THREAD, &raw mut found, size, NO_FLAGS)).map(|()| found)
    }
}

#[expect(unsafe_code, reason = "no crate wraps this system call")]
fn set_attributes(wanted: &sched_attr) -> io::Result<()> {
    let wanted = sched_attr { size: size_of::<sched_attr>() as u32, ..*wanted };
    // SAFETY: The kernel reads no more of `wanted` than its `size` field says.
    checked(unsafe { syscall(SYS_sched_setattr, THIS_THREAD, &raw const wanted, NO_FLAGS) })
}

fn checked(result: c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_with_short_time_slices_keeps_its_nice_value() {
        let thread = std::thread::spawn(|| {
            set_attributes(&sched_attr { sched_nice: 19, ..attributes()? })?;
            request_short_time_slices();
            attributes()
        });
        let found = thread.join().unwrap().unwrap();
        // Kernels before 6.12 report no time slice.
        assert!(found.sched_nice == 19 && [0, TIME_SLICE_NANOS].contains(&found.sched_runtime));
    }
}
