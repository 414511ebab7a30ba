//! The seam between the query engine and the data: `terrace_cql` calls these traits, and a [`Database`](crate::Database)
//! or `terrace_cluster` implements them. Neither of those crates depends on the other.
//!
//! - `interface`: [`Store`], with the options of its reads and writes. `standalone`: that trait on one database.
//! - `indexed`: searches by index. `views`: how the updates of materialized views are derived.
//! - `replicated`: the further operations of a cluster. `query_engine`: a cluster's calls back into the engine.
//! - `archive`, `bulk_load`: what backups and restores need. `standalone_archive`: those traits on one database.
//! - `error`, `consistency`, `latches`: the request error, consistency levels and partition latches.
//! - [`schema`]: the parts of the stored schema that both sides read.

mod archive;
mod bulk_load;
mod consistency;
mod error;
mod indexed;
mod interface;
mod latches;
mod query_engine;
mod replicated;
pub mod schema;
mod standalone;
mod standalone_archive;
mod views;

pub use archive::{Archivable, Cursor, LogAction, LogEvent, LogReader, MessageHandler, Shard, ShardExport, Survey};
pub use bulk_load::{BulkLoader, FilePiece, LoadSource, copy_files};
pub use consistency::Consistency;
pub use error::{Error, FunctionFailure, Result, Shortfall, ShortfallKind, read_error, write_error};
pub use indexed::Indexed;
pub use interface::{ReadOptions, SizeEstimate, Store, StoreFuture, WriteKind, WriteOptions};
pub use latches::Latches;
pub use query_engine::{NodeInfo, QueryEngine};
pub use replicated::{LatchGuard, Member, NodeChange, Replicated};
pub use standalone_archive::StandaloneArchive;
pub use views::{Affected, Derivation, Derived, VIEW_VERSION_KEY, ViewRules, view_version_in};
