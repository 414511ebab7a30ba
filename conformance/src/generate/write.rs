//! INSERT, UPDATE, DELETE and BATCH.

use super::conditions::Conditions;
use super::random::{Random, commas};
use super::relations::Relations;
use super::table::{Clock, Column, Role, Table, names};
use super::terms::Terms;
use super::values::{Values, quote};
use crate::value::{Scalar, Type};

/// What the statement around a write decides for it.
#[derive(Clone, Copy)]
struct WriteContext<'a> {
    table: &'a Table,
    conditional: bool,
    /// Whether the write may give a timestamp.
    timed: bool,
    /// The values of the partition key, if they are fixed.
    partition: Option<&'a [String]>,
}

/// Generates a write.
pub(super) struct Writes<'a> {
    pub random: &'a Random,
    pub values: &'a Values<'a>,
    pub terms: &'a Terms<'a>,
    pub relations: &'a Relations<'a>,
    pub conditions: &'a Conditions<'a>,
    pub tables: &'a [Table],
    /// The number of statements made, which serves as the client's clock.
    pub count: usize,
    /// Whether counters have had their last increment.
    pub increments_ended: bool,
}

impl Writes<'_> {
    pub(super) fn write(&self, table: &Table) -> String {
        let conditional = match table.clock {
            Clock::Client => false,
            Clock::Server => self.random.chance(25),
            Clock::Counters => self.random.chance(1),
        };
        let context =
            WriteContext { table, conditional, timed: !conditional || self.random.chance(3), partition: None };
        if self.random.chance(12) { self.batch(context) } else { self.modification(context) }
    }

    fn batch(&self, context: WriteContext) -> String {
        let WriteContext { table, conditional, .. } = context;
        let key: Vec<_> =
            table.with_role(&[Role::Partition]).iter().map(|column| self.values.pooled(&column.kind)).collect();
        let shared_time = self.random.chance(50);
        let statement = |number| {
            let other = &self.tables[self.random.below(self.tables.len())];
            let strays = self.random.chance(if conditional { 3 } else { 40 });
            // A write into a table with its own clock must not get the server's time.
            let table =
                if strays && (other.clock == table.clock || other.clock == Clock::Counters) { other } else { table };
            self.modification(WriteContext {
                table,
                conditional: conditional && (number == 0 || self.random.chance(50)),
                timed: context.timed && !shared_time,
                partition: (!strays).then_some(&key),
            })
        };
        let statements: Vec<_> = (0..self.random.within(1..=4)).map(statement).collect();
        let kind = match table.clock {
            Clock::Counters => self.random.pick(&["COUNTER ", "COUNTER ", "COUNTER ", "UNLOGGED ", ""]),
            _ if self.random.chance(2) => "COUNTER ",
            _ => self.random.pick(&["UNLOGGED ", ""]),
        };
        let using = self.using(WriteContext { timed: context.timed && shared_time, ..context }, 0);
        format!("BEGIN {kind}BATCH{using} {} APPLY BATCH", statements.join("; "))
    }

    fn modification(&self, context: WriteContext) -> String {
        match (context.table.clock, self.random.below(100)) {
            (Clock::Counters, 0) => self.insert(context),
            (Clock::Counters, _) if self.increments_ended => self.delete(context),
            (Clock::Counters, _) => self.update(context),
            (_, 0..32) => self.insert(context),
            (_, 32..38) => self.insert_json(context),
            (_, 38..82) => self.update(context),
            _ => self.delete(context),
        }
    }

    fn using(&self, context: WriteContext, ttl_percent: usize) -> String {
        // The client's clock runs slowly and jumps back, so that writes tie and arrive out of order.
        let timestamp = || match context.table.clock {
            Clock::Client if self.random.chance(70) => (100 + self.count / 3).to_string(),
            _ => (100 + self.count / 3 - self.random.below(30)).to_string(),
        };
        let (ttl_percent, ttls) = match context.table.expiring {
            true => (ttl_percent, "0 1 10 10 100 100 1000 5000"),
            false => (ttl_percent / 10, "0 1000000 630720000"),
        };
        let timestamp_percent = match context.table.clock {
            Clock::Client => 100,
            Clock::Server => 4,
            Clock::Counters => 1,
        };
        let mut options = Vec::new();
        if context.timed && self.random.chance(timestamp_percent) {
            // Not bound: if it were left unset, the server's time would take its place.
            options.push(format!("TIMESTAMP {}", timestamp()));
        }
        if self.random.chance(ttl_percent) {
            options.push(format!("TTL {}", self.terms.bind(self.random.word(ttls))));
        }
        if options.is_empty() { String::new() } else { format!(" USING {}", options.join(" AND ")) }
    }

    /// The columns that a write changes, and the clustering columns that it then has to name.
    fn targets<'a>(&self, table: &'a Table, most: usize) -> (Vec<&'a Column>, Vec<&'a Column>) {
        let columns = self.random.some(1..=most, table.non_key());
        let only_static = columns.iter().all(|column| column.role == Role::Static);
        let names_row = !only_static || self.random.chance(10);
        (columns, if names_row { table.with_role(&[Role::Clustering]) } else { Vec::new() })
    }

    fn insert(&self, context: WriteContext) -> String {
        let table = context.table;
        let (mut columns, clustering) = self.targets(table, 8);
        if self.random.chance(4) {
            columns.clear();
        }
        let partition = table.with_role(&[Role::Partition]);
        let mut values = match context.partition {
            Some(values) => values.to_vec(),
            None => partition.iter().map(|column| self.terms.key_term(&column.kind)).collect(),
        };
        values.extend(clustering.iter().map(|column| self.terms.key_term(&column.kind)));
        values.extend(columns.iter().map(|column| self.terms.term(&column.kind)));
        if let Some(embedding) = table.embedding.as_ref().filter(|_| self.random.chance(70)) {
            columns.push(embedding);
            values.push(self.values.point());
        }
        let names = names(&[partition, clustering, columns].concat());
        format!("INSERT INTO {} ({names}) VALUES ({}){}", table.name, commas(values), self.insert_tail(context))
    }

    fn insert_json(&self, context: WriteContext) -> String {
        let (columns, clustering) = self.targets(context.table, 8);
        let member = |column: &&Column| {
            let value = if self.random.chance(3) { "null".to_owned() } else { self.values.json(&column.kind) };
            format!("\"{}\": {value}", column.name.replace('"', "\\\""))
        };
        let members =
            commas([context.table.with_role(&[Role::Partition]), clustering, columns].concat().iter().map(member));
        let document = self.terms.bind(quote(&format!("{{{members}}}")));
        let default = self.random.pick(&["", " DEFAULT NULL", " DEFAULT UNSET"]);
        format!("INSERT INTO {} JSON {document}{default}{}", context.table.name, self.insert_tail(context))
    }

    fn insert_tail(&self, context: WriteContext) -> String {
        format!("{}{}", if context.conditional { " IF NOT EXISTS" } else { "" }, self.using(context, 30))
    }

    fn update(&self, context: WriteContext) -> String {
        let (columns, clustering) = self.targets(context.table, 3);
        let mut assignments: Vec<_> = columns.iter().map(|column| self.assignment(column, context)).collect();
        if columns[0].open && self.random.chance(15) {
            assignments.push(self.assignment(columns[0], context));
        }
        let rest = self.where_and_if(context, self.relations.exact(&clustering, in_percent(context)));
        format!("UPDATE {}{} SET {}{rest}", context.table.name, self.using(context, 30), commas(assignments))
    }

    fn assignment(&self, Column { name, kind, open, .. }: &Column, context: WriteContext) -> String {
        // Under a condition, Cassandra drops `n = n + 1` on a number unless the condition reads that row.
        let may_stray = !(context.conditional || context.partition.is_some()) || !matches!(kind, Type::Scalar(_));
        let in_part = *open || *kind == Type::Scalar(Scalar::Counter) || self.random.chance(2) && may_stray;
        let change = |sign, kind| match self.random.chance(20) {
            true => format!("{name} {sign}= {}", self.terms.term(kind)),
            false => format!("{name} = {name} {sign} {}", self.terms.term(kind)),
        };
        match (kind, self.random.below(10)) {
            _ if !in_part => format!("{name} = {}", self.terms.term(kind)),
            (Type::Scalar(_), _) => change(self.random.word("+ -"), kind),
            (_, 0 | 1) => format!("{name} = {}", self.terms.term(kind)),
            (Type::List(_), 2 | 3) => format!("{name} = {} + {name}", self.terms.bind(self.values.value(kind))),
            (Type::List(element), 4 | 5) => format!("{name}[{}] = {}", self.terms.position(), self.terms.term(element)),
            (Type::Map(key, value), 2..5) => {
                format!("{name}[{}] = {}", self.terms.key_term(key), self.terms.term(value))
            }
            (Type::Map(key, _), 5 | 6) => change("-", &Type::Set(key.clone())),
            (Type::Map(..), _) => change("+", kind),
            (Type::User(_, fields), _) => {
                let (field, kind) = self.random.pick(fields);
                format!("{name}.{field} = {}", self.terms.term(&kind))
            }
            _ => change(self.random.word("+ + -"), kind),
        }
    }

    fn delete(&self, context: WriteContext) -> String {
        let table = context.table;
        let (columns, clustering) = self.targets(table, 2);
        let part = |Column { name, kind, open, .. }: &Column| match kind {
            _ if !self.random.chance(if *open { 60 } else { 3 }) => name.clone(),
            Type::Set(key) | Type::Map(key, _) => format!("{name}[{}]", self.terms.key_term(key)),
            Type::User(_, fields) => format!("{name}.{}", self.random.pick(fields).0),
            _ => format!("{name}[{}]", self.terms.position()),
        };
        let (parts, rows) = match self.random.below(10) {
            0..5 => {
                (commas(columns.into_iter().map(part)) + " ", self.relations.exact(&clustering, in_percent(context)))
            }
            _ if context.conditional && self.random.chance(80) => (String::new(), self.relations.exact(&clustering, 1)),
            _ => (String::new(), self.relations.row_range(table)),
        };
        format!("DELETE {parts}FROM {}{}{}", table.name, self.using(context, 0), self.where_and_if(context, rows))
    }

    fn where_and_if(&self, context: WriteContext, rows: Vec<String>) -> String {
        let table = context.table;
        let key = table.with_role(&[Role::Partition]);
        let partition = match context.partition {
            Some(values) => {
                key.iter().zip(values).map(|(column, value)| format!("{} = {value}", column.name)).collect()
            }
            None => self.relations.exact(&key, in_percent(context)),
        };
        let statics = table.with_role(&[Role::Static]);
        let testable = if rows.is_empty() && !statics.is_empty() { statics } else { table.non_key() };
        let conditions = if context.conditional { self.conditions.if_clause(table, &testable) } else { String::new() };
        self.relations.where_clause(table, [partition, rows].concat()) + &conditions
    }
}

/// How often a write names its rows by IN, which conditions do not allow.
fn in_percent(context: WriteContext) -> usize {
    if context.conditional { 2 } else { 15 }
}
