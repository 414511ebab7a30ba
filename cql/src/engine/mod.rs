//! The entry point: statements in, results out. No other module of the crate imports this one.
//!
//! An [`Engine`] (`api`) is shared by all connections. Its futures need a Tokio runtime, and may be dropped at any point.
//!
//! - `planner` makes a `plan` of a statement, and keeps those of prepared statements in a `cache`.
//! - `executor` runs a plan. `prefetch` names the partition that a plan will use.
//! - `write_groups` gather pipelined writes, to be committed together, and a `read_group` reads, to be confirmed together.
//! - `schema_sync` follows and announces schema changes. `tracer` records traced requests, and `auditor` audited ones.
//! - `requirement` says how many replicas a request that timed out needed. `restorer` changes the schema for a restore.

mod api;
mod auditor;
mod cache;
mod executor;
mod load;
mod plan;
mod planner;
mod prefetch;
mod read_group;
mod requirement;
mod restorer;
mod schema_sync;
mod tracer;
mod write_groups;

pub use api::Engine;
pub use load::{LOAD_STATEMENT, LoadHandler};
pub use prefetch::PREFETCH_DEPTH;
pub use read_group::ReadGroup;
pub use requirement::Requirement;
pub use restorer::{KeyspaceRestore, Restorer};
pub use tracer::Traced;
pub use write_groups::{WriteGroup, WriteGroups};

pub use crate::compat::engine::*;
