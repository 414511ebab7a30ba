//! Per-thread stripes and cache-line padding, so that cores do not pass cache lines back and forth.

use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Threads beyond this many share stripes, which is slower but still correct.
pub const STRIPES: usize = 16;

/// The calling thread's stripe, which is below [`STRIPES`].
#[inline]
pub fn own_stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.with(|stripe| *stripe)
}

/// A value that shares no cache line with another.
#[derive(Default)]
#[repr(align(64))]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}
