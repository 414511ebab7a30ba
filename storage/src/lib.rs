//! The LSM engine of Terrace. It knows ids, ordered keys and timestamped cells; no CQL, and no sockets.
//!
//! ```text
//! write:  Mutation -> log -> memtable -> (flush, compaction) -> sstable, whose rows refer to the catalogue
//! read:   memtables, merged over   cache (RAM -> SSD) -> sstables
//! ```
//!
//! Start at [`Database`] for the operations, and at `model` for the data. `cursor` merges sources piece by piece,
//! and `env` is the seam to files and the clock.

mod cache;
mod catalogue;
mod codec;
mod command;
mod cursor;
mod db;
mod env;
mod error;
mod format;
mod lane;
mod log;
mod memory_budget;
mod memtable;
mod metrics;
mod model;
mod mutation;
mod options;
mod pool;
mod prefetch;
mod request;
mod signal;
mod sstable;
pub mod store;
mod transport;

pub use cache::{Admission, CacheStatus, Collection, Forecast, Outcomes, Prediction, Tier, Watermarks};
pub use command::{Change, Command, Metadata, TableOptions};
pub use cursor::Covered;
pub use db::{
    Damage, Database, Interpreter, LogSegment, Loss, Note, Origin, Record, Report, Snapshot, Status, TableStatus, Task,
    restore, salvage, verify,
};
pub use env::{Access, Clock, DIRECT_ALIGNMENT, DirLock, DiskSpace, Env, FileHandle, FileSystem, MemoryFs};
pub use error::{Error, Result};
#[doc(hidden)]
pub use format::ignore_checksums_on_this_thread;
pub use log::Place;
pub use model::{
    Area, Cell, Cells, Clustering, ClusteringRange, ColumnId, Deletion, Expiry, KeyRef, Life, LogPosition, Marker,
    Partition, PartitionBuf, PartitionBuilder, PartitionKey, RangeTombstone, Row, RowBuilder, Rows, Seconds, Span,
    TableId, Timestamp, Token,
};
pub use mutation::{Mutation, Update};
pub use options::{Options, SyncMode};
pub use request::{Intent, Piece, Read, Scan, ScanPage, Slice};
