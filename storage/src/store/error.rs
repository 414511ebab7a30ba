//! Why a request failed, classed by the error codes of Cassandra's native protocol.
//!
//! Clients decide by the code whether to retry, re-prepare or give up, so the class must be the one Cassandra
//! reports. The messages are our own and say how to fix the statement.

use super::WriteKind;

/// The result of a request, or of any step of one.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The server is at fault.
    #[error("{0}")]
    Server(String),
    /// The request breaks the protocol, for example with a paging state that this server did not make.
    #[error("{0}")]
    Protocol(String),
    /// The server cannot take the request now; the client may try again later.
    #[error("{0}")]
    Overloaded(String),
    /// A write did not finish in time. It may still take effect.
    #[error("{0}")]
    WriteTimeout(String),
    /// A read did not finish in time.
    #[error("{0}")]
    ReadTimeout(String),
    /// A read could not be served, for example because a file is damaged.
    #[error("{0}")]
    ReadFailure(String),
    /// A write failed in storage. It may still take effect.
    #[error("{0}")]
    WriteFailure(String),
    /// Too few replicas were up, or answered in time.
    #[error("{}", .0.message)]
    Shortfall(Box<Shortfall>),
    /// The leader or the schema changed while the request ran. The request had no effect, and can be retried.
    #[error("the cluster kept changing while the statement ran, and it had no effect; try again")]
    Outdated,
    /// A function failed on its arguments.
    #[error("{}", .0.message)]
    FunctionFailure(Box<FunctionFailure>),
    /// The text is not CQL.
    #[error("{0}")]
    Syntax(String),
    /// The statement touches something that the client may not.
    #[error("{0}")]
    Unauthorized(String),
    /// The statement is CQL, but does not fit the schema, its values or the rules of the language.
    #[error("{0}")]
    Invalid(String),
    /// A keyspace or table option is wrong.
    #[error("{0}")]
    Config(String),
    /// The keyspace or table to be created exists.
    #[error("{keyspace}{}{table} already exists; add IF NOT EXISTS to keep it", if table.is_empty() { "" } else { "." })]
    AlreadyExists {
        /// The keyspace, or the table's keyspace.
        keyspace: Box<str>,
        /// The table; empty when it is the keyspace that exists.
        table: Box<str>,
    },
    /// The server does not know this statement id; the client prepares the statement again.
    #[error("no prepared statement has this id; prepare the statement again")]
    Unprepared(Vec<u8>),
}

/// The details of [`Error::Shortfall`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shortfall {
    /// Whether the request was refused or timed out.
    pub lack: ShortfallKind,
    /// How many replicas were needed.
    pub required: usize,
    /// How many were up, or answered.
    pub found: usize,
    /// What went wrong.
    pub message: String,
}

/// What a [`Shortfall`] means for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShortfallKind {
    /// The request was not tried, and has no effect.
    Unavailable,
    /// A read timed out.
    Read,
    /// A write timed out, and may still take effect.
    Write(WriteKind),
}

/// The details of [`Error::FunctionFailure`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FunctionFailure {
    /// The function's keyspace: `system` for native ones.
    pub keyspace: String,
    /// The function's name.
    pub function: String,
    /// The CQL names of its argument types.
    pub argument_types: Vec<String>,
    /// What went wrong.
    pub message: String,
}

impl Error {
    /// The code that the native protocol gives this class of error.
    pub fn code(&self) -> u32 {
        match self {
            Error::Server(_) => 0x0000,
            Error::Protocol(_) => 0x000A,
            Error::Overloaded(_) | Error::Outdated => 0x1001,
            Error::Shortfall(shortfall) => match shortfall.lack {
                ShortfallKind::Unavailable => 0x1000,
                ShortfallKind::Write(_) => 0x1100,
                ShortfallKind::Read => 0x1200,
            },
            Error::WriteTimeout(_) => 0x1100,
            Error::ReadTimeout(_) => 0x1200,
            Error::ReadFailure(_) => 0x1300,
            Error::FunctionFailure(_) => 0x1400,
            Error::WriteFailure(_) => 0x1500,
            Error::Syntax(_) => 0x2000,
            Error::Unauthorized(_) => 0x2100,
            Error::Invalid(_) => 0x2200,
            Error::Config(_) => 0x2300,
            Error::AlreadyExists { .. } => 0x2400,
            Error::Unprepared(_) => 0x2500,
        }
    }
}

/// Classifies an error of storage. `failure` is the class for a fault of a device or a file.
fn classify(error: crate::Error, failure: fn(String) -> Error) -> Error {
    match error {
        crate::Error::UnknownTable(_) => Error::Invalid("the table was dropped while the statement ran".into()),
        crate::Error::TooLarge { .. } => Error::Invalid(format!("{error}, or raise limits.max_mutation_size")),
        crate::Error::Full(_) => Error::Overloaded(error.to_string()),
        _ => failure(error.to_string()),
    }
}

/// The error for a client whose read failed in storage.
pub fn read_error(error: crate::Error) -> Error {
    classify(error, Error::ReadFailure)
}

/// The error for a client whose write failed in storage.
pub fn write_error(error: crate::Error) -> Error {
    classify(error, Error::WriteFailure)
}
