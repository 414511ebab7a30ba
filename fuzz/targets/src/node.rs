//! An engine in memory, for the targets that run statements.

use std::sync::Arc;

use terrace_cql::types::packed;
use terrace_cql::{Engine, Error, NodeInfo, Options, Outcome, Response, Result, Rows, Session};
use terrace_storage::Database;
use tokio::runtime::{Builder, Runtime};

pub struct Node {
    pub engine: Arc<Engine>,
    pub database: Database,
    pub session: Session,
    pub runtime: Runtime,
}

impl Node {
    /// A new node whose session is in the keyspace `golden`.
    pub fn new() -> Self {
        let node = Self::over(Database::in_memory().expect("an empty database opens"));
        node.run("CREATE KEYSPACE golden WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}");
        node
    }

    pub fn over(database: Database) -> Self {
        let runtime = Builder::new_current_thread().enable_time().build().expect("a runtime starts");
        let engine = runtime.block_on(Engine::open(Arc::new(database.clone()), NodeInfo::default()));
        let address = ([127, 0, 0, 1], 9042).into();
        let session = Session { keyspace: Some("golden".into()), ..Session::new(address, address) };
        Self { engine: engine.expect("a schema that was accepted loads"), database, session, runtime }
    }

    /// Runs a statement that is valid.
    pub fn run(&self, text: &str) {
        self.query(text, &Options::default()).unwrap_or_else(|error| panic!("{text}: {error}"));
    }

    pub fn query(&self, text: &str, options: &Options<'_>) -> Result<Option<Rows>> {
        checked(self.runtime.block_on(self.engine.query(&self.session, text, options)))
    }

    pub fn flush(&self) {
        self.database.flush(&self.engine.table_ids(None, None).expect("no name is given")).expect("flushes succeed");
    }
}

/// The rows of a result, if it has any. Panics on a server error, which no input may cause.
pub fn checked(result: Result<Response>) -> Result<Option<Rows>> {
    assert!(!matches!(result, Err(Error::Server(_) | Error::ReadFailure(_) | Error::WriteFailure(_))), "{result:?}");
    let Outcome::Rows(rows) = result?.outcome else { return Ok(None) };
    assert_eq!(packed::components(&rows.cells).count(), rows.count * rows.columns.columns.len());
    Ok(Some(rows))
}
