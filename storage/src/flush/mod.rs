//! Flushes: the `flusher` turns memtables into SSTables, and `refill` then puts some of their rows on the SSD tier.

mod flusher;
mod refill;

pub(crate) use flusher::Flusher;
pub(crate) use refill::Refiller;
