//! Searches of a tree by its indexes.
//!
//! Each memtable and file gives the `postings` of a condition in the order of their rows. The `plan` estimates how many each
//! condition has, and intersects those that are worth it. That gives `candidates`, which `fetch` reads and checks. A search
//! for the `nearest` vectors draws its candidates from the `vectors` of each source instead.
//!
//! Candidates that prove stale, and rows that had to be scanned, are counted against their `source`. When they add up to
//! about the cost of a flush or a compaction, one is asked for. So an index does not stay slow.

mod candidates;
mod fetch;
mod nearest;
mod plan;
mod postings;
mod source;
mod vectors;

pub(crate) use fetch::Searcher;
