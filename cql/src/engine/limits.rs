//! What the operator lets statements take. Messages name these by the server's settings.

use std::time::Duration;

use super::plan::Action;
use super::{Engine, StatementRef};
use crate::{Error, syntax};

/// The limits of an [`Engine`] that can be set. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a `SELECT` may take.
    pub read_timeout: Duration,
    /// How long any other statement but `TRUNCATE` may wait.
    pub write_timeout: Duration,
    /// The memory of all large results, from their first row until they are sent.
    pub result_size: usize,
    /// The memory of all large mutations that wait for storage. A short statement can make one, with `IN`.
    pub mutations_size: usize,
    /// About how much memory prepared statements may take.
    pub prepared_size: usize,
}

/// The statements that share a timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatementClass {
    /// `SELECT`.
    Read,
    /// `TRUNCATE`.
    Truncate,
    /// Any other statement.
    Write,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            read_timeout: Duration::from_secs(30),
            write_timeout: Duration::from_secs(10),
            result_size: 128 << 20,
            mutations_size: 128 << 20,
            prepared_size: 64 << 20,
        }
    }
}

impl Limits {
    /// What a read is told when its time is up.
    pub fn read_timed_out(&self) -> Error {
        Error::ReadTimeout(format!(
            "the query was stopped after limits.read_timeout, which is {:?}; narrow it, for example to a range of \
             tokens, or try again when the server is less busy",
            self.read_timeout
        ))
    }

    /// What a write is told when its time is up.
    pub fn write_timed_out(&self) -> Error {
        Error::WriteTimeout(format!(
            "the write waited for the disk or its partition beyond limits.write_timeout, which is {:?}, and may still \
             take effect; write more slowly",
            self.write_timeout
        ))
    }
}

impl Engine {
    /// Those that it was opened with.
    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    /// Whether a read is waiting for others to give up their part of [`Limits::result_size`].
    pub fn lacks_room_for_results(&self) -> bool {
        self.results.is_contended()
    }

    /// Whether very many reads are waiting for that, several of them in the calling task. It should start no more: each
    /// would read its rows only to drop them and wait.
    #[inline]
    pub fn has_too_many_waiting_reads(&self) -> bool {
        self.results.is_crowded_by_caller()
    }

    /// Whether a statement is a `SELECT`, which changes nothing, and so can be given up at any point.
    #[inline]
    pub fn is_read(&self, statement: StatementRef<'_>) -> bool {
        self.class_of(statement) == StatementClass::Read
    }

    /// Which timeout a statement has. Text is told by its first word.
    #[inline]
    pub fn class_of(&self, statement: StatementRef<'_>) -> StatementClass {
        match statement {
            StatementRef::Text(text) if syntax::starts_with(text, "SELECT") => StatementClass::Read,
            StatementRef::Text(text) if syntax::starts_with(text, "TRUNCATE") => StatementClass::Truncate,
            StatementRef::Text(_) => StatementClass::Write,
            StatementRef::Prepared(id) => {
                let class = self.prepared.with(id, |entry| match entry.plan.load().action {
                    Action::Select(_) => StatementClass::Read,
                    Action::Truncate(_) => StatementClass::Truncate,
                    _ => StatementClass::Write,
                });
                class.unwrap_or(StatementClass::Write)
            }
        }
    }

    /// How long a statement of this class may take.
    #[inline]
    pub fn timeout_of(&self, class: StatementClass) -> Duration {
        match class {
            StatementClass::Read => self.limits.read_timeout,
            StatementClass::Write => self.limits.write_timeout,
            StatementClass::Truncate => self.guardrails.truncate_timeout,
        }
    }

    /// What a statement of this class is told when its time is up.
    pub fn timed_out(&self, class: StatementClass) -> Error {
        match class {
            StatementClass::Read => self.limits.read_timed_out(),
            StatementClass::Write => self.limits.write_timed_out(),
            StatementClass::Truncate => Error::WriteTimeout(format!(
                "the table was not emptied within limits.truncate_timeout, which is {:?}, and may still be; run \
                 TRUNCATE again before writing to it",
                self.guardrails.truncate_timeout
            )),
        }
    }
}
