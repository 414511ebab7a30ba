//! Splits text into tokens, one at a time.
//!
//! The longest spelling wins, so `1e5` is a number, `1d` a duration and `123e4567-...` a UUID. As in
//! Cassandra, a minus sign directly before a number belongs to it: `a-1` is `a` and `-1`.

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, tag_no_case, take_till, take_until, take_while, take_while_m_n};
use nom::character::complete::{char, digit1, hex_digit1, multispace1, one_of};
use nom::combinator::{not, opt, peek, recognize, verify};
use nom::multi::{many0_count, many1_count};
use nom::{IResult, Parser};

use super::ast::ConstantKind;

/// The smallest unit of a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token<'a> {
    pub kind: Kind,
    /// As written, quotes included.
    pub text: &'a str,
}

/// The class of a [`Token`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A keyword or an unquoted name.
    Word,
    /// A name in double quotes, perhaps empty.
    QuotedName,
    Constant(ConstantKind),
    /// Punctuation, or any character that CQL has no use for.
    Symbol,
    /// The opening of a string, a quoted name or a comment that is never closed.
    Unclosed,
    End,
}

type Lexed<'a, T = &'a str> = IResult<&'a str, T, ()>;

/// The first token of `text`, and what follows it.
pub(super) fn next_token(text: &str) -> (Token<'_>, &str) {
    let text = many0_count(alt((multispace1, comment))).parse(text).map_or(text, |(rest, _)| rest);
    let (kind, length) = classify(text);
    let (text, rest) = text.split_at(length);
    (Token { kind, text }, rest)
}

/// Whether the first token of `text` is this keyword.
pub(crate) fn starts_with(text: &str, keyword: &str) -> bool {
    next_token(text).0.text.eq_ignore_ascii_case(keyword)
}

/// The tokens of `text`, as far as it has any.
pub(super) fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    let all = std::iter::successors(Some(next_token(text)), |(_, rest)| Some(next_token(rest)));
    all.map(|(token, _)| token).take_while(|token| !matches!(token.kind, Kind::End | Kind::Unclosed))
}

/// The kind and the length of the token at the very start of `text`.
fn classify(text: &str) -> (Kind, usize) {
    let closed = |kind, lexed: Lexed<'_>| lexed.map_or((Kind::Unclosed, 1), |(_, token)| (kind, token.len()));
    match text.as_bytes() {
        [] => (Kind::End, 0),
        [b'\'', ..] => closed(Kind::Constant(ConstantKind::String), in_quotes(text, "'", "''")),
        [b'$', b'$', ..] => closed(Kind::Constant(ConstantKind::String), between(text, "$$", "$$")),
        [b'"', ..] => closed(Kind::QuotedName, in_quotes(text, "\"", "\"\"")),
        [b'/', b'*' | b'/', ..] | [b'-', b'-', ..] => (Kind::Unclosed, 2),
        [b'<' | b'>' | b'!' | b'+' | b'-', b'=', ..] | [b'.', b'.', ..] => (Kind::Symbol, 2),
        [first, ..] if first.is_ascii_alphanumeric() || *first == b'-' => word_or_constant(text),
        _ => (Kind::Symbol, text.chars().next().map_or(0, char::len_utf8)),
    }
}

fn word_or_constant(text: &str) -> (Kind, usize) {
    let mut longest = (Kind::Symbol, 0);
    let mut offer = |kind, lexed: Lexed<'_>| match lexed {
        Ok((_, token)) if token.len() > longest.1 => longest = (kind, token.len()),
        _ => {}
    };
    let constant = Kind::Constant;
    match text.strip_prefix('-').unwrap_or(text).as_bytes().first() {
        Some(b'0'..=b'9') => {
            offer(constant(ConstantKind::Integer), integer(text));
            offer(constant(ConstantKind::Float), float(text));
            offer(constant(ConstantKind::Duration), duration_with_units(text));
            offer(constant(ConstantKind::Hex), recognize((tag_no_case("0x"), opt(hex_digit1))).parse(text));
        }
        Some(b'P') => offer(constant(ConstantKind::Duration), iso_duration(text)),
        Some(b'n' | b'N' | b'i' | b'I') => offer(constant(ConstantKind::Float), special_float(text)),
        Some(b't' | b'T' | b'f' | b'F') => {
            offer(constant(ConstantKind::Boolean), alt((tag_no_case("true"), tag_no_case("false"))).parse(text));
        }
        _ => {}
    }
    if text.starts_with(|c: char| c.is_ascii_alphabetic()) {
        offer(Kind::Word, take_while(|c: char| c.is_ascii_alphanumeric() || c == '_')(text));
    }
    if text.as_bytes().get(8) == Some(&b'-') {
        offer(constant(ConstantKind::Uuid), uuid(text));
    }
    (longest.0, longest.1.max(1))
}

fn comment(text: &str) -> Lexed<'_> {
    let line = (alt((tag("--"), tag("//"))), take_till(|c| c == '\n' || c == '\r'), one_of("\n\r"));
    alt((recognize(line), |text| between(text, "/*", "*/"))).parse(text)
}

fn between<'a>(text: &'a str, open: &str, close: &str) -> Lexed<'a> {
    recognize((tag(open), take_until(close), tag(close))).parse(text)
}

fn in_quotes<'a>(text: &'a str, quote: &str, escaped: &str) -> Lexed<'a> {
    recognize((tag(quote), many0_count(alt((is_not(quote), tag(escaped)))), tag(quote))).parse(text)
}

fn integer(text: &str) -> Lexed<'_> {
    recognize((opt(char('-')), digit1)).parse(text)
}

/// A dot that starts the `..` of a range is not part of the number: `1..2` is 1 to 2, and `1...2` is 1. to 2.
fn float(text: &str) -> Lexed<'_> {
    let starts_slice = (tag(".."), not(char('.')));
    // Not `digit0`: at the end of the input it leaves a rest from which `recognize` takes the wrong length.
    let fraction = (not(starts_slice), char('.'), opt(digit1));
    let exponent = (one_of("eE"), opt(one_of("+-")), digit1);
    recognize((integer, opt(fraction), opt(exponent))).parse(text)
}

fn special_float(text: &str) -> Lexed<'_> {
    recognize((opt(char('-')), alt((tag_no_case("nan"), tag_no_case("infinity"))))).parse(text)
}

fn uuid(text: &str) -> Lexed<'_> {
    let hex = |count| take_while_m_n(count, count, |c: char| c.is_ascii_hexdigit());
    let group = |count| (char('-'), hex(count));
    recognize((hex(8), group(4), group(4), group(4), group(12))).parse(text)
}

/// `1y2mo3w4d5h6m7s8ms9us10ns`.
fn duration_with_units(text: &str) -> Lexed<'_> {
    let seconds_fraction = recognize((one_of("mMuUµnN"), one_of("sS")));
    let months = recognize((one_of("mM"), one_of("oO")));
    let unit = alt((seconds_fraction, months, recognize(one_of("yYwWdDhHmMsS"))));
    recognize((opt(char('-')), many1_count((digit1, unit)))).parse(text)
}

/// `P0001-02-03T04:05:06`, `P2W` or `P1Y2M3DT4H5M6S`.
fn iso_duration(text: &str) -> Lexed<'_> {
    let digits = |count| take_while_m_n(count, count, |c: char| c.is_ascii_digit());
    let field = |separator| (char(separator), digits(2));
    let alternative = (digits(4), field('-'), field('-'), field('T'), field(':'), field(':'));
    let part = |designator| opt((digit1, char(designator)));
    let time = (char('T'), peek((digit1, one_of("HMS"))), part('H'), part('M'), part('S'));
    let designated = verify(recognize((part('Y'), part('M'), part('D'), opt(time))), |parts: &str| !parts.is_empty());
    let body = alt((recognize(alternative), recognize((digit1, char('W'))), designated));
    recognize((opt(char('-')), char('P'), body)).parse(text)
}
