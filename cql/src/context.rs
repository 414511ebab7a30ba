//! One execution of one statement.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use terrace_storage::{Seconds, Timestamp};

use crate::access::Rights;
use crate::binding::{Env, Value};
use crate::pacer::{Pacer, has_elapsed};
use crate::schema::{Schema, Table};
use crate::services::Services;
use crate::syntax::ast::Permissions;
use crate::topology::Topology;
use crate::{Options, ReadOptions, Result, Session, Store};

/// Everything that a statement needs while it runs.
pub struct Context<'a> {
    pub(crate) services: &'a Services,
    pub(crate) prepared: &'a dyn PreparedStatements,
    /// The connection that sent the statement.
    pub session: &'a Session,
    /// The options of the request.
    pub options: &'a Options<'a>,
    /// One value for each bind marker, by position.
    pub values: &'a [Value<'a>],
    /// When the statement started, by the server's clock.
    pub now_micros: Timestamp,
    /// The time against which times to live are counted. The client may have chosen it.
    pub now_seconds: Seconds,
    warnings: Mutex<Vec<String>>,
}

impl<'a> Context<'a> {
    pub(crate) fn new(
        services: &'a Services,
        prepared: &'a dyn PreparedStatements,
        session: &'a Session,
        options: &'a Options<'a>,
        values: &'a [Value<'a>],
    ) -> Self {
        let (now_micros, now_seconds) = services.time_of(options);
        Self { services, prepared, session, options, values, now_micros, now_seconds, warnings: Mutex::default() }
    }

    /// The store, for reads. Writes go through the services instead.
    pub fn store(&self) -> &'a dyn Store {
        &*self.services.store
    }

    pub(crate) fn topology(&self) -> &'a dyn Topology {
        &*self.services.topology
    }

    /// The current schema.
    pub(crate) fn schema(&self) -> Arc<Schema> {
        self.services.schema.current()
    }

    /// What the session may do at this version of the schema; `None` if logins are off.
    pub(crate) fn rights(&self, schema: &Schema) -> Result<Option<Arc<Rights>>> {
        self.services.authorizer.rights(self.session, schema)
    }

    /// Whether the session sees the masks of a table's columns in place of their values. If so, it fails unless the
    /// session may test the columns at these positions.
    pub(crate) fn sees_masks(&self, table: &Table, mut tested: impl Iterator<Item = usize>) -> Result<bool> {
        let authorize = |needed| self.services.authorizer.authorize(self.session, table, needed);
        if table.masks.is_empty() || authorize(Permissions::UNMASK).is_ok() {
            return Ok(false);
        }
        if tested.any(|position| table.masks.contains_key(&table.columns()[position].id)) {
            authorize(Permissions::SELECT_MASKED)?;
        }
        Ok(true)
    }

    /// Paces the statement's reads, and stops them at the read timeout.
    pub(crate) fn pacer(&self) -> Pacer<'a> {
        Pacer::of_request(self.store(), self.now_micros, **self.services.limits.load())
    }

    /// Whether the statement has run for longer than this.
    pub(crate) fn has_taken(&self, time: Duration) -> bool {
        has_elapsed(self.store(), self.now_micros, time)
    }

    /// What terms are evaluated against.
    pub fn env(&self) -> Env<'a> {
        Env { values: self.values, now_micros: self.now_micros }
    }

    /// The timestamp for a write that names none: the client's, or else a new one from the server.
    pub fn write_timestamp(&self) -> Timestamp {
        self.options.timestamp.unwrap_or_else(|| self.services.timestamps.next(self.now_micros))
    }

    /// Adds a warning to the response, unless it has that one.
    pub fn warn(&self, warning: String) {
        let mut warnings = self.warnings.lock();
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    /// The options for the statement's reads.
    #[inline]
    pub fn read_options(&self) -> ReadOptions {
        ReadOptions { consistency: self.options.consistency, since: self.now_micros, home: None }
    }

    pub(crate) fn into_warnings(self) -> Vec<String> {
        self.warnings.into_inner()
    }
}

/// A row of `system.prepared_statements`.
#[derive(Clone, Debug)]
pub struct PreparedStatement {
    /// The statement's id.
    pub id: [u8; 16],
    /// The keyspace that was in use, if the statement depends on that.
    pub keyspace: Option<String>,
    /// The statement's text.
    pub text: String,
}

/// Lets `system.prepared_statements` list the engine's cache, whose plans lie above the statements that they run.
pub(crate) trait PreparedStatements: Sync {
    /// Every prepared statement, except those with a password, which their id would be a digest of.
    fn list(&self) -> Vec<PreparedStatement>;
}
