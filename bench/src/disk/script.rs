//! Loads a shape, and reads a sample back.
//!
//! Each row is an INSERT of its own, which the server stamps with its clock: rows share no write time, as those of a
//! batch would.

use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::Prepared;

use super::shape::{self, DataShape};
use crate::client::{self, Answer, RequestBuffer};
use crate::load::{Pace, Script, series};

const IN_FLIGHT: u16 = 128;
const SAMPLE: usize = 5_000;

/// Creates the table and inserts its rows.
pub fn load(address: SocketAddr, shape: DataShape, rows: u32) -> Result<()> {
    client::create_table(address, &shape.to_string(), &shape.definition())?;
    run(address, shape, rows, (0..rows).map(Step::Insert))
}

/// Fails unless a random sample of the rows has the right value, or null, in every column.
pub fn check(address: SocketAddr, shape: DataShape, rows: u32) -> Result<()> {
    run(address, shape, rows, std::iter::repeat_with(|| Step::Read(fastrand::u32(..rows))).take(SAMPLE))
}

fn run(address: SocketAddr, shape: DataShape, rows: u32, steps: impl Iterator<Item = Step>) -> Result<()> {
    let (mut connection, sets) = (client::connect(address)?, shape.sets());
    let key = if shape == DataShape::Series { &["key", "time"][..] } else { &["key"] };
    let names = |set: &[usize]| set.iter().copied().map(shape::column_name).collect::<Vec<_>>().join(", ");
    let insert = |set: &Vec<usize>| {
        let (key, names, markers) = (key.join(", "), names(set), vec!["?"; key.len() + set.len()].join(", "));
        client::prepare(&mut connection, &format!("INSERT INTO bench.{shape} ({key}, {names}) VALUES ({markers})"))
    };
    let inserts = sets.iter().map(insert).collect::<Result<_>>()?;
    let (all, key) = (names(&Vec::from_iter(0..shape.columns())), key.join(" = ? AND "));
    let select = client::prepare(&mut connection, &format!("SELECT {all} FROM bench.{shape} WHERE {key} = ?"))?;
    let script = Rows { shape, rows, sets, inserts, select, steps };
    Pace::unlimited(IN_FLIGHT, true).run(connection, &shape.to_string(), script).map(drop)
}

#[derive(Clone, Copy)]
enum Step {
    Insert(u32),
    Read(u32),
}

struct Rows<I> {
    shape: DataShape,
    rows: u32,
    sets: Vec<Vec<usize>>,
    /// An INSERT for each set of columns.
    inserts: Vec<Prepared>,
    select: Prepared,
    steps: I,
}

impl<I: Iterator<Item = Step>> Script for Rows<I> {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        self.steps.next()
    }

    fn write(&mut self, step: Step, request: &mut RequestBuffer) {
        let (Step::Insert(row) | Step::Read(row)) = step;
        let primary_key = self.shape.primary_key(row, self.rows);
        let set = primary_key.set(self.sets.len());
        let (statement, columns) =
            if Self::is_read(step) { (&self.select, &[][..]) } else { (&self.inserts[set], &self.sets[set][..]) };
        request.execute(statement).value(primary_key.key.bytes());
        if let Some(index) = primary_key.index {
            request.long(series::time(index));
        }
        for &column in columns {
            self.shape.value(&primary_key, column, |value| request.value(value));
        }
    }

    fn check(&mut self, step: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        let (row, mut found) = match (step, answer) {
            (Step::Insert(_), Answer::Done) => return Ok(None),
            (Step::Read(row), Answer::Rows(found)) => (row, found),
            _ => bail!("a request got the wrong kind of answer"),
        };
        let (shape, primary_key) = (self.shape, self.shape.primary_key(row, self.rows));
        ensure!(found.count == 1, "reading row {row} of {shape} gave {} rows", found.count);
        let set = &self.sets[primary_key.set(self.sets.len())];
        for column in 0..shape.columns() {
            let cell = found.values.bytes()?;
            let is_right = shape.value(&primary_key, column, |value| cell == set.contains(&column).then_some(value));
            ensure!(is_right, "{} of row {row} of {shape} is wrong: {cell:?}", shape::column_name(column));
        }
        Ok(None)
    }

    fn timed_out(&mut self, _: Step) -> bool {
        true
    }

    fn is_read(step: Step) -> bool {
        matches!(step, Step::Read(_))
    }
}
