//! What a SELECT selects: columns, their parts, and functions of them.

use super::random::Random;
use super::table::{Clock, Column, Role, Table, names, type_name};
use super::terms::{NUMBERS, Terms};
use super::values::Values;
use crate::value::{Scalar, Type};

/// The alias of a selector whose values differ from run to run.
pub(super) const VARYING: &str = " AS varying";

/// Generates selectors.
pub(super) struct Selectors<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    pub terms: &'a Terms<'a>,
}

impl Selectors<'_> {
    pub(super) fn selector(&self, table: &Table) -> String {
        let column = self.random.pick(&table.columns);
        let selector = match self.random.below(100) {
            0..35 => column.name,
            35..48 => return self.cell_property(table),
            48..51 => format!("token({})", names(&table.with_role(&[Role::Partition]))),
            51..53 => {
                format!("({}) {}", type_name(&column.kind, false), self.terms.bind(self.values.value(&column.kind)))
            }
            53..56 => {
                let (name, other) = (&column.name, self.random.pick(&table.columns).name);
                self.random.pick(&[
                    format!("[{name}, {name}]"),
                    format!("({name}, {other})"),
                    format!("{{{name}: {other}}}"),
                ])
            }
            _ => {
                let (text, kind) = if self.random.chance(50) { self.part(&column) } else { (column.name, column.kind) };
                if self.random.chance(70) { self.function(table, &text, &kind) } else { text }
            }
        };
        selector + &self.random.maybe(15, || self.random.pick(&[" AS x", " AS \"Y\""]))
    }

    pub(super) fn aggregate(&self, table: &Table) -> String {
        let column = self.random.pick(&table.columns);
        let (text, kind) = if self.random.chance(20) { self.part(&column) } else { (column.name, column.kind) };
        match kind {
            _ if self.random.chance(20) => self.random.word("count(*) count(1)").to_owned(),
            _ if is_number(&kind) || self.random.chance(2) => {
                format!("{}({text})", self.random.word("sum avg sum avg min max"))
            }
            _ => format!("{}({text})", self.random.word("min max count")),
        }
    }

    /// A TTL or a write time.
    fn cell_property(&self, table: &Table) -> String {
        let column = if self.random.chance(3) { &table.columns[0] } else { self.random.pick(&table.non_key()) };
        let target = if self.random.chance(40) { self.part(column).0 } else { column.name.clone() };
        match (self.random.word("ttl writetime maxwritetime"), table.clock) {
            (function @ "ttl", _) | (function, Clock::Client) => format!("{function}({target})"),
            (function, _) => format!("{function}({target}){VARYING}"),
        }
    }

    /// An element, a range of elements or a field of the column, or else the column, with its type.
    fn part(&self, Column { name, kind, .. }: &Column) -> (String, Type) {
        match kind {
            Type::Set(key) | Type::Map(key, _) if self.random.chance(50) => {
                let bound = || self.random.maybe(70, || self.terms.key_term(key));
                (format!("{name}[{} .. {}]", bound(), bound()), kind.clone())
            }
            Type::Set(key) => (format!("{name}[{}]", self.terms.key_term(key)), (**key).clone()),
            Type::Map(key, value) => (format!("{name}[{}]", self.terms.key_term(key)), (**value).clone()),
            Type::User(_, fields) => {
                let (field, kind) = self.random.pick(fields);
                (format!("{name}.{field}"), kind)
            }
            _ => (name.clone(), kind.clone()),
        }
    }

    /// A function or an operator applied to `text`, which has type `kind`.
    fn function(&self, table: &Table, text: &str, kind: &Type) -> String {
        let call = |functions| format!("{}({text})", self.random.word(functions));
        match (kind, self.random.below(20)) {
            (_, 0..3) => call("toJson to_json"),
            (_, 3) => call("mask_null mask_default mask_hash"),
            (_, 4) if self.random.chance(50) => {
                format!("mask_replace({text}, {})", self.terms.bind(self.values.value(kind)))
            }
            (_, 4) => call("abs toDate collection_count map_keys intAsBlob blobAsInt"),
            (Type::Scalar(scalar), 5 | 6) => format!("{scalar}_as_blob({text})"),
            (Type::Scalar(_), 7 | 8) => format!("CAST({text} AS {})", self.random.word("text ascii")),
            (Type::Scalar(_), 9) => format!("CAST({text} AS {})", self.random.scalar()),
            (Type::Scalar(_), _) if is_number(kind) => self.numeric(table, text),
            (Type::Scalar(Scalar::Text | Scalar::Ascii), 10..15) => {
                format!("{text} + {}", self.terms.bind(self.values.value(kind)))
            }
            (Type::Scalar(Scalar::Text | Scalar::Ascii), _) => {
                format!(
                    "mask_{}({text}, {}, {})",
                    self.random.word("inner outer"),
                    self.terms.position(),
                    self.terms.position()
                )
            }
            (Type::Scalar(Scalar::Blob), _) => format!("blob_as_{}({text})", self.random.scalar()),
            (Type::Scalar(Scalar::Timestamp | Scalar::Date), 10..13) => {
                format!(
                    "{text} {} {}",
                    self.random.word("+ -"),
                    self.terms.bind(self.values.value(&Type::Scalar(Scalar::Duration)))
                )
            }
            (Type::Scalar(Scalar::Timestamp | Scalar::Date | Scalar::Timeuuid | Scalar::Time), 13..16) => {
                format!("floor({text}, {})", self.random.word("1ms 5m 1h 1d 7d 1mo 1y"))
            }
            (Type::Scalar(Scalar::Timestamp | Scalar::Date | Scalar::Timeuuid), _) => {
                call("toDate to_timestamp toUnixTimestamp min_timeuuid maxTimeuuid")
            }
            (Type::List(_) | Type::Set(_), _) => {
                call("collection_count collection_min collection_max collection_sum collection_avg")
            }
            (Type::Map(..), _) => call("collection_count map_keys map_values"),
            (Type::Vector(..), _) => {
                let function = self.random.word("cosine euclidean dot_product");
                format!("similarity_{function}({text}, {})", self.terms.bind(self.values.value(kind)))
            }
            _ => call("toJson"),
        }
    }

    fn numeric(&self, table: &Table, text: &str) -> String {
        let other = self.random.pick(&NUMBERS);
        let literal = || self.terms.bind(self.values.value(&Type::Scalar(other)));
        let operand = match self.random.any(table.columns.iter().filter(|column| is_number(&column.kind))) {
            Some(column) if self.random.chance(40) => column.name.clone(),
            _ if self.random.chance(50) => format!("({other}) {}", literal()),
            _ => literal(),
        };
        match self.random.below(20) {
            0..5 => format!("CAST({text} AS {other})"),
            5 | 6 => format!("-{text}"),
            7..10 => format!("{}({text})", self.random.word("abs round")),
            10 => format!("{}({text} % 50)", self.random.word("exp log log10")),
            11..14 => format!("{operand} {} {text}", self.random.word("+ - * / %")),
            _ => format!("{text} {} {operand}", self.random.word("+ - * / %")),
        }
    }
}

fn is_number(kind: &Type) -> bool {
    matches!(kind, Type::Scalar(scalar) if NUMBERS.contains(scalar))
}
