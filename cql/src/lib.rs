//! CQL for Terrace: types, parser, schema, planner, executor and system tables.
//!
//! A server holds one [`Engine`] and gives it statements. Values stay in their serialized form throughout, and data is
//! reached only through a [`Store`]. From the bottom up; no module imports one on a later line:
//!
//! - `syntax`: the parser. `types`: CQL types and their values. `password`: bcrypt hashes.
//! - `topology`: what differs between a standalone node and a cluster. `timestamps`: the server's write timestamps.
//! - `schema`: keyspaces, tables and roles. `keys`: primary keys as bytes. `index_folding`: how an index compares values.
//! - `text_search`: `LIKE`, and the analyzers of text.
//! - `binding`, `functions`, `term`: expressions. `masks`: masked columns. `restrictions`: the `WHERE` clause.
//! - `budget`, `limits`, `pacer`, `request`, `traces`: a request's memory, time, options, result and trace.
//! - `access`: logins and permissions. `index`: the terms of indexes. `view`: materialized views.
//! - `latch_groups`: writes that share a partition's latch.
//! - `violations`, `diagnostics`, `audit`: what is counted, measured and logged for the operator.
//! - `services`: what all statements share. `context`: that, with one request. `guardrails`: the checks of that request.
//! - `ddl`, `dcl`, `describe`, `system`, `select`, `write`: the statements, and the system tables.
//! - `engine`: plans statements and runs them.

pub mod access;
pub mod audit;
mod binding;
mod budget;
mod compat;
mod context;
mod dcl;
mod ddl;
mod describe;
pub mod diagnostics;
pub mod engine;
mod error;
pub mod functions;
mod guardrails;
mod index;
mod index_folding;
mod keys;
mod latch_groups;
mod limits;
mod masks;
mod pacer;
mod password;
mod request;
pub mod restrictions;
pub mod schema;
pub mod select;
mod services;
pub mod syntax;
mod system;
pub mod term;
mod text_search;
mod timestamps;
mod topology;
mod traces;
pub mod types;
mod view;
mod violations;
mod write;

pub use access::Session;
pub use binding::{ColumnSpec, Value};
pub use budget::{Budget, Reservation};
pub use compat::root::*;
pub use engine::{
    Engine, LOAD_STATEMENT, LoadHandler, PREFETCH_DEPTH, ReadGroup, Requirement, Traced, WriteGroup, WriteGroups,
};
pub use guardrails::is_too_many_tombstones;
pub use limits::{Guardrails, Limits, StatementClass, Threshold};
pub use request::{
    BatchEntry, ChangeKind, ChangeTarget, Options, Outcome, Prepared, Response, ResultColumns, Reuse, Rows,
    SchemaChange, StatementRef,
};
pub use services::NodeTables;
pub use syntax::ast::BatchKind;
pub use terrace_storage::store::{
    Consistency, Error, FunctionFailure, Latches, Member, NodeChange, NodeInfo, Replicated, Result, Shortfall,
    SizeEstimate, Store, WriteKind,
};
use terrace_storage::store::{LatchGuard, ReadOptions, StoreFuture, WriteOptions};
