//! The relations of a WHERE clause.

use super::random::{Random, commas};
use super::table::{Column, Role, Table, names};
use super::terms::Terms;
use super::values::Values;
use crate::value::{Scalar, Type};

/// Generates relations and WHERE clauses.
pub(super) struct Relations<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    pub terms: &'a Terms<'a>,
}

impl Relations<'_> {
    /// `=` on each column, or `IN` with the given chance.
    pub(super) fn exact(&self, columns: &[&Column], in_percent: usize) -> Vec<String> {
        let relation = |column: &&Column| match self.random.chance(in_percent) {
            true => format!(
                "{} IN {}",
                column.name,
                self.choices(|| self.values.pooled(&column.kind), || self.terms.key_term(&column.kind))
            ),
            false => format!("{} = {}", column.name, self.terms.key_term(&column.kind)),
        };
        columns.iter().map(relation).collect()
    }

    /// The right side of IN: a list of terms, or one marker for a list of values.
    pub(super) fn choices(&self, value: impl Fn() -> String, term: impl Fn() -> String) -> String {
        let count = usize::from(self.random.chance(93))..=3;
        let list = format!("[{}]", self.random.list(count.clone(), value));
        match self.terms.bind(&list) {
            bound if bound != list && self.random.chance(50) => bound,
            _ => format!("({})", self.random.list(count, term)),
        }
    }

    /// One or two bounds on `left`.
    fn range(&self, left: &str, term: impl Fn() -> String) -> Vec<String> {
        let sides = self.random.some(1..=2, ["> >=", "< <="]);
        sides.into_iter().map(|operators| format!("{left} {} {}", self.random.word(operators), term())).collect()
    }

    /// Relations that select a range of the token ring.
    pub(super) fn token_range(&self, table: &Table) -> Vec<String> {
        let key = table.with_role(&[Role::Partition]);
        let token = || match self.random.chance(70) {
            true => format!("token({})", commas(key.iter().map(|column| self.terms.key_term(&column.kind)))),
            false => {
                self.terms.bind(self.random.word("0 4611686018427387904 -9223372036854775808 9223372036854775807"))
            }
        };
        let left = format!("token({})", names(&key));
        if self.random.chance(15) { vec![format!("{left} = {}", token())] } else { self.range(&left, token) }
    }

    /// Relations that select some of a partition's rows: a prefix of the clustering key, then a range or a tuple.
    pub(super) fn row_range(&self, table: &Table) -> Vec<String> {
        let clustering = table.with_role(&[Role::Clustering]);
        let (prefix, rest) = clustering.split_at(self.random.within(0..=clustering.len()));
        let mut relations = self.exact(prefix, 25);
        let Some(next) = rest.first() else { return relations };
        let some = || &rest[..self.random.within(1..=rest.len())];
        let tuple = |columns: &[&Column], part: &dyn Fn(&Type) -> String| {
            format!("({})", commas(columns.iter().map(|column| part(&column.kind))))
        };
        let values = |columns| tuple(columns, &|kind| self.values.pooled(kind));
        let terms = |columns| match self.random.chance(30) {
            true => self.terms.bind(values(columns)),
            false => tuple(columns, &|kind| self.terms.key_term(kind)),
        };
        let columns = some();
        match self.random.below(10) {
            0..4 => relations.extend(self.range(&next.name, || self.terms.key_term(&next.kind))),
            4..7 => {
                for operators in self.random.some(1..=2, ["> >=", "< <="]) {
                    let columns = some();
                    relations.push(format!("({}) {} {}", names(columns), self.random.word(operators), terms(columns)));
                }
            }
            7 => relations.push(format!("({}) = {}", names(columns), terms(columns))),
            8 => relations.push(format!(
                "({}) IN {}",
                names(columns),
                self.choices(|| values(columns), || terms(columns))
            )),
            _ => {}
        }
        relations
    }

    /// Relations on one column, of the kind that an index or filtering serves.
    pub(super) fn filter(&self, column: &Column) -> Vec<String> {
        let Column { name, kind, .. } = column;
        let by_element = self.random.chance(if column.open { 95 } else { 40 });
        let relation = match (kind, self.random.below(30)) {
            (Type::List(element) | Type::Set(element), _) | (Type::Map(_, element), 0..10) if by_element => {
                format!("{name} CONTAINS {}", self.terms.key_term(element))
            }
            (Type::Map(key, _), 10..20) if by_element => format!("{name} CONTAINS KEY {}", self.terms.key_term(key)),
            (Type::Map(key, value), _) if by_element => {
                format!("{name}[{}] = {}", self.terms.key_term(key), self.terms.key_term(value))
            }
            (Type::Scalar(Scalar::Text), 20..) if column.indexed => {
                format!("{name} LIKE {}", self.terms.bind(self.random.word("'a%' 'A%' 'a' 'b%' '%a' '%' 'é%'")))
            }
            (_, 0..9) => return self.range(name, || self.terms.key_term(kind)),
            (_, 9) => format!(
                "{name} {} {}",
                self.random.pick(&["!=", "CONTAINS", "LIKE", "CONTAINS KEY"]),
                self.terms.key_term(kind)
            ),
            _ => return self.exact(&[column], 15),
        };
        vec![relation]
    }

    /// Joins relations into a WHERE clause, now and then losing one or gaining a stray one.
    pub(super) fn where_clause(&self, table: &Table, mut relations: Vec<String>) -> String {
        match self.random.below(60) {
            0 if !relations.is_empty() => drop(relations.remove(self.random.below(relations.len()))),
            1 => relations.extend(self.filter(&self.random.pick(&table.columns))),
            2..12 => relations = self.random.some(relations.len()..=relations.len(), relations),
            _ => {}
        }
        if relations.is_empty() { String::new() } else { format!(" WHERE {}", relations.join(" AND ")) }
    }
}
