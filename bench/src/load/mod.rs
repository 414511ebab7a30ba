//! Loads whose values follow from their keys, so that every answer is checked.
//!
//! - `pace` runs a script at a rate and for a time, and `stats` holds what it measured.
//! - The scripts are `rows`, `series` (wide partitions), `conditional` and `contended`.
//! - `rows` works on a `table` of one `shape`. It draws operations from a `distribution`, checks reads against the
//!   `versions` that were acknowledged, and checks scans against the `token_order`.
//! - `routed` spreads operations on rows over a cluster.
//! - `workload` names the mixes, one of which runs against the `responder`.

mod conditional;
mod contended;
mod distribution;
mod pace;
mod responder;
pub mod routed;
mod rows;
pub mod series;
mod shape;
mod stats;
mod table;
mod token_order;
mod versions;
mod workload;

pub use distribution::{Distribution, Mix, Operation};
pub use pace::{Pace, Script};
pub use shape::{Key, Shape, seeded_rng};
pub use stats::{Latency, LatencyHistogram, RunStats};
pub use table::Table;
pub use workload::{Target, Workload};
