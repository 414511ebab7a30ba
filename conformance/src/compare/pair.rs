//! A session on each of the two servers.

use anyhow::{Context, Result};

use super::Comparison;
use super::contradiction::DifferingRead;
use super::known_differences::{self, KnownDifference};
use crate::client::{Connection, ErrorCode};
use crate::generate::{Case, Effect, Statement, Step};
use crate::golden::{Action, Command, Mode, Outcome, Session};
use crate::harness::Admin;

/// How the two answers to a statement compare.
pub(super) enum Verdict {
    /// The answers are the same.
    Same(Outcome),
    /// The answers differ for a known reason.
    Known(KnownDifference, Answers),
    /// The answers differ, and no reason is known.
    Different(Answers),
}

/// The two answers to one command.
pub(super) struct Answers {
    pub command: Command,
    pub expected: Outcome,
    pub actual: Outcome,
}

pub(super) struct SessionPair<'a> {
    reference: Session,
    tested: Session,
    admin: Option<Admin>,
    case: &'a Case,
    /// A second connection to the reference, for its schema.
    schema_connection: Connection,
}

impl<'a> SessionPair<'a> {
    pub fn start(servers: &Comparison, case: &'a Case) -> Result<Self> {
        let reference = Session::start(servers.reference, Mode::default())?;
        Ok(Self {
            reference,
            tested: Session::start(servers.tested, Mode::default())?,
            admin: servers.admin,
            case,
            schema_connection: Connection::start(servers.reference, 5)?,
        })
    }

    /// Runs a step on both servers, and compares the answers if it is a statement.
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
            // A write that Cassandra could not carry out has no right answer, and would make the two servers' data
            // diverge.
            let skip = statement.effect != Effect::Read && known_differences::is_server_error(&expected);
            let actual = match skip {
                true => Outcome::default(),
                false => self.tested.run(command).with_context(|| format!("the server under test, at {command}"))?,
            };
            if actual.text != expected.text || known_differences::is_server_error(&actual) {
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
        let mut known = known_differences::find(self.case, statement, &answers);
        let was_run = statement.effect == Effect::Read
            && answers.command.action != Action::Prepare
            && answers.actual.code().is_none_or(|code| code == ErrorCode::FUNCTION_FAILURE);
        if known.is_none() && was_run && answers.expected.code() != Some(ErrorCode::INVALID) {
            let Self { reference, schema_connection, .. } = self;
            known =
                DifferingRead { reference, schema_connection, statement, actual: &answers.actual }.contradiction()?;
        }
        Ok(match known {
            Some(known) => Verdict::Known(known, answers),
            None => Verdict::Different(answers),
        })
    }

    /// Whether both servers show the same rows in every table.
    pub fn have_same_rows(&mut self) -> Result<bool> {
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
