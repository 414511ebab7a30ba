//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.
//!
//! A [`Write`] is one prepared `statement`: its keys, its `operation`s on columns, its `using` clause and its
//! `condition`. To `run` statements, each becomes a `bound_statement`, and each partition's `edits` join one fully
//! resolved mutation. Conditional writes (`cas`), counters and list edits depend on `current_rows`: they take the
//! partition's latch, read, and keep the latch until their mutation is visible. Other writes read nothing.

mod batch;
mod batch_size;
mod bound_statement;
mod cas;
mod condition;
mod consistency;
mod current_rows;
mod edits;
mod json;
mod operation;
mod run;
mod statement;
mod using;

pub(crate) use batch::{Batch, execute_batch};
pub(crate) use consistency::kind_of;
pub(crate) use run::execute;
pub(crate) use statement::Write;
