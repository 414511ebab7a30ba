//! One execution of one statement.

use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{Mutation, Seconds, Timestamp};

use super::{Engine, Options, Session, Share};
use crate::term::{Env, Value};
use crate::write::Latched;
use crate::{Error, ReadOptions, Result, Store, WriteOptions};

/// A mutation of up to this many bytes needs no room in the budget.
const SMALL_MUTATION: usize = 64 << 10;

/// Everything that a statement needs while it runs.
pub struct Context<'a> {
    /// The engine that runs it.
    pub engine: &'a Engine,
    /// The connection that sent it.
    pub session: &'a Session,
    /// The options of the request.
    pub options: &'a Options<'a>,
    /// One value for each bind marker, by position.
    pub values: &'a [Value<'a>],
    /// When it started, by the server's clock.
    pub now_micros: Timestamp,
    /// The time against which times to live are counted. The client may have chosen it.
    pub now_seconds: Seconds,
    warnings: Mutex<Vec<String>>,
}

impl<'a> Context<'a> {
    pub(super) fn new(
        engine: &'a Engine,
        session: &'a Session,
        options: &'a Options<'a>,
        values: &'a [Value<'a>],
    ) -> Self {
        let (now_micros, now_seconds) = engine.time_of(options);
        Self { engine, session, options, values, now_micros, now_seconds, warnings: Mutex::default() }
    }

    /// Where the data is. Writes go through `apply` instead.
    pub fn store(&self) -> &'a dyn Store {
        &*self.engine.store
    }

    /// Whether the statement has run for longer than this.
    pub(crate) fn has_taken(&self, time: Duration) -> bool {
        i128::from(self.store().now()) - i128::from(self.now_micros) > time.as_micros() as i128
    }

    /// What terms are evaluated against.
    pub fn env(&self) -> Env<'a> {
        Env { values: self.values, now_micros: self.now_micros }
    }

    /// The timestamp for a write that names none: the client's, or else a new one from the server.
    pub fn write_timestamp(&self) -> Timestamp {
        self.options.timestamp.unwrap_or_else(|| self.engine.next_timestamp(self.now_micros))
    }

    /// Adds a warning to the response, unless it has that one.
    pub fn warn(&self, warning: String) {
        let mut warnings = self.warnings.lock();
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    /// How current its reads must be.
    #[inline]
    pub fn reading(&self) -> ReadOptions {
        ReadOptions { consistency: self.options.consistency, since: self.now_micros, home: None }
    }

    /// Writes a mutation, together with the index entries that it calls for. It keeps the `latches` until the write is
    /// visible or has failed, even if the request is abandoned first.
    pub(crate) async fn apply(&self, mutation: Mutation, how: WriteOptions, latches: Option<Latched>) -> Result<()> {
        let _room = self.room_for(&mutation)?;
        self.engine.indexes.write(mutation, how, latches).await
    }

    /// It does not wait, since the mutation has been built.
    #[inline]
    fn room_for(&self, mutation: &Mutation) -> Result<Share> {
        let (size, mut room) = (mutation.encoded().len(), Share::default());
        if size > SMALL_MUTATION && !self.engine.mutations.try_grow(&mut room, size) {
            return Err(Error::Overloaded(
                "other large writes take up twice limits.in_flight_size; send fewer at once, and try again".into(),
            ));
        }
        Ok(room)
    }

    pub(super) fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }
}
