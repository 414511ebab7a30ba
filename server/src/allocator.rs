//! The allocator, and how soon it gives memory back.
//!
//! mimalloc is built not to ask for huge pages, which make the process a tenth larger and were measured to give no
//! speed.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Makes mimalloc return freed memory at once, which costs page faults. By default it keeps that for a second, and a
/// burst of large requests frees hundreds of MiB in that time. Call this before any thread is started.
#[expect(unsafe_code, reason = "mimalloc has no other way to be told")]
pub fn purge_immediately() {
    // SAFETY: The call sets a number, and no other thread is there to read it.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 0) }
}

#[cfg(test)]
mod tests {
    #[test]
    #[expect(unsafe_code, reason = "mimalloc has no other way to be asked")]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: The call reads a number that no test sets.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) }, 1000);
    }
}
