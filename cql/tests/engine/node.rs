//! An engine for tests, over a store that counts its reads and whose clock and writes the test controls.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use terrace_cql::types::packed;
use terrace_cql::{
    Consistency, Engine, Error, NodeInfo, Options, Outcome, Pending, Reading, Result, Rows, Session, SizeEstimate,
    Store, Writing,
};
use terrace_storage::{
    Command, Database, KeyRef, Metadata, Mutation, Partition, PartitionVisitor, Piece, Read, Scan, ScanPage, Span,
    TableId, Timestamp, WantedRange,
};

use crate::allocations::uncounted;

/// A row of `int` columns.
pub type Ints = Vec<Option<i32>>;

pub struct Node {
    pub engine: Arc<Engine>,
    pub store: Arc<TestStore>,
    pub session: Session,
}

pub struct TestStore {
    pub database: Database,
    pub reads: AtomicUsize,
    pub scans: AtomicUsize,
    /// The size of all commands so far.
    pub command_bytes: AtomicUsize,
    /// Writes fail once this many more have been made.
    pub writes_left: AtomicUsize,
    /// The next command is applied, but reported as failed.
    pub lose_next_answer: AtomicBool,
    /// How many times a write yields before it is applied. It is applied even if its future is dropped.
    pub write_lag: AtomicUsize,
    /// How many microseconds pass with each reading of the clock.
    pub tick: AtomicI64,
    /// The bytes of the last mutation.
    pub last_write: Mutex<Vec<u8>>,
    now: AtomicI64,
}

impl Node {
    /// A new node whose session is in the keyspace `ks`, after these statements.
    pub async fn with(statements: &[&str]) -> Self {
        Self::on(Database::in_memory().unwrap(), statements).await
    }

    /// Likewise, on an empty database.
    pub async fn on(database: Database, statements: &[&str]) -> Self {
        let node = Self::over(database).await;
        node.run("CREATE KEYSPACE ks WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}").await;
        for statement in statements {
            node.run(statement).await;
        }
        node
    }

    /// A node that knows only what this one has stored.
    pub async fn restart(&self) -> Self {
        let node = Self::over(self.store.database.clone()).await;
        node.store.now.store(self.store.now() + 1_000_000, Relaxed);
        node
    }

    /// A node on this database, with the clock at its start.
    pub async fn over(database: Database) -> Self {
        let (now, writes_left) = (AtomicI64::new(1_700_000_000_000_000), AtomicUsize::new(usize::MAX));
        let (reads, scans, command_bytes, lose_next_answer, write_lag, tick) = Default::default();
        let store = Arc::new(TestStore {
            database,
            reads,
            scans,
            command_bytes,
            writes_left,
            lose_next_answer,
            write_lag,
            tick,
            last_write: Mutex::default(),
            now,
        });
        let address = "127.0.0.1:9042".parse().unwrap();
        let session = Session { keyspace: Some("ks".into()), ..Session::new(address, address) };
        Self { engine: Engine::open(store.clone(), NodeInfo::default()).await.unwrap(), store, session }
    }

    pub async fn try_run(&self, text: &str, options: &Options<'_>) -> Result<Outcome> {
        self.engine.query(&self.session, text, options).await.map(|response| response.outcome)
    }

    pub async fn run(&self, text: &str) -> Outcome {
        self.try_run(text, &Options::default()).await.unwrap_or_else(|error| panic!("{text}: {error}"))
    }

    /// The message of a statement that must fail.
    pub async fn refusal(&self, text: &str) -> String {
        self.try_run(text, &Options::default()).await.map(drop).expect_err(text).to_string()
    }

    /// The first column of a result, sorted.
    pub async fn keys(&self, text: &str) -> Vec<i32> {
        let mut keys: Vec<_> = self.select(text, None).await.iter().filter_map(|row| row[0]).collect();
        keys.sort_unstable();
        keys
    }

    /// Runs a statement that has only `int` markers, once for each row of values.
    pub async fn load<const N: usize>(&self, text: &str, rows: impl IntoIterator<Item = [i32; N]>) {
        let id = self.engine.prepare(&self.session, text, None).unwrap().id;
        for row in rows {
            let bytes = row.map(i32::to_be_bytes);
            let values = bytes.each_ref().map(|bytes| terrace_cql::Value::Bytes(bytes));
            self.engine.execute(&self.session, &id, &Options { values: &values, ..Options::default() }).await.unwrap();
        }
    }

    /// All pages of a result. Each but the last must be full.
    pub async fn select(&self, text: &str, page_size: Option<i32>) -> Vec<Ints> {
        let (mut all, mut state) = (Vec::new(), None);
        loop {
            let options = Options { page_size, paging_state: state.as_deref(), ..Options::default() };
            let page = rows(self.try_run(text, &options).await.unwrap_or_else(|error| panic!("{text}: {error}")));
            all.extend(ints(&page));
            assert!(page_size.is_none_or(|size| page.count <= size as usize), "{text}");
            state = page.paging_state;
            if state.is_none() {
                return all;
            }
            assert_eq!(Some(page.count as i32), page_size, "{text}");
        }
    }

    pub fn flush(&self) {
        self.store.database.flush(&self.engine.table_ids(None, None).unwrap()).unwrap();
    }

    pub fn compact(&self) {
        self.flush();
        self.store.database.compact(&self.engine.table_ids(None, None).unwrap()).unwrap();
    }

    /// Does the flushes and compactions that are due.
    pub fn run_background_work(&self) {
        while self.store.database.step().unwrap() {}
    }

    /// Lets the background tasks run until they have nothing more to do.
    pub async fn settle(&self) {
        while tokio::runtime::Handle::current().metrics().num_alive_tasks() > 0 {
            tokio::task::yield_now().await;
        }
    }
}

pub fn rows(outcome: Outcome) -> Rows {
    match outcome {
        Outcome::Rows(rows) => rows,
        other => panic!("not rows: {other:?}"),
    }
}

/// The rows of a page. Of a `bigint`, the low half.
pub fn ints(rows: &Rows) -> Vec<Ints> {
    let int = |cell: Option<&[u8]>| cell.map(|bytes| i32::from_be_bytes(*bytes.last_chunk().unwrap()));
    let cells: Ints = packed::components(&rows.cells).map(int).collect();
    assert_eq!(cells.len(), rows.count * rows.columns.columns.len());
    cells.chunks(rows.columns.columns.len()).map(<[_]>::to_vec).collect()
}

impl Store for TestStore {
    fn indexed(&self) -> Option<&dyn terrace_storage::store::Indexed> {
        Some(&self.database)
    }

    fn now(&self) -> Timestamp {
        self.now.fetch_add(self.tick.load(Relaxed), Relaxed)
    }

    fn metadata(&self) -> Metadata {
        self.database.metadata()
    }

    fn metadata_entry(&self, name: &str) -> Option<Vec<u8>> {
        self.database.metadata_entry(name)
    }

    fn command(&self, command: Command) -> Pending<'_, ()> {
        self.command_bytes.fetch_add(command.encode().len(), Relaxed);
        Box::pin(async {
            uncounted(Store::command(&self.database, command)).await?;
            let is_lost = self.lose_next_answer.swap(false, Relaxed);
            if is_lost { Err(Error::Server("the test has lost the answer".into())) } else { Ok(()) }
        })
    }

    fn write(&self, mutation: Mutation, how: Writing, guard: Option<Box<dyn Send>>) -> Pending<'_, ()> {
        mutation.encoded().clone_into(&mut self.last_write.lock().unwrap());
        match self.writes_left.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
            Ok(_) if self.write_lag.load(Relaxed) > 0 => {
                let (database, lag) = (self.database.clone(), self.write_lag.load(Relaxed));
                let arrival = tokio::spawn(async move {
                    for _ in 0..lag {
                        tokio::task::yield_now().await;
                    }
                    Store::write(&database, mutation, how, guard).await
                });
                Box::pin(async { arrival.await.unwrap() })
            }
            Ok(_) => Store::write(&self.database, mutation, how, guard),
            Err(_) => Box::pin(async { Err(Error::Server("the test has stopped writes".into())) }),
        }
    }

    fn peek(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        Store::peek(&self.database, table, key, span, level, visit);
    }

    fn peek_rows(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>, Span<'_>),
    ) {
        Store::peek_rows(&self.database, table, key, want, level, visit);
    }

    fn peek_scan(&self, scan: &Scan, visit: PartitionVisitor<'_>) -> Option<()> {
        Store::peek_scan(&self.database, scan, visit)
    }

    fn read(&self, read: Read, how: Reading) -> Pending<'_, Piece> {
        self.reads.fetch_add(1, Relaxed);
        Store::read(&self.database, read, how)
    }

    fn scan(&self, scan: Scan, how: Reading) -> Pending<'_, ScanPage> {
        self.scans.fetch_add(1, Relaxed);
        Store::scan(&self.database, scan, how)
    }

    fn estimate(&self, table: TableId) -> SizeEstimate {
        self.database.estimate(table)
    }
}
