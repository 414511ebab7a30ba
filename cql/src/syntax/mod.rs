//! The text of CQL: its syntax tree and the parser that builds it.

pub mod ast;
