//! CQL for Terrace: types, parser, schema, planner, executor and system tables.

mod error;
pub mod functions;
pub mod schema;
pub mod syntax;
pub mod term;
pub mod types;

pub use error::{Error, FunctionFailure, Result};
