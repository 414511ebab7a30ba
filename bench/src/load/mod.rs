//! Loads in the manner of YCSB, on a table whose values follow from their keys, so that every read is checked.
//!
//! `shape` says what a row holds, `choose` which rows are used, and `table` runs the operations.

mod choose;
mod shape;
mod table;

pub use choose::{Distribution, Mix, Operation};
pub use shape::Shape;
pub use table::Table;
