//! All that this crate takes from `terrace_cql`. No module outside this folder names that crate.
//!
//! - The `Store` interface and its types are re-exported here.
//! - `engine`: the calls into a running CQL engine. `schema`: what is read from the engine's stored schema.

mod engine;
mod schema;

pub use engine::EngineHandle;
pub use schema::{host_id, replication_in, reset_index_builds};
pub use terrace_cql::{
    Consistency, Engine, Error, Hold, Lack, Latches, Member, NodeChange, NodeInfo, Pending, Reading, Replicated,
    Result, Shortfall, SizeEstimate, Store, WriteKind, Writing, failed_read, failed_write,
};
