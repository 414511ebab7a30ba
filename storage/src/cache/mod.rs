//! The row cache: RAM, then SSD.
//!
//! An `entry` is the merged SSTable state of one partition, or of a clustering range of a wide one, timestamps and
//! tombstones included. A read merges the memtables over it. So a write never touches the cache. A flush puts entries
//! out of date: `apply_flush` updates them, and the `generation` keeps stale fills out.
//!
//! Compaction changes no answer, and does not touch the cache. So an entry may keep a tombstone that the SSTables have
//! lost, and it is out of date once that shadows a write. Reads and flushes both look for this (`model::shadowing`).
//!
//! `row_cache` has the two halves of a read, lookup and fill. The tiers are `ram` and `ssd`; `policy` and the
//! `doorkeeper` say what passes from one to the other, and `forecast` what other sizes would give.
//!
//! A key's entry is put in either tier under the lock of its RAM shard, and updated under the write lock. The crate's
//! documentation has the lock order.

mod apply_flush;
mod doorkeeper;
mod entry;
mod eviction;
mod forecast;
mod generation;
mod policy;
mod ram;
mod row_cache;
mod sketch;
mod ssd;
mod status;

pub(crate) use apply_flush::{Refill, Refills, admit_written, apply_flush, refill_of, refresh};
pub use forecast::{Forecast, Outcomes, Prediction, Tier};
pub(crate) use generation::{CacheGeneration, TableIncarnation};
pub(crate) use row_cache::{Lookup, RowCache, SsdAccess};
pub(crate) use ssd::{JournalProof, SsdTier};
pub use status::CacheStatus;
