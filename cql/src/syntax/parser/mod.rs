//! The grammar of CQL, as nom parsers over tokens.
//!
//! Parsing takes linear time: wherever the grammar nests, a few tokens of lookahead choose the one
//! alternative to try. Nesting is bounded (see `input`), so neither the parser nor the code that
//! walks its trees can overflow the stack.

mod access;
mod combinators;
mod ddl;
mod describe;
mod input;
mod names;
mod properties;
mod relation;
mod select;
mod table;
mod term;
#[cfg(test)]
mod tests;
mod types;
mod unsupported;
mod view;
mod write;

use nom::Parser;
use nom::branch::alt;
use nom::combinator::opt;
use nom::sequence::{preceded, terminated};

use self::combinators::{repeated, tag};
use self::input::{Input, Parse, Source};
use super::ast::{Parsed, Relation, Statement, TypeName};
use super::lexer::{Kind, tokens};
use crate::{Result, ensure};

/// The protocol counts bound values in 16 bits.
const MAX_MARKERS: usize = u16::MAX as usize;
/// A tree takes some fifty bytes for each token, far more than the text does.
const MAX_TOKENS: usize = 1 << 20;

/// Parses one statement, which any number of semicolons may follow.
pub fn parse(text: &str) -> Result<Parsed> {
    ensure!(
        text.len() <= MAX_TOKENS || tokens(text).nth(MAX_TOKENS).is_none(),
        "a statement can have {MAX_TOKENS} words, constants and symbols; bind large collections as values"
    );
    let source = Source::new(text);
    let whole = terminated(statement, (repeated(tag(";")), end)).parse(source.start());
    let (rest, statement) = whole.map_err(|_| source.error())?;
    let marker_count = rest.marker_count();
    ensure!(marker_count <= MAX_MARKERS, "a statement can have {MAX_MARKERS} bind markers, not {marker_count}");
    Ok(Parsed { statement, marker_count })
}

/// Parses the name of a type, such as `map<text, frozen<address>>`.
pub fn parse_type(text: &str) -> Result<TypeName> {
    let source = Source::new(text);
    let whole = terminated(types::type_name, end).parse(source.start());
    whole.map(|(_, name)| name).map_err(|_| source.error())
}

/// Parses what follows `WHERE`.
pub(crate) fn parse_relations(text: &str) -> Result<Vec<Relation>> {
    let source = Source::new(text);
    let whole = terminated(relation::relations, end).parse(source.start());
    whole.map(|(_, relations)| relations).map_err(|_| source.error())
}

fn statement(input: Input<'_>) -> Parse<'_, Statement> {
    alt((
        select::select.map(|select| Statement::Select(Box::new(select))),
        write::modification.map(|modification| Statement::Modification(Box::new(modification))),
        write::batch.map(Statement::Batch),
        preceded(tag("USE"), names::name).map(Statement::Use),
        preceded((tag("TRUNCATE"), opt(table::table_keyword)), names::qualified_name).map(Statement::Truncate),
        ddl::ddl.map(|ddl| Statement::Ddl(Box::new(ddl))),
        describe::describe.map(Statement::Describe),
        access::access.map(|access| Statement::Access(Box::new(access))),
    ))
    .parse(input)
}

fn end(input: Input<'_>) -> Parse<'_, ()> {
    input.take("the end of the statement", |token| (token.kind == Kind::End).then_some(()))
}
