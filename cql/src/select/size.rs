//! The bounds on the size of a result. They also hold for each of its parts, so that none is built beyond them.

use crate::{Result, ensure};

/// A page ends early once it has this many bytes.
pub(super) const FULL_PAGE_BYTES: usize = 16 << 20;
/// A result of this many bytes is not written straight to a connection's buffer, where it would be outside the budget.
pub(super) const PEEKED_BYTES: usize = 256 << 10;
const MAX_RESULT_BYTES: usize = 128 << 20;

/// Refuses a result, or a part of one, that has grown to this many bytes.
#[inline]
pub(super) fn check_size(bytes: usize) -> Result<()> {
    ensure!(
        bytes <= MAX_RESULT_BYTES,
        "the result is over the limit of {} MiB; set a page size, add a LIMIT or select less",
        MAX_RESULT_BYTES >> 20
    );
    Ok(())
}
