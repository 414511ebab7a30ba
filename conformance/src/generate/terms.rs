//! Terms: the many ways to write a value in a statement, and some ways to get it wrong.
//!
//! A bound value stays in the text between two marks, until the whole statement is there to put its markers in order.

use std::cell::Cell;

use super::random::Random;
use super::table::{contains, type_name};
use super::values::{Values, quote};
use crate::value::{Scalar, Type};

const MARK: char = '\u{1}';

pub(super) const NUMBERS: [Scalar; 9] = [
    Scalar::Tinyint,
    Scalar::Smallint,
    Scalar::Int,
    Scalar::Bigint,
    Scalar::Counter,
    Scalar::Varint,
    Scalar::Float,
    Scalar::Double,
    Scalar::Decimal,
];

/// The statement with `?` for each bound value, and the values.
pub(super) fn extract_bound(text: &str) -> (String, Vec<&str>) {
    let parts = text.split(MARK);
    (parts.clone().step_by(2).collect::<Vec<_>>().join("?"), parts.skip(1).step_by(2).collect())
}

/// Whether the value has a set or map of several elements inside at least `depth` brackets.
///
/// Such a value is not bound: Cassandra sorts only an outermost collection, and none in a descending column.
fn may_be_unsorted(value: &str, depth: usize) -> bool {
    let mut open = Vec::new();
    !value.starts_with('\'')
        && value.char_indices().any(|(at, letter)| {
            match letter {
                '[' | '(' | '{' => open.push(letter == '{' && !value[at..].starts_with("{f0:")),
                ']' | ')' | '}' => drop(open.pop()),
                _ => {}
            }
            letter == ',' && open.len() > depth && open.last() == Some(&true)
        })
}

/// Generates terms.
pub(super) struct Terms<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    /// Whether the statement being made may have bind markers.
    pub binding: Cell<bool>,
}

impl Terms<'_> {
    /// `value` as it is, or bound to a marker if the statement has them.
    pub(super) fn bind(&self, value: impl Into<String>) -> String {
        let value = value.into();
        match self.random.below(300) {
            _ if !self.binding.get() || self.random.chance(25) || may_be_unsorted(&value, 1) => value,
            0..4 => format!("{MARK}unset{MARK}"),
            4..6 => format!("{MARK}null{MARK}"),
            6 => format!("{MARK}{}{MARK}", self.random.word("0x 0x 0xffffff")),
            _ => format!("{MARK}{value}{MARK}"),
        }
    }

    /// A term for a key column, which nearly always names a pooled value.
    pub(super) fn key_term(&self, kind: &Type) -> String {
        match self.values.pooled(kind) {
            value if may_be_unsorted(&value, 0) => value,
            value if self.random.chance(97) => self.bind(value),
            _ if matches!(kind, Type::Set(_) | Type::Map(..)) => self.values.value(kind),
            _ => self.term(kind),
        }
    }

    /// A term of the type; now and then null, or wrong.
    pub(super) fn term(&self, kind: &Type) -> String {
        match (self.random.below(100), kind) {
            (0..3, _) => self.bind("null"),
            (3, _) => self.wrong(kind),
            (4 | 5, _) => {
                format!("({}) {}", type_name(kind, self.random.chance(50)), self.bind(self.values.value(kind)))
            }
            (6 | 7, _) => {
                format!("{}({})", self.random.word("fromJson from_json"), self.bind(quote(&self.values.json(kind))))
            }
            (8..18, Type::Scalar(scalar)) => self.computed(*scalar),
            // Cassandra stores an unset field as the empty value, which would make the two servers' data diverge.
            (8..18, Type::User(..)) => self
                .values
                .composite(kind, &|part| self.term(part).replace(&format!("{MARK}unset"), &format!("{MARK}null"))),
            (8..18, _) => self.values.composite(kind, &|part| self.term(part)),
            _ => self.bind(self.values.value(kind)),
        }
    }

    /// A literal that is unlikely to be of the type.
    fn wrong(&self, kind: &Type) -> String {
        // Cassandra stores any constant in a tuple column unchecked, and then fails to read the table.
        if matches!(kind, Type::Tuple(_)) {
            return self.random.word("[] [1] {} {1} (1,1) (1,1,1,1)").to_owned();
        }
        // Cassandra would look a string up as a host name.
        if !contains(kind, Scalar::Inet) && self.random.chance(30) {
            return self.random.word("'x' '' '1'").to_owned();
        }
        self.random.word("1 -1.5 true 0x01 0x 1d [] [1] {} {1} {1:1} (1,1) 99999999999999999999").to_owned()
    }

    /// A scalar in another spelling, or as the result of a function or an operator.
    fn computed(&self, scalar: Scalar) -> String {
        let of = |scalar| self.bind(self.values.value(&Type::Scalar(scalar)));
        let either = self.random.chance(50);
        match scalar {
            _ if scalar != Scalar::Blob && self.random.chance(15) => {
                format!(
                    "blob_as_{scalar}({})",
                    if either { format!("{scalar}AsBlob({})", of(scalar)) } else { "0x".into() }
                )
            }
            _ if NUMBERS.contains(&scalar) && self.random.chance(25) => {
                let from = self.random.pick(&NUMBERS);
                format!("CAST(({from}) {} AS {scalar})", of(from))
            }
            // Never a NaN, whose bits Cassandra leaves to the processor.
            Scalar::Float | Scalar::Double => {
                let operand = |choices| self.random.word(choices);
                format!("{} {} {}", operand("0.0 -0.0 0.1 -1.5 3e38"), operand("+ - * / %"), operand("0.1 -1.5 7 3e38"))
            }
            _ if NUMBERS.contains(&scalar) => {
                format!("{} {} {}", of(scalar), self.random.word("+ - * / %"), of(scalar))
            }
            Scalar::Text | Scalar::Ascii if either => format!("{} + {}", of(scalar), of(scalar)),
            Scalar::Text | Scalar::Ascii => self.random.word("$$a$$ $$it's$$ $$$$").to_owned(),
            Scalar::Blob => {
                let from = self.random.scalar();
                format!("{from}_as_blob({})", of(from))
            }
            Scalar::Timestamp | Scalar::Date if self.random.chance(30) => {
                format!("'2024-01-31' {} {}", self.random.word("+ -"), of(Scalar::Duration))
            }
            Scalar::Timestamp if either => format!("toTimestamp((timeuuid) {})", of(Scalar::Timeuuid)),
            Scalar::Timestamp => {
                let time = self.random.pick(&["", " 12:34", "T12:34:56", " 12:34:56.789"]);
                format!("'2024-02-29{time}{}'", self.random.pick(&["", "Z", "+0530", "-08:00", " UTC"]))
            }
            Scalar::Date if either => format!("toDate((timestamp) {})", of(Scalar::Timestamp)),
            Scalar::Date => self.random.word("'1970-01-01' '2024-02-29' '1969-12-31' '2023-02-29'").to_owned(),
            Scalar::Time => self.random.word("'00:00:00' '12:34:56.789' '23:59:59.999999999' '24:00:00'").to_owned(),
            Scalar::Duration => {
                self.random.word("1mo 30d 1h 1y2mo3d1us1ns P1M PT1H -P2W P0001-02-03T04:05:06").to_owned()
            }
            Scalar::Timeuuid => {
                format!("{}Timeuuid((timestamp) {})", self.random.word("min max"), of(Scalar::Timestamp))
            }
            _ => of(scalar),
        }
    }

    /// A position in a list, which may be outside it.
    pub(super) fn position(&self) -> String {
        self.bind(self.random.word("0 0 0 0 1 1 2 5 -1"))
    }
}
