//! Loads whose values follow from their keys, so that every answer is checked.
//!
//! - `pace` runs a script against the clock, and `tally` holds what it measured.
//! - The scripts: `rows` on a `table` of one `shape`, with operations from `choose` and scans checked on the `ring`;
//!   `series` on wide partitions; and `conditional`.
//! - `routed` spreads operations on rows over a cluster.
//! - `workload` names the mixes, one of which runs against the `responder`.

mod choose;
mod conditional;
mod pace;
mod responder;
mod ring;
pub mod routed;
mod rows;
pub mod series;
mod shape;
mod table;
mod tally;
mod workload;

pub use choose::{Distribution, Mix, Operation};
pub use pace::{Pace, Script};
pub use shape::{Key, Shape, dice};
pub use table::Table;
pub use tally::{Latency, Tally};
pub use workload::{Target, Workload};
