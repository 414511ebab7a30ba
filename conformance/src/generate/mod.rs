//! Makes a schema and statements from a seed, valid and invalid, for two servers to answer.
//!
//! A case depends on its seed alone, never on an answer. Values come from small pools, so that statements meet the
//! rows of earlier ones. Nothing is generated whose right answer differs from run to run:
//!
//! - Write times are compared exactly only in tables where every write gives its own (see `Clock`).
//! - Counters are deleted only after their last increment, because Cassandra does not define what a later one does.
//! - Nearest-neighbour searches return only distances, so that ties do not show.

mod alter;
mod conditions;
mod dice;
mod relations;
mod schema;
mod select;
mod selectors;
mod table;
mod terms;
mod values;
mod write;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use dice::Dice;
use table::Table;
pub use table::{Column, Role, contains};

use crate::golden::{Action, Command, View};
use crate::value::Type;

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
    /// What it can change.
    pub effect: Effect,
    /// A query, or a `prepare>` and its `execute>`.
    pub commands: Vec<Command>,
    /// The page size of a read.
    pub page_size: Option<i32>,
}

/// A schema with its statements.
#[derive(Clone, Debug)]
pub struct Case {
    /// The names of its tables.
    pub tables: Vec<String>,
    /// Their columns, dropped ones included.
    pub columns: Vec<Column>,
    /// The steps, starting with those that create the schema.
    pub steps: Vec<Step>,
}

struct Generator {
    dice: Dice,
    /// User types, each using only those before it.
    user_types: Vec<Type>,
    tables: Vec<Table>,
    dropped: Vec<Column>,
    /// The usual values of each type, by its name.
    pools: RefCell<HashMap<String, Vec<String>>>,
    /// Whether the statement being made may have bind markers.
    binding: Cell<bool>,
    /// The number of statements made, which also serves as the client's clock.
    count: usize,
    /// Whether counters have had their last increment.
    winding_down: bool,
}

impl Case {
    /// The case of `seed`, with `statements` statements after those that create its schema.
    pub fn new(seed: u64, statements: usize) -> Self {
        let mut generator = Generator {
            dice: Dice::new(seed),
            user_types: Vec::new(),
            tables: Vec::new(),
            dropped: Vec::new(),
            pools: RefCell::default(),
            binding: Cell::new(false),
            count: 0,
            winding_down: false,
        };
        let schema = generator.create_schema();
        let mut steps: Vec<_> = schema.iter().map(|text| generator.statement(Effect::Schema, text)).collect();
        for count in 0..statements {
            generator.count = count;
            generator.winding_down = count > statements * 9 / 10;
            steps.extend(generator.interlude());
            steps.push(generator.next_statement());
        }
        let columns =
            generator.tables.iter().flat_map(|table| &table.columns).chain(&generator.dropped).cloned().collect();
        Self { tables: generator.tables.into_iter().map(|table| table.name).collect(), columns, steps }
    }
}

impl Generator {
    fn interlude(&self) -> Option<Step> {
        match self.dice.below(200) {
            0..4 => Some(Step::Flush),
            4 => Some(Step::Compact),
            5..7 => Some(Step::Advance(Command::new(Action::Advance, self.dice.word("1 9 10 90 1000")))),
            _ => None,
        }
    }

    fn next_statement(&mut self) -> Step {
        let index = self.dice.below(self.tables.len());
        if self.dice.below(250) == 0 {
            self.binding.set(false);
            let text = self.alter(index);
            return self.statement(Effect::Schema, &text);
        }
        self.binding.set(self.dice.chance(30));
        let table = &self.tables[index];
        let (effect, text) =
            if self.dice.chance(48) { (Effect::Write, self.write(table)) } else { (Effect::Read, self.select(table)) };
        self.statement(effect, &if self.dice.chance(1) { self.drop_keyword(&text) } else { text })
    }

    /// Makes a step of `text`, moving its bound values out of it.
    fn statement(&self, effect: Effect, text: &str) -> Step {
        let (text, values) = terms::extract_bound(text);
        let mut commands = match self.binding.get() {
            true => vec![Command::new(Action::Prepare, &text), Command::new(Action::Execute, values.join(", "))],
            false => vec![Command::new(Action::Query, &text)],
        };
        if let Some(last) = commands.last_mut().filter(|_| text.contains(selectors::VARYING)) {
            last.view = View::Shape;
        }
        let page_size = (effect == Effect::Read && self.dice.chance(50)).then(|| self.dice.pick(&[1, 2, 3, 7, 100]));
        // In pages of two, the sizes of the pages are compared as well, and so where there is a paging state.
        if let Some(last) = commands.last_mut().filter(|last| page_size == Some(2) && last.view == View::Rows) {
            last.view = View::Paged;
        }
        Step::Statement(Statement { effect, commands, page_size })
    }

    /// Breaks a statement's grammar, most of the time.
    fn drop_keyword(&self, text: &str) -> String {
        let keyword = self.dice.word("FROM WHERE AND SET INTO VALUES BY IN IF APPLY ALLOW AS");
        text.replacen(&format!(" {keyword} "), " ", 1)
    }
}
