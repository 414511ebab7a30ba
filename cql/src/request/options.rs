//! What comes with a statement: its values and its options.

use crate::binding::Value;
use crate::{Consistency, Result, ensure};

/// The options of one request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options<'a> {
    /// The values of the bind markers.
    pub values: &'a [Value<'a>],
    /// The name of each value; empty if they go by position.
    pub names: &'a [&'a str],
    /// How many replicas must answer.
    pub consistency: Consistency,
    /// The consistency of the read that a conditional write makes.
    pub serial_consistency: Option<Consistency>,
    /// The most rows to return. Without one, or with a negative one, the result is not paged.
    pub page_size: Option<i32>,
    /// Where the previous page ended.
    pub paging_state: Option<&'a [u8]>,
    /// The timestamp of writes that name none, in microseconds.
    pub timestamp: Option<i64>,
    /// Stands in for the server's clock where times to live are concerned.
    pub now_in_seconds: Option<i64>,
    /// Stands in for the session's keyspace.
    pub keyspace: Option<&'a str>,
    /// Whether to record the request in `system_traces`.
    pub tracing: bool,
}

impl Options<'_> {
    /// The most rows that a page may hold, if the result is paged.
    pub fn page_rows(&self) -> Option<usize> {
        self.page_size.and_then(|size| usize::try_from(size).ok()).filter(|&size| size > 0)
    }

    /// Refuses the level that Cassandra keeps for debugging.
    #[inline]
    pub(crate) fn check_level(&self) -> Result<()> {
        ensure!(self.consistency != Consistency::NodeLocal, "consistency NODE_LOCAL is not supported; use LOCAL_ONE");
        Ok(())
    }

    /// Refuses consistency levels that no read can have.
    pub(crate) fn check_read(&self) -> Result<()> {
        self.check_level()?;
        ensure!(self.consistency != Consistency::Any, "consistency ANY is for writes; read at ONE or above");
        Ok(())
    }

    /// Refuses consistency levels that a write of this sort cannot have.
    pub fn check_write(&self, is_counter: bool, is_conditional: bool) -> Result<()> {
        ensure!(
            !self.consistency.is_serial(),
            "a write cannot have consistency {}; give that as the serial consistency of a conditional write",
            self.consistency.name()
        );
        ensure!(
            !(is_counter && self.consistency == Consistency::Any),
            "counters cannot be written at consistency ANY; use ONE or above"
        );
        ensure!(
            !is_conditional || self.serial_consistency.is_none_or(Consistency::is_serial),
            "the serial consistency must be SERIAL or LOCAL_SERIAL"
        );
        Ok(())
    }
}

/// One statement of a batch sent as a protocol message.
#[derive(Clone, Copy, Debug)]
pub struct BatchEntry<'a> {
    /// The statement.
    pub statement: StatementRef<'a>,
    /// The values of its bind markers, by position.
    pub values: &'a [Value<'a>],
}

/// How a client names a statement.
#[derive(Clone, Copy, Debug)]
pub enum StatementRef<'a> {
    /// By its text.
    Text(&'a str),
    /// By the id that preparing it gave.
    Prepared(&'a [u8]),
}
