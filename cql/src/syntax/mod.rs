//! The text of CQL: its syntax tree, the parser that builds it, and the quoting that turns names back into text.

pub mod ast;
mod clause_text;
mod display;
mod keywords;
mod lexer;
mod parser;
mod quote;

pub(crate) use clause_text::clause_text;
pub(crate) use keywords::native_type;
pub(crate) use lexer::starts_with;
pub(crate) use parser::parse_relations;
pub use parser::{parse, parse_type};
pub use quote::{quote_name, quote_string, quote_type_name};

pub use crate::compat::syntax::*;
