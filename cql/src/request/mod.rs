//! What comes with a statement (`options`), and what it gives back (`outcome`).

mod options;
mod outcome;

pub use options::{BatchEntry, Options, StatementRef};
pub use outcome::{ChangeKind, ChangeTarget, Outcome, Prepared, Response, ResultColumns, Reuse, Rows, SchemaChange};
