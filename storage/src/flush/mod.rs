//! Flushes: the `flusher` turns memtables into runs, under `claims` on their trees. `refill` then puts some of their rows
//! on the SSD tier. `idle` finds the quiet memtables whose tombstones would free much of the disk.

mod claims;
mod flusher;
mod idle;
mod refill;

pub(crate) use claims::FlushClaims;
pub(crate) use flusher::Flusher;
pub(crate) use refill::Refiller;
