//! The script that carries out operations on a table of text rows.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use terrace_conformance::client::{Connection, Prepared};

use super::distribution::scramble;
use super::shape::{LOADED, Version};
use super::token_order::TokenOrder;
use super::versions::{Times, Versions};
use super::{Key, Operation, Script, Shape};
use crate::client::{self, Answer, RequestBuffer};

/// A run adds its rows from some number in this range on, so that they are new whatever ran before.
const ADDED_FROM: Range<u32> = 1 << 30..3 << 30;
/// The most rows that are read back after a run.
const READ_BACK: usize = 5_000;

/// One request. A write has the times of the columns that it writes, and a read those that it must show.
#[derive(Clone, Copy)]
pub struct Step {
    pub operation: Operation,
    times: Times,
}

/// Statements, and the operations to run with them.
pub struct RowScript<I> {
    shape: Shape,
    operations: I,
    select: Prepared,
    scan: Prepared,
    insert: Prepared,
    update: Prepared,
    update_one: Vec<Prepared>,
    random: Rng,
    /// The number of rows that were loaded. Only reads of the latest rows need it.
    pub loaded: u32,
    /// The loaded rows in token order. Only scans need them.
    pub token_order: TokenOrder,
    /// The row that every read gives, whichever it asks for, if the server is the responder.
    pub canned: Option<u32>,
    versions: Versions,
    /// The rows that are left to read, once the operations have ended.
    read_back: Option<Vec<u32>>,
    added_from: u32,
    /// How many added rows are acknowledged without a gap, and which others are.
    added: (u32, BTreeSet<u32>),
}

impl<I> RowScript<I> {
    /// Prepares the statements.
    pub fn prepare(connection: &mut Connection, shape: Shape, operations: I) -> Result<Self> {
        let (table, fields, markers) = (format!("bench.{}", shape.name), shape.fields(""), "?, ".repeat(shape.columns));
        let mut prepare = |statement: String| client::prepare(connection, &statement);
        Ok(Self {
            shape,
            operations,
            select: prepare(format!("SELECT {fields} FROM {table} WHERE key = ?"))?,
            scan: prepare(format!("SELECT key, {fields} FROM {table} WHERE token(key) >= token(?) LIMIT ?"))?,
            insert: prepare(format!("INSERT INTO {table} ({fields}, key) VALUES ({markers}?)"))?,
            update: prepare(format!("UPDATE {table} SET {} WHERE key = ?", shape.fields(" = ?")))?,
            update_one: (0..shape.columns)
                .map(|column| prepare(format!("UPDATE {table} SET field{column} = ? WHERE key = ?")))
                .collect::<Result<_>>()?,
            random: Rng::new(),
            loaded: 0,
            token_order: TokenOrder::default(),
            canned: None,
            versions: Versions::new(),
            read_back: None,
            added_from: fastrand::u32(ADDED_FROM),
            added: Default::default(),
        })
    }

    /// The request for an operation that is about to be sent.
    pub fn step(&mut self, operation: Operation) -> Step {
        let columns = self.shape.columns;
        let (first, count) = match operation {
            Operation::Read(row) | Operation::ReadThenUpdate(row) => {
                return Step { operation, times: self.versions.acknowledged(row) };
            }
            Operation::Update(_) => (self.random.usize(..columns), self.random.usize(1..=columns)),
            Operation::UpdateOne(_) => (self.random.usize(..columns), 1),
            Operation::Rewrite(..) => (0, columns),
            _ => return Step { operation, times: Times::default() },
        };
        let is_written = |column| column < columns && (column + columns - first) % columns < count;
        Step { operation, times: self.versions.write(is_written) }
    }

    /// Makes the script read some of the rows that it has written, in place of its operations.
    pub fn read_back(&mut self) {
        self.read_back = Some(self.versions.rows().take(READ_BACK).collect());
    }

    fn version(&self, time: u32) -> Version {
        if self.shape.has_versions() { self.versions.version(time) } else { LOADED }
    }

    /// Binds the columns that have `times`, or else all as they are loaded; and then the key.
    fn bind(&self, request: &mut RequestBuffer, row: u32, times: Option<&Times>) {
        let (shape, key) = (self.shape, Key::of(row));
        for column in 0..shape.columns {
            match times.map(|times| times[column]) {
                Some(0) => request.unset(),
                time => shape.value_of(key.id, column, self.version(time.unwrap_or(0)), |value| request.value(value)),
            };
        }
        request.value(key.bytes());
    }
}

impl<I: Iterator<Item = Operation>> Script for RowScript<I> {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        let next = match &mut self.read_back {
            Some(rows) => Operation::Read(rows.pop()?),
            None => self.operations.next()?,
        };
        Some(self.step(match next {
            Operation::ReadLatest(row) => {
                let row = row + self.added.0;
                Operation::Read(row.checked_sub(self.loaded).map_or(row, |added| self.added_from + added))
            }
            other => other,
        }))
    }

    fn write(&mut self, Step { operation, times }: Step, request: &mut RequestBuffer) {
        match operation {
            Operation::Read(row)
            | Operation::ReadAbsent(row)
            | Operation::ReadLatest(row)
            | Operation::ReadThenUpdate(row) => {
                request.execute(&self.select).value(Key::of(row).bytes());
            }
            Operation::Scan(row, limit) => {
                request.execute(&self.scan).value(Key::of(row).bytes()).int(limit);
            }
            Operation::Update(row) => {
                self.bind(request.execute(&self.update), row, Some(&times));
                request.timestamp(self.versions.timestamp(&times));
            }
            Operation::UpdateOne(row) => {
                let (key, column) = (Key::of(row), times.iter().position(|&time| time > 0).unwrap_or(0));
                request.execute(&self.update_one[column]);
                self.shape.value_of(key.id, column, self.version(times[column]), |value| request.value(value));
                request.value(key.bytes()).timestamp(self.versions.timestamp(&times));
            }
            Operation::Add(number) => self.bind(request.execute(&self.insert), self.added_from + number, None),
            Operation::Insert(row, 1) => self.bind(request.execute(&self.insert), row, None),
            Operation::Insert(first, count) => {
                request.batch(&self.insert, first..first + count, |request, row| self.bind(request, row, None));
            }
            Operation::Rewrite(first, count) => {
                request.batch(&self.insert, first..first + count, |request, row| self.bind(request, row, Some(&times)));
                request.timestamp(self.versions.timestamp(&times));
            }
        }
    }

    fn check(&mut self, Step { operation, times }: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        match (operation, answer) {
            (Operation::Read(row) | Operation::ReadThenUpdate(row), Answer::Rows(mut rows)) => {
                ensure!(rows.count == 1, "reading row {row} gave {} rows; has it been loaded?", rows.count);
                let id = scramble(self.canned.unwrap_or(row).into());
                self.shape.check_since(id, &mut rows.values, |column| self.version(times[column]))?;
                return Ok(
                    matches!(operation, Operation::ReadThenUpdate(_)).then(|| self.step(Operation::UpdateOne(row)))
                );
            }
            (Operation::ReadAbsent(row), Answer::Rows(rows)) => {
                ensure!(rows.count == 0, "row {row} was found, but never written");
            }
            (Operation::Scan(row, limit), Answer::Rows(rows)) => {
                self.token_order.check(self.shape, row, limit, rows)?
            }
            (Operation::Add(number), Answer::Done) => {
                let (gapless, others) = &mut self.added;
                others.insert(number);
                while others.remove(gapless) {
                    *gapless += 1;
                }
            }
            (Operation::Update(row) | Operation::UpdateOne(row), Answer::Done) => {
                self.versions.acknowledge(row, &times)
            }
            (Operation::Rewrite(first, count), Answer::Done) => {
                (first..first + count).for_each(|row| self.versions.acknowledge(row, &times));
            }
            (Operation::Insert(..), Answer::Done) => {}
            _ => bail!("a request got the wrong kind of answer"),
        }
        Ok(None)
    }

    fn timed_out(&mut self, Step { operation, .. }: Step) -> bool {
        matches!(operation, Operation::Insert(..) | Operation::Add(_))
    }

    fn is_read(Step { operation, .. }: Step) -> bool {
        matches!(operation, Operation::Read(_) | Operation::ReadAbsent(_) | Operation::Scan(..))
    }
}
