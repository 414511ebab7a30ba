//! The operator's limits and guardrails on statements. Messages name them by the server's settings.

use std::time::Duration;

use crate::Error;

/// The limits of an [`Engine`](crate::Engine) that can be set. Sizes are in bytes.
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
    /// The error for a read that has timed out.
    pub fn read_timed_out(&self) -> Error {
        Error::ReadTimeout(format!(
            "the query was stopped after limits.read_timeout, which is {:?}; narrow it, for example to a range of \
             tokens, or try again when the server is less busy",
            self.read_timeout
        ))
    }

    /// The error for a write that has timed out.
    pub fn write_timed_out(&self) -> Error {
        Error::WriteTimeout(format!(
            "the write waited for the disk or its partition beyond limits.write_timeout, which is {:?}, and may still \
             take effect; write more slowly",
            self.write_timeout
        ))
    }
}

/// The rules of an [`Engine`](crate::Engine) beside its [`Limits`]. The defaults are Cassandra's.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Guardrails {
    /// How long `TRUNCATE` may take.
    pub truncate_timeout: Duration,
    /// A batch over several partitions draws a warning beyond this many bytes.
    pub batch_warn_size: usize,
    /// A batch over several partitions is refused beyond this many bytes.
    pub batch_fail_size: usize,
    /// An unlogged batch draws a warning beyond this many partition keys.
    pub unlogged_batch_warn_partitions: usize,
    /// Whether anyone but a superuser may drop or truncate a table.
    pub drop_truncate_table: bool,
    /// Whether anyone but a superuser may drop a keyspace.
    pub drop_keyspace: bool,
}

impl Default for Guardrails {
    fn default() -> Self {
        Self {
            truncate_timeout: Duration::from_secs(60),
            batch_warn_size: 5 << 10,
            batch_fail_size: 50 << 10,
            unlogged_batch_warn_partitions: 10,
            drop_truncate_table: true,
            drop_keyspace: true,
        }
    }
}
