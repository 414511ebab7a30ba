//! Why an SSTable cannot be imported.

use std::io;
use std::path::{Path, PathBuf};

/// The result of reading SSTables.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A problem, and the SSTable that has it.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct Error {
    /// The SSTable's `Data.db`.
    pub path: PathBuf,
    /// What is wrong with it.
    pub problem: Problem,
}

/// What is wrong with an SSTable.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// One of its files cannot be read.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// It lacks this file.
    #[error("its {0} is missing")]
    Missing(&'static str),
    /// Its bytes are not what Cassandra wrote.
    #[error("it is damaged or cut short: {0}")]
    Damaged(String),
    /// It is of a kind that cannot be imported.
    #[error("{0}")]
    Unsupported(String),
    /// It does not fit the table.
    #[error("it does not fit the table: {0}")]
    Mismatch(String),
}

impl Problem {
    #[cold]
    pub(crate) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }

    pub(crate) fn of(self, path: &Path) -> Error {
        Error { path: path.to_owned(), problem: self }
    }
}

/// The result of a step that does not know the SSTable's path.
pub(crate) type Step<T> = Result<T, Problem>;
