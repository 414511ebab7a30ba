//! The top of the crate: `database` is the public handle, `components` builds its parts and replays the log,
//! `recovery` makes the first version from the manifest, `workers` runs its background threads, and `status` reports on it.

mod components;
mod database;
mod diagnostics;
mod recovery;
mod status;
mod top_partitions;
mod workers;

pub use database::{CacheSizes, Database};
pub use status::{SsTableStatus, Status, TableStatus};
pub use top_partitions::{PartitionMeasure, TableMaxima, TopPartition};
