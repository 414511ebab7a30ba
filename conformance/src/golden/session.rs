//! Runs commands on one server, in a keyspace of their own.
//!
//! Every request names the current time, so TTLs are exact and expire only when a script says so. That time starts a
//! day ahead of the real one: flushes and compactions go by the real clock, and so never expire a cell early.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use super::logins::{self, Logins};
use super::{Action, Command, Outcome, View};
use crate::client::{Connection, ErrorCode, Level, Parameters, Prepared, Response, Rows};
use crate::harness::Admin;
use crate::value::encode_all;

/// The keyspace that a session drops, creates and uses.
pub const KEYSPACE: &str = "golden";

const DAY: u64 = 86_400;
const MAX_PAGES: usize = 2000;
const INDEX_BUILD_POLLS: usize = 600;

/// How commands are sent. No mode may change an answer, except that `quorum` shows in the replication factor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    /// Fetches the rows of SELECT and DESCRIBE in pages of this size.
    pub page_size: Option<i32>,
    /// Prepares and executes each read and write, in place of sending it as a query.
    pub prepare: bool,
    /// Flushes after each write, through this admin API.
    pub flush: Option<Admin>,
    /// Keeps three copies, and reads and writes at `QUORUM`.
    pub quorum: bool,
}

/// A statement's text, and its id if it is to run prepared.
#[derive(Clone)]
struct Statement {
    text: String,
    prepared: Option<Prepared>,
}

impl Statement {
    fn starts_with(&self, keywords: &[&str]) -> bool {
        let first = self.text.split_whitespace().next().unwrap_or_default();
        keywords.iter().any(|keyword| first.eq_ignore_ascii_case(keyword))
    }

    fn reads(&self) -> bool {
        self.starts_with(&["SELECT", "DESCRIBE", "DESC"])
    }

    fn writes(&self) -> bool {
        self.starts_with(&["INSERT", "UPDATE", "DELETE", "BEGIN"])
    }
}

/// A connection with a clock and a current prepared statement.
pub struct Session {
    /// How commands are sent.
    pub mode: Mode,
    connection: Connection,
    logins: Logins,
    now: i32,
    /// The statement of the last `prepare>`, if that succeeded.
    current: Option<Statement>,
}

impl Session {
    /// Connects, and replaces the keyspace [`KEYSPACE`] with an empty one.
    pub fn start(address: SocketAddr, mode: Mode) -> Result<Self> {
        let mut connection = logins::start(address)?;
        connection.run(&format!("DROP KEYSPACE IF EXISTS {KEYSPACE}"))?;
        let copies = if mode.quorum { 3 } else { 1 };
        connection.run(&format!(
            "CREATE KEYSPACE {KEYSPACE} WITH replication = {{'class': 'SimpleStrategy', 'replication_factor': {copies}}}"
        ))?;
        connection.run(&format!("USE {KEYSPACE}"))?;
        let now = (SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() + DAY).try_into()?;
        Ok(Self { mode, connection, logins: Logins::new(address), now, current: None })
    }

    /// Runs a command. An error means that the session is lost; what the server refuses is an [`Outcome`].
    pub fn run(&mut self, command: &Command) -> Result<Outcome> {
        let mut statement = Statement { text: command.text.clone(), prepared: None };
        let level = if self.mode.quorum { Level::Quorum } else { Level::One };
        let mut parameters = Parameters { level, now_in_seconds: Some(self.now), ..Parameters::default() };
        match command.action {
            Action::Advance => {
                self.now += command.text.parse::<i32>().context("advance> takes a number of seconds")?;
                return Ok(Outcome::default());
            }
            Action::Login => {
                return Outcome::new(self.logins.log_in(&command.text, &mut self.connection)?, command.view, &[]);
            }
            Action::As => {
                self.logins.go_back(&command.text, &mut self.connection)?;
                return Ok(Outcome::default());
            }
            Action::Prepare => {
                let response = self.prepare(&mut statement)?;
                self.current = statement.prepared.is_some().then_some(statement);
                return Outcome::new(response, command.view, &[]);
            }
            Action::Execute => {
                let Some(current) = &self.current else { return Ok(Outcome::fault("nothing is prepared")) };
                let markers = current.prepared.iter().flat_map(|prepared| &prepared.variables);
                match encode_all(&command.text, markers.map(|marker| &marker.kind)) {
                    Ok(values) => (statement, parameters.values) = (current.clone(), values),
                    Err(error) => return Ok(Outcome::fault(format_args!("{error:#}"))),
                }
            }
            Action::Query if self.mode.prepare && (statement.starts_with(&["SELECT"]) || statement.writes()) => {
                if let refusal @ Response::Error(..) = self.prepare(&mut statement)? {
                    return Outcome::new(refusal, command.view, &[]);
                }
            }
            Action::Query => {}
        }
        let outcome = self.fetch(&mut statement, parameters, command.view)?;
        if let Some(admin) = self.mode.flush.filter(|_| statement.writes() && outcome.error.is_none()) {
            admin.flush()?;
        }
        Ok(outcome)
    }

    /// Whether `command` only reads, so that it can run again.
    pub fn only_reads(&self, command: &Command) -> bool {
        match command.action {
            Action::Query => Statement { text: command.text.clone(), prepared: None }.reads(),
            Action::Execute => self.current.as_ref().is_some_and(Statement::reads),
            Action::Prepare | Action::Advance | Action::Login | Action::As => false,
        }
    }

    fn prepare(&mut self, statement: &mut Statement) -> Result<Response> {
        let response = self.connection.prepare(&statement.text)?;
        if let Response::Prepared(prepared) = &response {
            statement.prepared = Some(prepared.clone());
        }
        Ok(response)
    }

    /// Runs a statement and gathers all its pages.
    fn fetch(&mut self, statement: &mut Statement, mut parameters: Parameters, view: View) -> Result<Outcome> {
        parameters.page_size = match view {
            View::Rows | View::Shape => self.mode.page_size.filter(|_| statement.reads()),
            View::Unpaged => None,
            View::Paged => Some(2),
        };
        let mut all = Rows::default();
        let mut page_sizes = Vec::new();
        for _ in 0..MAX_PAGES {
            let page = match self.send_when_ready(statement, &parameters)? {
                Response::Rows(page) => page,
                other => return Outcome::new(other, view, &[]),
            };
            page_sizes.push(page.rows.len());
            all.columns = page.columns;
            all.rows.extend(page.rows);
            parameters.paging_state = page.paging_state;
            if parameters.paging_state.is_none() {
                return Outcome::new(Response::Rows(all), view, &page_sizes);
            }
        }
        Ok(Outcome::fault("the pages do not end"))
    }

    /// Sends a request until the index that it needs has been built.
    fn send_when_ready(&mut self, statement: &mut Statement, parameters: &Parameters) -> Result<Response> {
        for _ in 0..INDEX_BUILD_POLLS {
            match self.send(statement, parameters)? {
                Response::Error(ErrorCode::READ_FAILURE, message) if message.to_lowercase().contains("index") => {
                    sleep(Duration::from_millis(50));
                }
                response => return Ok(response),
            }
        }
        self.send(statement, parameters)
    }

    /// Sends a request, preparing its statement again if the server has forgotten it, as drivers do.
    fn send(&mut self, statement: &mut Statement, parameters: &Parameters) -> Result<Response> {
        let Some(prepared) = &statement.prepared else { return self.connection.query(&statement.text, parameters) };
        match self.connection.execute(prepared, parameters)? {
            Response::Error(ErrorCode::UNPREPARED, _) => match self.prepare(statement)? {
                Response::Prepared(again) => self.connection.execute(&again, parameters),
                refusal => Ok(refusal),
            },
            response => Ok(response),
        }
    }
}
