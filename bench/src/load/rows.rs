//! The script that carries out operations on a table of text rows.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use terrace_conformance::client::{Connection, Prepared};

use super::distribution::scramble;
use super::token_order::TokenOrder;
use super::{Key, Operation, Script, Shape};
use crate::client::{self, Answer, RequestBuffer};

/// A run adds its rows from some number in this range on, so that they are new whatever ran before.
const ADDED_FROM: Range<u32> = 1 << 30..3 << 30;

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
            added_from: fastrand::u32(ADDED_FROM),
            added: Default::default(),
        })
    }

    /// Binds `count` columns from `first` on, wrapping around, and then the key.
    fn bind(&self, request: &mut RequestBuffer, row: u32, first: usize, count: usize) {
        let (shape, key) = (self.shape, Key::of(row));
        for column in 0..shape.columns {
            if (column + shape.columns - first) % shape.columns < count {
                shape.value(key.id, column, |value| request.value(value));
            } else {
                request.unset();
            }
        }
        request.value(key.bytes());
    }
}

impl<I: Iterator<Item = Operation>> Script for RowScript<I> {
    type Step = Operation;

    fn draw(&mut self) -> Option<Operation> {
        Some(match self.operations.next()? {
            Operation::ReadLatest(row) => {
                let row = row + self.added.0;
                Operation::Read(row.checked_sub(self.loaded).map_or(row, |added| self.added_from + added))
            }
            other => other,
        })
    }

    fn write(&mut self, operation: Operation, request: &mut RequestBuffer) {
        let columns = self.shape.columns;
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
                let (first, count) = (self.random.usize(..columns), self.random.usize(1..=columns));
                self.bind(request.execute(&self.update), row, first, count);
            }
            Operation::UpdateOne(row) => {
                let (key, column) = (Key::of(row), self.random.usize(..columns));
                request.execute(&self.update_one[column]);
                self.shape.value(key.id, column, |value| request.value(value)).value(key.bytes());
            }
            Operation::Add(number) => self.bind(request.execute(&self.insert), self.added_from + number, 0, columns),
            Operation::Insert(row, 1) => self.bind(request.execute(&self.insert), row, 0, columns),
            Operation::Insert(first, count) => {
                request.batch(&self.insert, first..first + count, |request, row| self.bind(request, row, 0, columns));
            }
        }
    }

    fn check(&mut self, operation: Operation, answer: Answer<'_>) -> Result<Option<Operation>> {
        match (operation, answer) {
            (Operation::Read(row) | Operation::ReadThenUpdate(row), Answer::Rows(mut rows)) => {
                ensure!(rows.count == 1, "reading row {row} gave {} rows; has it been loaded?", rows.count);
                self.shape.check(scramble(self.canned.unwrap_or(row).into()), &mut rows.values)?;
                return Ok(matches!(operation, Operation::ReadThenUpdate(_)).then_some(Operation::UpdateOne(row)));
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
            (Operation::Update(_) | Operation::UpdateOne(_) | Operation::Insert(..), Answer::Done) => {}
            _ => bail!("a request got the wrong kind of answer"),
        }
        Ok(None)
    }

    fn timed_out(&mut self, operation: Operation) -> bool {
        matches!(operation, Operation::Insert(..) | Operation::Add(_))
    }

    fn is_read(operation: Operation) -> bool {
        matches!(operation, Operation::Read(_) | Operation::ReadAbsent(_) | Operation::Scan(..))
    }
}
