//! The parser's position in a statement, and the record of where it failed.
//!
//! An [`Input`] is a value: going back to an earlier one also forgets the markers met since. Errors carry nothing. The
//! [`Source`] records the furthest token at which any alternative failed, and all that would have been accepted there,
//! which is what the user needs to know.

use std::cell::{Cell, RefCell};

use nom::IResult;

use crate::Error;
use crate::syntax::ast::ConstantKind;
use crate::syntax::keywords::is_reserved;
use crate::syntax::lexer::{Kind, Token, next_token, tokens};

/// How many levels a syntax tree may have. Each operator of a chain is a level.
pub(super) const MAX_DEPTH: u8 = 64;

/// The result of every parser.
pub(super) type Parse<'a, T> = IResult<Input<'a>, T, ()>;

/// A statement's text, and the furthest failure in it.
pub(super) struct Source<'a> {
    text: &'a str,
    /// How much text was left at the start of the token that failed.
    remaining: Cell<usize>,
    /// What would have been accepted there.
    expected: RefCell<Vec<&'static str>>,
    /// An error message that says more than `expected`. Setting it ends the parse.
    refusal: Cell<Option<String>>,
}

/// A position between two tokens.
#[derive(Clone, Copy)]
pub(super) struct Input<'a> {
    source: &'a Source<'a>,
    /// The next token.
    pub token: Token<'a>,
    /// The text after it.
    rest: &'a str,
    markers: u32,
    /// The level of the tree that is being parsed.
    depth: u8,
    /// The deepest level reached since the current chain began.
    deepest: u8,
}

impl<'a> Source<'a> {
    pub fn new(text: &'a str) -> Self {
        let expected = RefCell::new(Vec::with_capacity(16));
        Source { text, remaining: Cell::new(text.len()), expected, refusal: Cell::new(None) }
    }

    pub fn start(&'a self) -> Input<'a> {
        let (token, rest) = next_token(self.text);
        Input { source: self, token, rest, markers: 0, depth: 0, deepest: 0 }
    }

    /// The error to report once parsing has failed. Lines count from 1 and columns from 0, as in Cassandra.
    pub fn error(&self) -> Error {
        let (before, after) = self.text.split_at(self.text.len() - self.remaining.get());
        let line = before.matches('\n').count() + 1;
        let column = before.rsplit('\n').next().map_or(0, |start| start.chars().count());
        let message =
            self.refusal.take().unwrap_or_else(|| self.mismatch(next_token(after).0, is_among_role_options(before)));
        Error::Syntax(format!("line {line}:{column} {message}"))
    }

    fn mismatch(&self, token: Token<'_>, is_secret: bool) -> String {
        let found = match (token.kind, token.text) {
            (Kind::Unclosed, "--" | "//") => return "this comment needs a line break after it".into(),
            (Kind::Unclosed, "/*") => return "this comment is never closed".into(),
            (Kind::Unclosed, _) => return "this quote is never closed".into(),
            (Kind::End, _) => "the end of the statement".into(),
            // A string could be a password.
            (Kind::Constant(ConstantKind::String), _) => "a string".into(),
            _ if is_secret => "something else".into(),
            (_, text) => format!("'{text:.40}'"),
        };
        let mut choices: Vec<String> = Vec::new();
        for expected in self.expected.borrow().iter() {
            let is_symbol = !expected.starts_with(|c: char| c.is_ascii_alphabetic());
            let choice = if is_symbol { format!("'{}'", expected.replace(' ', "")) } else { (*expected).into() };
            if !choices.contains(&choice) {
                choices.push(choice);
            }
        }
        let wanted_name = choices.iter().any(|choice| choice.ends_with("name"));
        let hint = if wanted_name && !is_secret && is_reserved(token.text) {
            ", which as a name needs double quotes"
        } else {
            ""
        };
        let last = choices.pop().unwrap_or_default();
        let others = if choices.is_empty() { String::new() } else { choices.join(", ") + " or " };
        format!("expected {others}{last}, but found {found}{hint}")
    }
}

/// Whether what follows `text` comes after the name of a role or a user, where it could be a badly quoted password.
fn is_among_role_options(text: &str) -> bool {
    let mut rest = tokens(text).skip(1).map(|token| token.text);
    rest.next().is_some_and(|object| ["ROLE", "USER"].iter().any(|it| it.eq_ignore_ascii_case(object)))
        && rest.next().is_some()
}

impl<'a> Input<'a> {
    /// The position after the next token.
    pub fn next(self) -> Self {
        let (token, rest) = next_token(self.rest);
        Input { token, rest, ..self }
    }

    /// Whether the next token is this keyword or symbol.
    pub fn at(&self, text: &str) -> bool {
        self.token.text.eq_ignore_ascii_case(text)
    }

    /// Consumes the next token if `accept` makes something of it.
    pub fn take<T>(self, expected: &'static str, accept: impl FnOnce(Token<'a>) -> Option<T>) -> Parse<'a, T> {
        match accept(self.token) {
            Some(value) => Ok((self.next(), value)),
            None => Err(self.expected(expected)),
        }
    }

    /// Fails this alternative, and notes what it wanted.
    pub fn expected(&self, what: &'static str) -> nom::Err<()> {
        let furthest = self.source.remaining.get();
        if self.remaining() <= furthest {
            let mut expected = self.source.expected.borrow_mut();
            if self.remaining() < furthest {
                self.source.remaining.set(self.remaining());
                expected.clear();
            }
            expected.push(what);
        }
        nom::Err::Error(())
    }

    /// Fails the whole statement at this place.
    pub fn refuse(&self, message: String) -> nom::Err<()> {
        self.source.remaining.set(self.remaining());
        self.source.refusal.set(Some(message));
        nom::Err::Failure(())
    }

    fn remaining(&self) -> usize {
        self.token.text.len() + self.rest.len()
    }

    pub fn marker_count(&self) -> usize {
        self.markers as usize
    }

    /// Counts a marker, and gives its index.
    pub fn count_marker(self) -> (Self, usize) {
        (Input { markers: self.markers.saturating_add(1), ..self }, self.marker_count())
    }

    /// Runs `parser` one level down. Every recursion of the grammar goes through here.
    pub fn nested<T>(self, parser: impl FnOnce(Self) -> Parse<'a, T>) -> Parse<'a, T> {
        let depth = self.depth + 1;
        let (rest, value) = parser(Input { depth, deepest: self.deepest.max(depth), ..self }.within_bounds()?)?;
        Ok((Input { depth: self.depth, ..rest }, value))
    }

    /// Parses `first`, then lets `extend` wrap the result again and again, as in `a + b + c` or `a.b[1]`.
    ///
    /// `extend` answers `Err(value)` when the chain ends. Each link pushes all before it one level down.
    pub fn chain<T>(
        self,
        first: impl FnOnce(Self) -> Parse<'a, T>,
        mut extend: impl FnMut(Self, T) -> Parse<'a, Result<T, T>>,
    ) -> Parse<'a, T> {
        let (mut input, mut value) = first(Input { deepest: self.depth, ..self })?;
        loop {
            (input, value) = match extend(input, value)? {
                (rest, Ok(longer)) => (Input { deepest: rest.deepest + 1, ..rest }.within_bounds()?, longer),
                (_, Err(whole)) => return Ok((Input { deepest: input.deepest.max(self.deepest), ..input }, whole)),
            };
        }
    }

    fn within_bounds(self) -> Result<Self, nom::Err<()>> {
        if self.deepest > MAX_DEPTH {
            return Err(self.refuse(format!("an expression can nest {MAX_DEPTH} deep, counting each operator")));
        }
        Ok(self)
    }
}
