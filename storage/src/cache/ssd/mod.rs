//! The SSD tier: append-only segments on the fast device, and a hash index in memory.
//!
//! The `tier` picks each entry's address: the end of the open `segment`'s write buffer, which also serves reads until a
//! background thread has written it. A hit on the device is one direct read, and readers never wait for one another.
//! Forgetting an entry only removes it from the `index`; `collect` frees segments, and tells the index what it moved.
//! Every change to the index goes in the `journal`, from which a restart is warm.
//!
//! The tier holds only copies. When the `device` is slow, full or failing, or its write `budget` is spent, entries are
//! skipped or dropped. `space` says how large the tier may be now, and `stalls` measures what holds it up.

mod budget;
mod collect;
mod device;
mod geometry;
mod index;
mod journal;
mod location;
mod recover;
mod segment;
mod space;
mod stalls;
#[cfg(test)]
mod tests;
mod tier;
mod watermarks;

pub(crate) use device::JournalProof;
pub(super) use geometry::Geometry;
pub(crate) use location::Location;
pub(super) use segment::framed_len;
pub(super) use stalls::{Refusal, Step};
pub(crate) use tier::{Fetched, SsdTier};
