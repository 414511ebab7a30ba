//! Makes a schema and statements from a seed, valid and invalid, for two servers to answer.
//!
//! A case depends on its seed alone, never on an answer. Values come from small pools, so that statements meet the
//! rows of earlier ones. Nothing is generated whose right answer differs from run to run:
//!
//! - Write times are compared exactly only in tables where every write gives its own (see `Clock`).
//! - Counters are deleted only after their last increment, because Cassandra does not define what a later one does.
//! - Nearest-neighbour searches return only distances, so that ties do not show.
//!
//! The layers, from the lowest: `random` choices; `values`; `terms`; `relations`, `conditions` and `selectors`; and the
//! statements in `select` and `write`. `schema` creates and alters each `table`.

mod conditions;
mod random;
mod relations;
mod schema;
mod select;
mod selectors;
mod table;
mod terms;
mod values;
mod write;

use std::cell::Cell;

use conditions::Conditions;
use random::Random;
use relations::Relations;
use schema::Schema;
use select::Selects;
use selectors::Selectors;
use table::Table;
pub use table::{Column, Role, contains};
use terms::Terms;
use values::Values;
use write::Writes;

use crate::golden::{Action, Command, View};

/// One thing that a case does.
#[derive(Clone, Debug)]
pub enum Step {
    /// A statement for both servers.
    Statement(Statement),
    /// Moves the clock that decides expiry.
    Advance(Command),
    /// Flushes the server under test.
    Flush,
    /// Compacts the server under test.
    Compact,
}

/// What a statement can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Nothing.
    Read,
    /// Rows.
    Write,
    /// The schema.
    Schema,
}

/// A statement, and how to send it.
#[derive(Clone, Debug)]
pub struct Statement {
    /// What the statement can change.
    pub effect: Effect,
    /// A query, or a `prepare>` and its `execute>`.
    pub commands: Vec<Command>,
    /// The page size of a read.
    pub page_size: Option<i32>,
}

/// A schema with its statements.
#[derive(Clone, Debug)]
pub struct Case {
    /// The names of the tables.
    pub tables: Vec<String>,
    /// The columns of all tables, dropped ones included.
    pub columns: Vec<Column>,
    /// The steps, starting with those that create the schema.
    pub steps: Vec<Step>,
}

impl Case {
    /// The case of `seed`, with `statements` statements after those that create its schema.
    pub fn new(seed: u64, statements: usize) -> Self {
        let random = &Random::new(seed);
        let terms = Terms { random, values: &Values::new(random), binding: Cell::new(false) };
        let mut generator = Generator { random, terms, schema: Schema::new(random), count: 0, increments_ended: false };
        let schema = generator.schema.create_schema();
        let mut steps: Vec<_> = schema.iter().map(|text| generator.statement(Effect::Schema, text)).collect();
        for count in 0..statements {
            generator.count = count;
            generator.increments_ended = count > statements * 9 / 10;
            steps.extend(generator.step_between_statements());
            steps.push(generator.next_statement());
        }
        let columns = generator
            .schema
            .tables
            .iter()
            .flat_map(|table| &table.columns)
            .chain(&generator.schema.dropped)
            .cloned()
            .collect();
        Self { tables: generator.schema.tables.into_iter().map(|table| table.name).collect(), columns, steps }
    }
}

/// Generates the steps of one case.
struct Generator<'a> {
    random: &'a Random,
    terms: Terms<'a>,
    schema: Schema<'a>,
    /// The number of statements made.
    count: usize,
    /// Whether counters have had their last increment.
    increments_ended: bool,
}

impl Generator<'_> {
    fn step_between_statements(&self) -> Option<Step> {
        match self.random.below(200) {
            0..4 => Some(Step::Flush),
            4 => Some(Step::Compact),
            5..7 => Some(Step::Advance(Command::new(Action::Advance, self.random.word("1 9 10 90 1000")))),
            _ => None,
        }
    }

    fn next_statement(&mut self) -> Step {
        let index = self.random.below(self.schema.tables.len());
        if self.random.below(250) == 0 {
            self.terms.binding.set(false);
            let text = self.schema.alter(index, self.count);
            return self.statement(Effect::Schema, &text);
        }
        self.terms.binding.set(self.random.chance(30));
        let table = &self.schema.tables[index];
        let (effect, text) = if self.random.chance(48) {
            (Effect::Write, self.write(table))
        } else {
            (Effect::Read, self.select(table.view.as_deref().filter(|_| self.random.chance(50)).unwrap_or(table)))
        };
        self.statement(effect, &if self.random.chance(1) { self.drop_keyword(&text) } else { text })
    }

    fn select(&self, table: &Table) -> String {
        let (random, values, terms) = (self.random, self.terms.values, &self.terms);
        let (relations, selectors) = (&Relations { random, values, terms }, &Selectors { random, values, terms });
        Selects { random, values, terms, relations, selectors }.select(table)
    }

    fn write(&self, table: &Table) -> String {
        let (random, values, terms) = (self.random, self.terms.values, &self.terms);
        let relations = &Relations { random, values, terms };
        let conditions = &Conditions { random, values, terms, relations };
        let (tables, count, increments_ended) = (&self.schema.tables[..], self.count, self.increments_ended);
        Writes { random, values, terms, relations, conditions, tables, count, increments_ended }.write(table)
    }

    /// Makes a step of `text`, moving its bound values out of it.
    fn statement(&self, effect: Effect, text: &str) -> Step {
        let (text, values) = terms::extract_bound(text);
        let mut commands = match self.terms.binding.get() {
            true => vec![Command::new(Action::Prepare, &text), Command::new(Action::Execute, values.join(", "))],
            false => vec![Command::new(Action::Query, &text)],
        };
        if let Some(last) = commands.last_mut().filter(|_| text.contains(selectors::VARYING)) {
            last.view = View::Shape;
        }
        let page_size =
            (effect == Effect::Read && self.random.chance(50)).then(|| self.random.pick(&[1, 2, 3, 7, 100]));
        // In pages of two, the sizes of the pages are compared as well, and so where there is a paging state.
        if let Some(last) = commands.last_mut().filter(|last| page_size == Some(2) && last.view == View::Rows) {
            last.view = View::Paged;
        }
        Step::Statement(Statement { effect, commands, page_size })
    }

    /// Breaks a statement's grammar, most of the time.
    fn drop_keyword(&self, text: &str) -> String {
        let keyword = self.random.word("FROM WHERE AND SET INTO VALUES BY IN IF APPLY ALLOW AS");
        text.replacen(&format!(" {keyword} "), " ", 1)
    }
}
