//! Counts allocations, as a measure of work that does not depend on the machine. Each thread has its own count.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static COUNT: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[expect(unsafe_code, reason = "an allocator is the only place to count allocations")]
// SAFETY: It passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        COUNT.set(COUNT.get() + 1);
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.dealloc(memory, layout) }
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: The caller's guarantees are the same.
        unsafe { System.realloc(memory, layout, size) }
    }
}

/// How many allocations this thread makes until `work` is done.
pub async fn allocations(work: impl Future) -> usize {
    let before = COUNT.get();
    work.await;
    COUNT.get() - before
}

/// Leaves what this thread allocates until `work` is done out of the count.
pub async fn uncounted<T>(work: impl Future<Output = T>) -> T {
    let before = COUNT.get();
    let result = work.await;
    COUNT.set(before);
    result
}
