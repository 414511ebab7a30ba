//! CQL for Terrace: types, parser, schema, planner, executor and system tables.
//!
//! A server holds one [`Engine`] and gives it statements. Each is parsed (`syntax`), planned against a snapshot of the
//! `schema`, and run by the module for its kind: `select`, `write`, `ddl`, `describe` or `access`. Values stay in
//! their serialized form throughout (`types`), and data is reached only through a [`Store`].

pub mod access;
mod ddl;
mod describe;
pub mod engine;
mod error;
pub mod functions;
mod index;
mod replicated;
pub mod restrictions;
pub mod schema;
pub mod select;
mod standalone;
mod store;
pub mod syntax;
mod system;
pub mod term;
mod timestamps;
pub mod types;
mod write;

pub use engine::{
    BatchEntry, ChangeKind, ChangeTarget, Consistency, Engine, FORESIGHT, NodeInfo, Options, Outcome, Prepared,
    Response, ResultColumns, Reuse, Rows, SchemaChange, Session, StatementRef,
};
pub use engine::{Budget, Guardrails, Limits, Requirement, Share, StatementClass, Traced};
pub use error::{Error, FunctionFailure, Lack, Result, Shortfall};
pub use index::forget_builds;
pub use replicated::{Hold, Member, NodeChange, Replicated};
pub use schema::replication_in;
pub use store::{Pending, Reading, SizeEstimate, Store, WriteKind, Writing, failed_read, failed_write};
pub use syntax::ast::BatchKind;
pub use term::{ColumnSpec, Value};
pub use write::Latches;
