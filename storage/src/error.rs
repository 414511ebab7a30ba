//! Errors, classed by what the caller should do next.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::model::TableId;

/// The result of a storage operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. A failed read is never reported as "not found".
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The table was dropped, or never created. Look at the schema again.
    #[error("table {0} does not exist")]
    UnknownTable(TableId),
    /// The write is over the limit, and was not made. Split it.
    #[error("a write of {size} bytes is over the limit of {limit} bytes; split it into smaller ones")]
    TooLarge {
        /// The write's encoded size.
        size: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The write was not made, because the database is closing or an earlier failure stopped writes. Reads go on.
    #[error("writes have stopped: {0}")]
    Stopped(Arc<str>),
    /// A disk is full, or nearly. Nothing was changed, and the same call will succeed once there is room.
    #[error("the disk of {} is full; free some space on it, or drop or truncate a table", .0.display())]
    Full(PathBuf),
    /// The operating system failed. A read may be retried. A write may or may not have been made.
    #[error("{}: {source}", path.display())]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What the operating system said.
        source: Arc<io::Error>,
    },
    /// A file is damaged or missing. An operator must repair it.
    #[error("{} is damaged: {problem}", path.display())]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A later release wrote this file. Run that release.
    #[error("{} has format version {version}, which this release cannot read; upgrade Terrace", path.display())]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// The version that the file names.
        version: u32,
    },
    /// An operator's request makes no sense as it is, and nothing was changed. The text says what to do instead.
    #[error("{0}")]
    Refused(String),
    /// The log holds external records, and no decoder was given. Start the node as a member of its cluster.
    #[error("{} belongs to a node of a cluster; set cluster.listen", .0.display())]
    Clustered(PathBuf),
    /// A cache-only tree does not have the rows, and did not get them from its origin. Read them where they are kept.
    #[error("this node only caches rows, and has not got these")]
    Hollow,
    /// Another database has this directory open. Stop it, or choose another directory.
    #[error("{} is in use by another Terrace", .0.display())]
    Locked(PathBuf),
}

impl Error {
    pub(crate) fn corrupt(path: &Path, problem: impl Into<String>) -> Self {
        Self::Corrupt { path: path.to_owned(), problem: problem.into() }
    }

    /// Turns [`Error::Full`] into an I/O error, for an operation that may have changed something before it failed.
    pub(crate) fn in_doubt(self) -> Self {
        match self {
            Self::Full(path) => Self::Io { path, source: Arc::new(io::ErrorKind::StorageFull.into()) },
            other => other,
        }
    }

    /// The file that could not be read or written, if that is what failed.
    pub(crate) fn file(&self) -> Option<&Path> {
        match self {
            Self::Io { path, .. } | Self::Corrupt { path, .. } => Some(path),
            _ => None,
        }
    }

    pub(crate) fn row_too_large() -> Self {
        Self::Refused("a row of over 1 GiB cannot be read; delete it, or enough of its elements and compact".into())
    }

    pub(crate) fn closed() -> Self {
        Self::Stopped("the database is closed".into())
    }
}

/// Names the file in an I/O error.
pub(crate) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|source| match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Error::Full(path.to_owned()),
            _ => Error::Io { path: path.to_owned(), source: Arc::new(source) },
        })
    }
}
