//! The LSM engine of Terrace. It knows ids, ordered keys and timestamped cells; no CQL, and no sockets.
//!
//! ```text
//! write:  Mutation -> log -> memtable -> (flush, compaction) -> sstable, whose rows refer to the catalogue
//! read:   memtables, merged over   cache (RAM -> SSD) -> sstables
//! ```
//!
//! Start at [`Database`] for the operations, and at `model` for the data. Each folder uses only those below it:
//!
//! | Folder | Job |
//! |---|---|
//! | [`store`] | The traits that `cql` calls and `cluster` implements |
//! | `db` | The public handle, start-up and the background threads |
//! | `snapshot`, `transfer`, `repair` | Snapshots and restore; export and ingest; scrubs, digests, verify and salvage |
//! | `flush` | Memtables to sorted runs of SSTables |
//! | `compaction` | Sorted runs to fewer sorted runs |
//! | `manifest` | The durable list of tables and files |
//! | `log` | The commit log, and the write path |
//! | `tree` | The versions of all tables, the read path, and searches by index |
//! | `cache` | The row cache, in RAM and on the SSD |
//! | `memtable`, `sstable` | Sorted data in memory and on disk |
//! | `index` | What a secondary index is, and the distances and graphs of vectors |
//! | `segmented_log` | The file format of the commit log, the manifest's edits, the catalogue and the SSD tier's journal |
//! | [`diagnostics`] | Histograms, and the profile of a request |
//! | `model`, `env` | The data model; the seam to files and the clock |
//!
//! # Lock order
//!
//! A thread that holds one of these locks takes only locks further down the list.
//!
//! 1. `SnapshotStore::modifying`
//! 2. `Pipeline::committing`
//! 3. Claims on trees for a flush, in the order of their ids
//! 4. `Scheduler::state`, `Compactor::publishing`, or `CheckpointState::recorded`
//! 5. `CommitLog::log`, or `SsdTier::device`
//! 6. `VersionSet::applied`, then `editing`, then `dirty`
//! 7. Memtable shards: one of the flushing memtable, then one of the active
//! 8. One shard of the cache's RAM tier
//! 9. A doorkeeper of the SSD tier, then `SsdTier::tail`, then the tier's index shards and segments
//!
//! Other locks, such as those of the index cache and the memory budget, come last: none of the above is taken under one.

mod cache;
mod cache_options;
mod catalogue;
mod codec;
mod command;
mod compaction;
mod compaction_options;
mod compat;
mod cursor;
mod db;
pub mod diagnostics;
mod env;
mod error;
mod flush;
mod format;
mod free_space;
mod health;
mod index;
mod io_scheduler;
mod log;
mod manifest;
mod memory_budget;
mod memtable;
mod metrics;
mod model;
mod mutation;
mod options;
mod prefetch;
mod record;
mod repair;
mod request;
mod segmented_log;
mod serde_impls;
mod signal;
mod snapshot;
mod sstable;
pub mod store;
mod stripe;
mod thread_pool;
mod transfer;
mod tree;

pub use cache::{CacheStatus, Forecast, Outcomes, Prediction, Tier};
pub use cache_options::{Admission, Collection, Watermarks};
pub use command::{Change, Command, Metadata, TableOptions};
pub use compaction::{CompactionLimits, ExportWriter, FinishedCompaction, Task, TaskStatus};
pub use compaction_options::{CompactionOptions, LevelRule};
pub use compat::{Area, Covered, Interpreter, Note, Place, Slice};
pub use cursor::{PartitionRange, WantedRange};
pub use db::{CacheSizes, Database, PartitionMeasure, SsTableStatus, Status, TableMaxima, TableStatus, TopPartition};
pub use env::{Access, Clock, DIRECT_ALIGNMENT, DirLock, DiskSpace, Env, FileHandle, FileSystem, MemoryFs};
pub use error::{Error, Result};
#[doc(hidden)]
pub use format::ignore_checksums_on_this_thread;
pub use index::{
    IndexDefinition, IndexId, IndexShape, Match, Metric, Nearest, RowKey, Search, SearchPage, TermCondition,
    TermFunction, TermRange,
};
pub use log::LogSegment;
pub use model::{
    Cell, Cells, Clustering, ClusteringRange, ColumnId, Deletion, Expiry, KeyRef, Life, LogPosition, Marker, Namespace,
    Partition, PartitionBuf, PartitionBuilder, PartitionKey, RangeTombstone, Row, RowBuilder, Rows, Seconds, Span,
    TableId, Timestamp, Token,
};
pub use mutation::{Mutation, Update};
pub use options::{Options, SyncMode};
pub use record::{ExternalRecord, Record, RecordDecoder};
pub use repair::{Damage, Loss, Report, salvage, verify};
pub use request::{Intent, Piece, Read, RowSelection, Scan, ScanPage};
pub use segmented_log::LogOffset;
pub use snapshot::{Snapshot, SnapshotFolder, restore};
pub use sstable::open_files_for_storage;
pub use thread_pool::PoolStatus;
pub use transfer::{
    CachedRows, Download, Export, ExportFolder, ExportListing, ExportSource, ExportUnion, ExportedFile, LoadFolder,
};
pub use tree::{Origin, PartitionVisitor};
