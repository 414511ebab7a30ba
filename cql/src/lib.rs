//! CQL for Terrace: types, parser, schema, planner, executor and system tables.
//!
//! A server holds one [`Engine`] and gives it statements. Each is parsed (`syntax`), planned against a snapshot of the
//! `schema`, and run by the module for its kind: `select`, `write`, `ddl`, `describe` or `access`. Values stay in
//! their serialized form throughout (`types`), and data is reached only through a [`Store`].

pub mod access;
mod compat;
mod ddl;
mod describe;
pub mod engine;
mod error;
pub mod functions;
mod index;
pub mod restrictions;
pub mod schema;
pub mod select;
pub mod syntax;
mod system;
pub mod term;
mod timestamps;
pub mod types;
mod write;

pub use compat::*;
pub use engine::{
    BatchEntry, ChangeKind, ChangeTarget, Engine, FORESIGHT, Options, Outcome, Prepared, Response, ResultColumns,
    Reuse, Rows, SchemaChange, Session, StatementRef,
};
pub use engine::{Budget, Guardrails, Limits, Requirement, Share, StatementClass, Traced};
pub use syntax::ast::BatchKind;
pub use term::{ColumnSpec, Value};
pub use terrace_storage::store::{
    Consistency, Error, FunctionFailure, Latches, Member, NodeChange, NodeInfo, Replicated, Result, Shortfall,
    SizeEstimate, Store, WriteKind,
};
use terrace_storage::store::{LatchGuard, ReadOptions, StoreFuture, WriteOptions};
