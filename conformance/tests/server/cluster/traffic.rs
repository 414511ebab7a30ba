//! Writes and reads at `QUORUM` through the `scylla` driver, with its default retries. Any error or wrong row fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use anyhow::{Result, ensure};
use scylla::client::session::Session;
use scylla::statement::Consistency;
use scylla::statement::prepared::PreparedStatement;
use terrace_conformance::harness::{Server, wait_until};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::support::{random_text, scylla};

pub const TABLE: &str = "CREATE TABLE versions (k int PRIMARY KEY, version int, filler text)";
const CLIENTS: i32 = 4;
/// Each client goes round its own rows.
const ROWS_EACH: i32 = 150;
const PAUSE: Duration = Duration::from_millis(5);

pub struct Traffic {
    shared: Arc<Shared>,
    clients: Vec<JoinHandle<Result<()>>>,
    runtime: Runtime,
}

struct Shared {
    session: Session,
    write: PreparedStatement,
    read: PreparedStatement,
    done: AtomicU32,
    is_stopping: AtomicBool,
}

impl Traffic {
    /// Returns once every row has been written.
    pub fn start(node: &Server) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let shared = Arc::new(runtime.block_on(Shared::connect(node))?);
        let clients = (0..CLIENTS).map(|client| runtime.spawn(shared.clone().run(client * ROWS_EACH))).collect();
        let traffic = Self { shared, clients, runtime };
        traffic.await_a_round()?;
        Ok(traffic)
    }

    /// Waits for as many writes as there are rows, unless a client has failed.
    pub fn await_a_round(&self) -> Result<()> {
        let goal = self.shared.done.load(SeqCst) + (CLIENTS * ROWS_EACH) as u32;
        let has_failed = || self.clients.iter().any(JoinHandle::is_finished);
        wait_until("traffic", || Ok(self.shared.done.load(SeqCst) >= goal || has_failed()))
    }

    /// The nodes that the driver knows of.
    pub fn known_nodes(&self) -> usize {
        self.shared.session.get_cluster_state().get_nodes_info().len()
    }

    /// Reads every row once more, and gives the first failure.
    pub fn finish(self) -> Result<()> {
        self.shared.is_stopping.store(true, SeqCst);
        self.clients.into_iter().try_for_each(|client| self.runtime.block_on(client)?)
    }
}

impl Shared {
    async fn connect(node: &Server) -> Result<Self> {
        let session = scylla(node).await?;
        let prepare = async |text: &str| {
            let mut statement = session.prepare(text).await?;
            statement.set_consistency(Consistency::Quorum);
            statement.set_is_idempotent(true);
            anyhow::Ok(statement)
        };
        let write = prepare("INSERT INTO shop.versions (k, version, filler) VALUES (?, ?, ?)").await?;
        let read = prepare("SELECT version FROM shop.versions WHERE k = ?").await?;
        Ok(Self { session, write, read, done: 0.into(), is_stopping: false.into() })
    }

    async fn run(self: Arc<Self>, first: i32) -> Result<()> {
        let mut versions = vec![None; ROWS_EACH as usize];
        for version in 0.. {
            for (k, last) in (first..).zip(&mut versions) {
                self.check(k, *last).await?;
                self.session.execute_unpaged(&self.write, (k, version, random_text(k as u64, 500))).await?;
                *last = Some(version);
                self.check(k, *last).await?;
                self.done.fetch_add(1, SeqCst);
                if self.is_stopping.load(SeqCst) {
                    break;
                }
                tokio::time::sleep(PAUSE).await;
            }
            if self.is_stopping.load(SeqCst) {
                break;
            }
        }
        for (k, last) in (first..).zip(versions) {
            self.check(k, last).await?;
        }
        Ok(())
    }

    async fn check(&self, k: i32, right: Option<i32>) -> Result<()> {
        let rows = self.session.execute_unpaged(&self.read, (k,)).await?.into_rows_result()?;
        let found = rows.maybe_first_row::<(i32,)>()?.map(|row| row.0);
        ensure!(found == right, "row {k} has version {found:?}, and not {right:?}");
        Ok(())
    }
}
