//! `DESCRIBE`: the schema as rows of names, and of statements that create it again.

mod elements;
mod execute;
mod statements;

pub(crate) use execute::execute;
