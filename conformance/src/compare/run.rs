//! Runs one case on both servers.
//!
//! After a difference the tables are emptied if their rows no longer agree, so that one fault is reported once.

use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::pair::{Answers, SessionPair, Verdict};
use super::report::{self, Report};
use super::shrink::shrink;
use crate::generate::{Case, Effect, Statement, Step};
use crate::golden::{Action, Difference};
use crate::harness::Admin;

/// Two servers, and how to compare them.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    /// The server whose answers are right.
    pub reference: SocketAddr,
    /// The server under test.
    pub tested: SocketAddr,
    /// The admin API of the server under test. Without it nothing is flushed or compacted.
    pub admin: Option<Admin>,
    /// The number of statements for each schema.
    pub statements: usize,
    /// How many differences of each kind are cut down to a short script.
    pub examples: usize,
    /// Whether differences with a known reason are shown too.
    pub show_known: bool,
}

/// The steps that made the present state.
#[derive(Default)]
struct History {
    schema: Vec<Step>,
    /// The writes since the tables were last empty.
    writes: Vec<Step>,
}

impl Comparison {
    /// Runs the case of `seed` and adds it to `report`. Gives `show` a script for each example of a difference.
    pub fn run(&self, seed: u64, report: &mut Report, mut show: impl FnMut(&str)) -> Result<()> {
        let case = Case::new(seed, self.statements);
        let mut pair = SessionPair::start(self, &case)?;
        let mut history = History::default();
        report.schemas += 1;
        for (number, step) in case.steps.iter().enumerate() {
            let place = format!("seed {seed}, step {number}");
            let (Some(verdict), Step::Statement(statement)) = (pair.step(step).context(place.clone())?, step) else {
                history.writes.push(step.clone());
                continue;
            };
            report.statements += 1;
            match verdict {
                Verdict::Same(outcome) if outcome.error.is_some() => {
                    report.refused += 1;
                    continue;
                }
                Verdict::Same(outcome) => {
                    report.with_rows += usize::from(outcome.text.lines().count() > 2);
                    history.add(statement);
                    continue;
                }
                Verdict::Known(known, answers) => {
                    *report.known.entry(known).or_default() += 1;
                    if self.show_known {
                        show(&format!("# Known: {}\n{}", known.0, script(&[], statement, &place, answers)));
                    }
                }
                Verdict::Different(answers) => {
                    let kind = report::kind(&statement.commands[0].text, &answers);
                    let count = report.differences.entry(kind.clone()).or_default();
                    *count += 1;
                    let schemas_differ =
                        statement.effect == Effect::Schema && answers.expected.code() != answers.actual.code();
                    if *count <= self.examples {
                        show(&format!("# {kind}\n{}", history.example(&mut pair, statement, &place, answers)?));
                    }
                    if schemas_differ {
                        report.abandoned += 1;
                        break;
                    }
                }
            }
            if !pair.have_same_rows()? && !history.clear(&mut pair)? {
                report.abandoned += 1;
                break;
            }
        }
        Ok(())
    }
}

impl History {
    fn add(&mut self, statement: &Statement) {
        match statement.effect {
            Effect::Read => {}
            Effect::Write => self.writes.push(Step::Statement(statement.clone())),
            Effect::Schema => self.schema.push(Step::Statement(statement.clone())),
        }
    }

    fn clear(&mut self, pair: &mut SessionPair) -> Result<bool> {
        self.writes.clear();
        pair.clear()
    }

    /// A short script that shows the difference.
    fn example(
        &mut self,
        pair: &mut SessionPair,
        statement: &Statement,
        place: &str,
        answers: Answers,
    ) -> Result<String> {
        if statement.effect == Effect::Schema || answers.command.action == Action::Prepare {
            return Ok(script(&self.schema, statement, place, answers));
        }
        let shrunk = shrink(pair, &self.writes, statement)?;
        self.clear(pair)?;
        Ok(match shrunk {
            Some((writes, answers)) => script(&[self.schema.clone(), writes].concat(), statement, place, answers),
            None => format!("# It needs the whole case.\n{}", script(&self.schema, statement, place, answers)),
        })
    }
}

/// The steps and the statement as a script, with the answers in comments.
fn script(steps: &[Step], statement: &Statement, place: &str, answers: Answers) -> String {
    let mut lines = Vec::new();
    for step in steps {
        match step {
            Step::Statement(statement) => lines.extend(statement.commands.iter().map(ToString::to_string)),
            Step::Advance(command) => lines.push(command.to_string()),
            Step::Flush => lines.push("# flush".to_owned()),
            Step::Compact => lines.push("# compact".to_owned()),
        }
    }
    lines.extend(statement.commands.iter().map(ToString::to_string));
    let Answers { command, expected, actual } = answers;
    let place = statement.page_size.map_or(place.to_owned(), |size| format!("{place}, in pages of {size}"));
    let difference = Difference { place, command, expected: expected.to_string(), actual: actual.to_string() };
    lines.push(format!("# {}{}", difference.place, difference.sides().replace('\n', "\n#")));
    lines.join("\n")
}
