//! The IF clause of UPDATE and DELETE.

use super::random::Random;
use super::relations::Relations;
use super::table::{Column, Table};
use super::terms::Terms;
use super::values::Values;
use crate::value::Type;

/// Generates IF clauses.
pub(super) struct Conditions<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    pub terms: &'a Terms<'a>,
    pub relations: &'a Relations<'a>,
}

impl Conditions<'_> {
    pub(super) fn if_clause(&self, table: &Table, columns: &[&Column]) -> String {
        if self.random.chance(30) {
            return " IF EXISTS".to_owned();
        }
        let column = || match self.random.any(columns.iter().copied()) {
            Some(column) if self.random.chance(90) => column,
            _ => &table.columns[self.random.below(table.columns.len())],
        };
        let conditions: Vec<_> = (0..self.random.pick(&[1, 1, 1, 2])).map(|_| self.condition(column())).collect();
        format!(" IF {}", conditions.join(" AND "))
    }

    fn condition(&self, Column { name, kind, .. }: &Column) -> String {
        match (kind, self.random.below(10)) {
            (Type::List(element), 0..3) => self.comparison(&format!("{name}[{}]", self.terms.position()), element),
            (Type::Map(key, value), 0..3) => self.comparison(&format!("{name}[{}]", self.terms.key_term(key)), value),
            (Type::List(element) | Type::Set(element) | Type::Map(_, element), 3 | 4) => {
                format!("{name} CONTAINS {}", self.terms.key_term(element))
            }
            (Type::Map(key, _), 5) => format!("{name} CONTAINS KEY {}", self.terms.key_term(key)),
            (Type::User(_, fields), 0..5) => {
                let (field, kind) = self.random.pick(fields);
                self.comparison(&format!("{name}.{field}"), &kind)
            }
            _ => self.comparison(name, kind),
        }
    }

    fn comparison(&self, left: &str, kind: &Type) -> String {
        let term = || if self.random.chance(15) { self.terms.bind("null") } else { self.terms.term(kind) };
        match self.random.word("= = != != < <= > >= IN") {
            "IN" => format!("{left} IN {}", self.relations.choices(|| self.values.pooled(kind), term)),
            operator => format!("{left} {operator} {}", term()),
        }
    }
}
