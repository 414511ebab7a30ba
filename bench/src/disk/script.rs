//! Loads a shape, and reads a sample back.
//!
//! Each row is an INSERT of its own, which the server stamps with its clock: rows share no write time, as those of a
//! batch would.

use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use terrace_conformance::client::Prepared;

use super::layout::{self, Layout};
use crate::client::{self, Answer, Request};
use crate::load::{Pace, Script, series};

const IN_FLIGHT: u16 = 128;
const SAMPLE: usize = 5_000;

/// Creates the table and inserts its rows.
pub fn load(address: SocketAddr, layout: Layout, rows: u32) -> Result<()> {
    client::create_table(address, &layout.to_string(), &layout.definition())?;
    run(address, layout, rows, (0..rows).map(Step::Insert))
}

/// Fails unless a random sample of the rows has the right value, or null, in every column.
pub fn check(address: SocketAddr, layout: Layout, rows: u32) -> Result<()> {
    run(address, layout, rows, std::iter::repeat_with(|| Step::Read(fastrand::u32(..rows))).take(SAMPLE))
}

fn run(address: SocketAddr, layout: Layout, rows: u32, steps: impl Iterator<Item = Step>) -> Result<()> {
    let (mut connection, sets) = (client::connect(address)?, layout.sets());
    let key = if layout == Layout::Series { &["key", "time"][..] } else { &["key"] };
    let names = |set: &[usize]| set.iter().copied().map(layout::name).collect::<Vec<_>>().join(", ");
    let insert = |set: &Vec<usize>| {
        let (key, names, markers) = (key.join(", "), names(set), vec!["?"; key.len() + set.len()].join(", "));
        client::prepare(&mut connection, &format!("INSERT INTO bench.{layout} ({key}, {names}) VALUES ({markers})"))
    };
    let inserts = sets.iter().map(insert).collect::<Result<_>>()?;
    let (all, key) = (names(&Vec::from_iter(0..layout.columns())), key.join(" = ? AND "));
    let select = client::prepare(&mut connection, &format!("SELECT {all} FROM bench.{layout} WHERE {key} = ?"))?;
    let script = Rows { layout, rows, sets, inserts, select, steps };
    Pace::unlimited(IN_FLIGHT, true).run(connection, &layout.to_string(), script).map(drop)
}

#[derive(Clone, Copy)]
enum Step {
    Insert(u32),
    Read(u32),
}

struct Rows<I> {
    layout: Layout,
    rows: u32,
    sets: Vec<Vec<usize>>,
    /// One for each set.
    inserts: Vec<Prepared>,
    select: Prepared,
    steps: I,
}

impl<I: Iterator<Item = Step>> Script for Rows<I> {
    type Step = Step;

    fn draw(&mut self) -> Option<Step> {
        self.steps.next()
    }

    fn write(&mut self, step: Step, request: &mut Request) {
        let (Step::Insert(row) | Step::Read(row)) = step;
        let place = self.layout.place(row, self.rows);
        let set = place.set(self.sets.len());
        let (statement, columns) =
            if Self::is_read(step) { (&self.select, &[][..]) } else { (&self.inserts[set], &self.sets[set][..]) };
        request.execute(statement).value(place.key.bytes());
        if let Some(index) = place.index {
            request.long(series::time(index));
        }
        for &column in columns {
            self.layout.value(&place, column, |value| request.value(value));
        }
    }

    fn check(&mut self, step: Step, answer: Answer<'_>) -> Result<Option<Step>> {
        let (row, mut found) = match (step, answer) {
            (Step::Insert(_), Answer::Done) => return Ok(None),
            (Step::Read(row), Answer::Rows(found)) => (row, found),
            _ => bail!("a request got the wrong kind of answer"),
        };
        let (layout, place) = (self.layout, self.layout.place(row, self.rows));
        ensure!(found.count == 1, "reading row {row} of {layout} gave {} rows", found.count);
        let set = &self.sets[place.set(self.sets.len())];
        for column in 0..layout.columns() {
            let cell = found.values.bytes()?;
            let is_right = layout.value(&place, column, |value| cell == set.contains(&column).then_some(value));
            ensure!(is_right, "{} of row {row} of {layout} is wrong: {cell:?}", layout::name(column));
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
