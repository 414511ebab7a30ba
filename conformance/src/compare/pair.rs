//! A session on each of the two servers.

use anyhow::{Context, Result};

use super::Comparison;
use super::excuse::{self, Excuse};
use crate::client::{Connection, ErrorCode};
use crate::generate::{Case, Effect, Statement, Step};
use crate::golden::{Action, Command, KEYSPACE, Mode, Outcome, Session};
use crate::harness::Admin;

const FILTERING: &str = " ALLOW FILTERING";

/// How the two answers to a statement compare.
pub(super) enum Verdict {
    /// They are the same.
    Same(Outcome),
    /// They differ for a known reason.
    Excused(Excuse, Answers),
    /// They differ.
    Different(Answers),
}

/// The two answers to one command.
pub(super) struct Answers {
    pub command: Command,
    pub expected: Outcome,
    pub actual: Outcome,
}

pub(super) struct Pair<'a> {
    reference: Session,
    tested: Session,
    admin: Option<Admin>,
    case: &'a Case,
    /// A second connection to the reference, for its indexes.
    side: Connection,
}

impl<'a> Pair<'a> {
    pub fn start(servers: &Comparison, case: &'a Case) -> Result<Self> {
        let reference = Session::start(servers.reference, Mode::default())?;
        Ok(Self {
            reference,
            tested: Session::start(servers.tested, Mode::default())?,
            admin: servers.admin,
            case,
            side: Connection::start(servers.reference, 5)?,
        })
    }

    /// Takes a step, and judges it if it is a statement.
    pub fn step(&mut self, step: &Step) -> Result<Option<Verdict>> {
        match (step, self.admin) {
            (Step::Statement(statement), _) => return self.statement(statement).map(Some),
            (Step::Advance(command), _) => drop(self.both(command)?),
            (Step::Flush, Some(admin)) => admin.flush()?,
            (Step::Compact, Some(admin)) => admin.compact()?,
            (Step::Flush | Step::Compact, None) => {}
        }
        Ok(None)
    }

    pub fn statement(&mut self, statement: &Statement) -> Result<Verdict> {
        let mut last = Outcome::default();
        for command in &statement.commands {
            self.set_page_size(statement.page_size);
            let expected = self.reference.run(command).with_context(|| format!("the reference, at {command}"))?;
            // A write that Cassandra could not carry out has no right answer, and would set the data apart.
            let skip = statement.effect != Effect::Read && excuse::broke_down(&expected);
            let actual = match skip {
                true => Outcome::default(),
                false => self.tested.run(command).with_context(|| format!("the server under test, at {command}"))?,
            };
            if actual.text != expected.text || excuse::broke_down(&actual) {
                return self.judge(statement, Answers { command: command.clone(), expected, actual });
            }
            last = expected;
            if last.error.is_some() {
                break;
            }
        }
        Ok(Verdict::Same(last))
    }

    fn judge(&mut self, statement: &Statement, answers: Answers) -> Result<Verdict> {
        if let Some(excuse) = Excuse::find(self.case, statement, &answers) {
            return Ok(Verdict::Excused(excuse, answers));
        }
        let is_read = statement.effect == Effect::Read && answers.command.action != Action::Prepare;
        if is_read && answers.actual.error.is_none() && answers.expected.code() != Some(ErrorCode::INVALID) {
            self.set_page_size(None);
            if statement.page_size.is_some() && self.reference.run(&answers.command)?.text == answers.actual.text {
                return Ok(Verdict::Excused(Excuse::PAGING, answers));
            }
            if self.without_indexes(statement)?.is_some_and(|outcome| outcome.text == answers.actual.text) {
                return Ok(Verdict::Excused(Excuse::INDEX, answers));
            }
        }
        Ok(Verdict::Different(answers))
    }

    /// The reference's answer to a read by filtering, with its indexes dropped for the moment. None if it has none.
    fn without_indexes(&mut self, statement: &Statement) -> Result<Option<Outcome>> {
        let mut indexes = Vec::new();
        for row in self.side.run(&format!("DESCRIBE KEYSPACE {KEYSPACE}"))?.rows {
            let row: Vec<_> = row.iter().flatten().map(|value| String::from_utf8_lossy(value).into_owned()).collect();
            if let [_keyspace, kind, name, definition] = row.as_slice()
                && kind == "index"
            {
                self.side.run(&format!("DROP INDEX {KEYSPACE}.{name}"))?;
                indexes.push(definition.clone());
            }
        }
        let mut commands = if indexes.is_empty() { Vec::new() } else { statement.commands.clone() };
        if let Some(first) = commands.first_mut().filter(|first| !first.text.ends_with(FILTERING)) {
            first.text.push_str(FILTERING);
        }
        let mut outcomes = commands.iter().map(|command| self.reference.run(command)).collect::<Result<Vec<_>>>()?;
        for definition in indexes {
            self.side.run(&definition)?;
        }
        Ok(outcomes.pop())
    }

    /// Whether both servers show the same rows in every table.
    pub fn in_step(&mut self) -> Result<bool> {
        self.set_page_size(None);
        self.agree_on_every_table("SELECT * FROM")
    }

    /// Empties every table, and says whether both servers did.
    pub fn clear(&mut self) -> Result<bool> {
        self.agree_on_every_table("TRUNCATE")
    }

    fn agree_on_every_table(&mut self, verb: &str) -> Result<bool> {
        for table in &self.case.tables {
            if !self.both(&Command::new(Action::Query, format!("{verb} {table}")))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn both(&mut self, command: &Command) -> Result<bool> {
        Ok(self.reference.run(command)?.text == self.tested.run(command)?.text)
    }

    fn set_page_size(&mut self, page_size: Option<i32>) {
        self.reference.mode.page_size = page_size;
        self.tested.mode.page_size = page_size;
    }
}
