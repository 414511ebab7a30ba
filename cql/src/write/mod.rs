//! `INSERT`, `UPDATE`, `DELETE` and `BATCH`.
//!
//! A [`Write`] is one prepared `statement`: its keys, its `operation`s on columns, its `using` clause and its
//! `condition`. To `run` statements, each becomes a `bound_statement`, and the `builder` joins each partition's
//! `edits` into one fully resolved mutation. Conditional writes (`cas`), counters and list edits depend on
//! `current_rows`: they take the partition's latch, read, and keep the latch until their mutation is visible. Other
//! writes are `blind`: they read nothing. Most of those are a `row_write`, which needs no builder. Each mutation passes the `guardrails`.

mod batch;
mod batch_size;
mod blind;
mod bound_statement;
mod builder;
mod cas;
mod condition;
mod consistency;
mod current_rows;
mod edits;
mod guardrails;
mod json;
mod operation;
mod row_write;
mod run;
mod statement;
mod using;

pub(crate) use batch::{Batch, encode_batch, execute_batch};
pub(crate) use blind::Commit;
pub(crate) use consistency::kind_of;
pub(crate) use run::{encode, execute};
pub(crate) use statement::Write;
