//! Runs generated cases on a reference server and on the server under test, and reports where they differ.

mod excuse;
mod pair;
mod report;
mod run;
mod second_opinion;
mod shrink;

pub use report::Report;
pub use run::Comparison;
