//! What tells an operator where time and space go. The layers above storage record with the same types.
//!
//! - `histogram`: the recent spread of a value. `per_table`: one such thing for each table that is in use.
//! - `profile`: where the time of one request goes.
//! - `latencies`: how long storage's own reads and writes take.

mod histogram;
mod latencies;
mod per_table;
mod profile;

pub use histogram::{Distribution, Histogram};
pub use latencies::TableLatencies;
pub(crate) use latencies::TableTimers;
pub use per_table::PerTable;
pub use profile::{Breakdown, Count, Profile, ProfileGuard, Wait, WaitTimer};
