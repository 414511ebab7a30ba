//! SELECT, from its clauses.

use super::random::{Random, commas};
use super::relations::Relations;
use super::selectors::Selectors;
use super::table::{Column, Role, Table, names};
use super::terms::Terms;
use super::values::Values;

/// Generates SELECT statements.
pub(super) struct Selects<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    pub terms: &'a Terms<'a>,
    pub relations: &'a Relations<'a>,
    pub selectors: &'a Selectors<'a>,
}

impl Selects<'_> {
    pub(super) fn select(&self, table: &Table) -> String {
        if let Some(embedding) = table.embedding.as_ref().filter(|_| self.random.chance(10)) {
            return self.nearest(table, embedding);
        }
        let key = table.with_role(&[Role::Partition]);
        let by_key = self.random.chance(55);
        let mut relations = match by_key {
            true => self.relations.exact(&key, 25),
            false if self.random.chance(25) => self.relations.token_range(table),
            false => Vec::new(),
        };
        let form = self.random.below(100);
        let distinct = form < 6;
        let mut needs_filtering = false;
        if !distinct && self.random.chance(if by_key { 60 } else { 15 }) {
            relations.extend(self.relations.row_range(table));
            needs_filtering = !by_key;
        }
        for _ in 0..self.random.pick(if by_key || distinct { &[0, 0, 0, 0, 1] } else { &[0, 1, 1, 1, 2] }) {
            let indexed =
                self.random.any(table.columns.iter().filter(|column| column.indexed && self.random.chance(70)));
            let candidates = if by_key { table.non_key() } else { table.columns.iter().collect() };
            let column = indexed.unwrap_or_else(|| self.random.pick(&candidates));
            if relations.iter().all(|relation| !relation.contains(&column.name)) || self.random.chance(15) {
                relations.extend(self.relations.filter(column));
            }
            needs_filtering |= indexed.is_none() || self.random.chance(40);
        }

        let (selection, group_by) = match form {
            _ if distinct => (self.distinct(table), String::new()),
            ..16 => (self.aggregates(table), String::new()),
            16..26 => (self.aggregates(table), self.group_by(table, by_key)),
            26..60 => ("*".to_owned(), self.random.maybe(3, || self.group_by(table, by_key))),
            _ => (self.random.list(1..=3, || self.selectors.selector(table)), String::new()),
        };
        let limit = || self.terms.bind(if self.random.chance(2) { "0" } else { self.random.word("1 2 3 5 10") });
        [
            format!("SELECT {}{selection} FROM {}", self.random.maybe(8, || "JSON "), table.name),
            self.relations.where_clause(table, relations),
            group_by,
            self.random.maybe(if by_key { 30 } else { 2 }, || self.order_by(table)),
            self.random.maybe(12, || format!(" PER PARTITION LIMIT {}", limit())),
            self.random.maybe(25, || format!(" LIMIT {}", limit())),
            self.random.maybe(if needs_filtering { 95 } else { 20 }, || " ALLOW FILTERING"),
        ]
        .concat()
    }

    fn distinct(&self, table: &Table) -> String {
        let extra = if self.random.chance(5) { table.non_key() } else { table.with_role(&[Role::Static]) };
        format!("DISTINCT {}", names(&[table.with_role(&[Role::Partition]), self.random.some(0..=2, extra)].concat()))
    }

    fn aggregates(&self, table: &Table) -> String {
        self.random.list(1..=3, || {
            if self.random.chance(70) { self.selectors.aggregate(table) } else { self.selectors.selector(table) }
        })
    }

    fn group_by(&self, table: &Table, by_key: bool) -> String {
        let (key, partition) = (table.key(), table.with_role(&[Role::Partition]).len());
        let end = self.random.within(if self.random.chance(5) { 1 } else { partition }..=key.len());
        let start = if by_key && self.random.chance(30) { self.random.below(end) } else { 0 };
        format!(" GROUP BY {}", names(&key[start..end]))
    }

    fn order_by(&self, table: &Table) -> String {
        let clustering = table.with_role(&[Role::Clustering]);
        if clustering.is_empty() {
            return self.random.maybe(5, || format!(" ORDER BY {}", self.random.pick(&table.columns).name));
        }
        let end = self.random.within(1..=clustering.len());
        let start = if self.random.chance(10) { self.random.below(end) } else { 0 };
        let reversed = self.random.chance(70);
        let ordering = |column: &&Column| {
            let descending = column.descending ^ reversed ^ self.random.chance(3);
            format!("{} {}", column.name, if descending { "DESC" } else { "ASC" })
        };
        format!(" ORDER BY {}", commas(clustering[start..end].iter().map(ordering)))
    }

    fn nearest(&self, table: &Table, Column { name, .. }: &Column) -> String {
        let point = self.values.point();
        let relations = if self.random.chance(30) {
            self.relations.exact(&table.with_role(&[Role::Partition]), 0)
        } else {
            Vec::new()
        };
        format!(
            "SELECT similarity_euclidean({name}, {point}) FROM {}{} ORDER BY {name} ANN OF {} LIMIT {}",
            table.name,
            self.relations.where_clause(table, relations),
            self.terms.bind(&point),
            self.random.word("1 2 5"),
        )
    }
}
