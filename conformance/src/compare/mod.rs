//! Runs generated cases on a reference server and on the server under test, and reports where they differ.
//!
//! `run` takes a case through a `pair` of sessions. A difference is looked up in `known_differences`, and a read is
//! also tried in other forms by `contradiction`. One that remains is cut down by `shrink`, and counted in the `report`.

mod contradiction;
mod known_differences;
mod pair;
mod report;
mod run;
mod shrink;

pub use report::Report;
pub use run::Comparison;
