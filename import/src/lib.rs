//! Reads the SSTables of Cassandra 3.0 to 5.0, and turns them into Terrace's.
//!
//! - `sstable` decodes one SSTable's files. It knows nothing of Terrace.
//! - An `input` is an SSTable whose columns have been matched to a table's. A `cursor` walks it with Terrace's keys.
//! - Checking an input reads all of it, and leaves `marks` by which a cursor finds a token. Cassandra's indexes are not read.
//! - `merge` reconciles any number of inputs into partitions. It takes each row's `cells` over, and adds up a `counter`.
//! - A server's `receiver` takes the result, through the requests of `wire`.

mod cells;
mod counter;
mod cursor;
mod error;
mod input;
mod marks;
mod merge;
mod metrics;
mod receiver;
pub mod sstable;
pub mod wire;

pub use error::{Error, Problem, Result};
pub use input::{Input, Target};
pub use marks::Marks;
pub use merge::{Merge, MergeInput, Piece};
pub use receiver::Receiver;
