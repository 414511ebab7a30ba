//! One run of the engine, from a start to a crash. It has no threads, so its tasks run only while it is being used.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use terrace_cql::types::packed;
use terrace_cql::{Engine, NodeInfo, Options, Outcome, Result, Session};
use terrace_storage::{Clock, Database, Env, MemoryFs, Timestamp};
use tokio::runtime::{Builder, Runtime};

use super::model::{Row, Time};
use crate::node::rows;

pub struct TestClock(pub AtomicI64);

impl TestClock {
    pub fn time(&self) -> Time {
        self.0.load(Relaxed)
    }
}

impl Clock for TestClock {
    fn now(&self) -> Timestamp {
        self.time() * 1_000_000
    }
}

pub struct Server {
    runtime: Runtime,
    engine: Arc<Engine>,
    pub database: Database,
    session: Session,
}

impl Server {
    pub fn start(options: &terrace_storage::Options, fs: &MemoryFs, clock: &Arc<TestClock>) -> Result<Self, String> {
        let env = Env { fs: Arc::new(fs.clone()), clock: clock.clone(), seed: 7 };
        let database = Database::open(options.clone(), env).map_err(|error| error.to_string())?;
        let runtime = Builder::new_current_thread().build().unwrap();
        let engine = runtime.block_on(Engine::open(Arc::new(database.clone()), NodeInfo::default()));
        let address = "127.0.0.1:9042".parse().unwrap();
        let session = Session { keyspace: Some("ks".into()), ..Session::new(address, address) };
        Ok(Self { runtime, engine: engine.map_err(|error| error.to_string())?, database, session })
    }

    pub fn run(&self, text: &str, options: &Options<'_>) -> Result<Outcome> {
        self.runtime.block_on(self.engine.query(&self.session, text, options)).map(|response| response.outcome)
    }

    /// Lets the builds of views run.
    pub fn let_tasks_run(&self) {
        self.runtime.block_on(tokio::task::yield_now());
    }

    /// All pages of a result, and whether it has the column `x`.
    pub fn select(&self, text: &str, page_size: Option<i32>) -> Result<(Vec<Row>, bool)> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | i64::from(byte));
        let (mut all, mut state) = (Vec::new(), None);
        loop {
            let page =
                rows(self.run(text, &Options { page_size, paging_state: state.as_deref(), ..Options::default() })?);
            let (columns, cells) = (&page.columns.columns, packed::components(&page.cells).collect::<Vec<_>>());
            for row in cells.chunks(columns.len()) {
                let present = columns.iter().zip(row).filter_map(|(column, cell)| Some((&*column.name, (*cell)?)));
                let values = present.map(|(name, cell)| match name {
                    "l" => (name.to_owned(), packed::elements(cell).map(number).collect()),
                    _ => (name.to_owned(), vec![number(cell)]),
                });
                all.push(values.collect());
            }
            state = page.paging_state.clone();
            if state.is_none() {
                return Ok((all, columns.iter().any(|column| &*column.name == "x")));
            }
        }
    }
}
