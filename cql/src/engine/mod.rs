//! The entry point: statements in, results out.
//!
//! An [`Engine`] parses a statement and makes a `plan` of it against a snapshot of the schema, keeps the plans of
//! prepared statements (`cache`), and runs a plan (`run`) in a [`Context`]. It is shared by all connections. Its
//! futures need a Tokio runtime, and may be dropped at any point.

mod budget;
mod cache;
mod context;
mod follow;
mod foresight;
mod guardrails;
mod limits;
mod outcome;
mod pace;
mod plan;
mod prepared;
mod request;
mod requirement;
mod run;
mod trace;

use std::sync::{Arc, Weak};

use terrace_storage::{Seconds, TableId, Timestamp};
use tokio::sync::{Semaphore, broadcast};
use uuid::Uuid;

pub use budget::{Budget, Share};
use cache::Cache;
pub use context::Context;
pub use foresight::FORESIGHT;
pub use guardrails::Guardrails;
pub use limits::{Limits, StatementClass};
pub use outcome::{ChangeKind, ChangeTarget, Outcome, Prepared, Response, ResultColumns, Reuse, Rows, SchemaChange};
pub(crate) use pace::Pace;
pub use prepared::PreparedStatement;
pub use request::{BatchEntry, Options, Session, StatementRef};
pub use requirement::Requirement;
pub use trace::Traced;

use crate::access::Gate;
use crate::index::Indexes;
use crate::schema::{Catalog, Index, Table};
use crate::system::Traces;
use crate::timestamps::Timestamps;
pub use crate::{Consistency, NodeInfo};
use crate::{Latches, Result, Store};

/// How many schema changes a subscriber may fall behind by.
const EVENT_BACKLOG: usize = 1024;
/// Several may hash passwords at once.
const MAX_ACCESS_STATEMENTS: usize = 16;
const LATCHES: usize = 8192;

/// Runs CQL against a [`Store`].
pub struct Engine {
    this: Weak<Engine>,
    store: Arc<dyn Store>,
    node: NodeInfo,
    catalog: Catalog,
    indexes: Arc<Indexes>,
    limits: Limits,
    guardrails: Guardrails,
    prepared: Cache,
    gate: Gate,
    results: Budget,
    mutations: Budget,
    latches: Latches,
    traces: Traces,
    /// A permit for each trace that is shared in the background.
    sharing: Arc<Semaphore>,
    /// One permit, which a change of schema or a `TRUNCATE` holds while it runs.
    schema_changes: Arc<Semaphore>,
    /// A permit for each statement on roles that runs.
    access_statements: Arc<Semaphore>,
    events: broadcast::Sender<SchemaChange>,
    timestamps: Timestamps,
}

impl Engine {
    /// Loads the schema from `store`, and goes on with any index builds that were interrupted.
    pub async fn open(store: Arc<dyn Store>, node: NodeInfo) -> Result<Arc<Self>> {
        Self::open_within(store, node, Limits::default()).await
    }

    /// The same, with other limits than the default ones.
    pub async fn open_within(store: Arc<dyn Store>, node: NodeInfo, limits: Limits) -> Result<Arc<Self>> {
        Self::open_with(store, node, limits, Guardrails::default()).await
    }

    /// The same, with other guardrails too.
    pub async fn open_with(
        store: Arc<dyn Store>,
        node: NodeInfo,
        limits: Limits,
        guardrails: Guardrails,
    ) -> Result<Arc<Self>> {
        let (catalog, indexes) = (Catalog::open(&*store).await?, Indexes::open(store.clone()));
        indexes.follow(&catalog).await?;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            timestamps: Timestamps::new(store.replicated().is_none()),
            store,
            node,
            catalog,
            indexes,
            gate: Gate::default(),
            limits,
            guardrails,
            prepared: Cache::new(limits.prepared_size),
            results: Budget::new(limits.result_size),
            mutations: Budget::new(limits.mutations_size),
            latches: Latches::new(LATCHES),
            traces: Traces::default(),
            sharing: Arc::new(Semaphore::new(trace::MAX_SHARING)),
            schema_changes: Arc::new(Semaphore::new(1)),
            access_statements: Arc::new(Semaphore::new(MAX_ACCESS_STATEMENTS)),
            events: broadcast::Sender::new(EVENT_BACKLOG),
        }))
    }

    /// Hears of every change to the schema from now on, once the system tables show it.
    pub fn subscribe(&self) -> broadcast::Receiver<SchemaChange> {
        self.events.subscribe()
    }

    /// What storage calls the tables of a keyspace, or one of them, or all there are; and their indexes.
    pub fn table_ids(&self, keyspace: Option<&str>, table: Option<&str>) -> Result<Vec<TableId>> {
        let schema = self.catalog.current();
        let tables: Vec<&Arc<Table>> = match (keyspace, table) {
            (None, _) => schema.tables().collect(),
            (Some(keyspace), None) => schema.keyspace(keyspace)?.tables.values().collect(),
            (Some(keyspace), Some(table)) => vec![schema.keyspace(keyspace)?.table(table)?],
        };
        let stored = tables.into_iter().filter(|table| !table.is_virtual);
        Ok(stored.flat_map(|table| table.stored_ids()).collect())
    }

    /// What this node says of itself.
    pub fn node(&self) -> &NodeInfo {
        &self.node
    }

    /// Names this node, for as long as its data exists.
    pub fn host_id(&self) -> Uuid {
        let member = self.store.replicated().and_then(|cluster| cluster.members().into_iter().next());
        member.map_or(self.catalog.host_id(), |member| member.host_id)
    }

    /// The live schema.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Whether an index covers all the rows of its table. Until it does, its queries scan the table.
    pub fn is_index_built(&self, index: &Index) -> bool {
        self.indexes.is_built(index)
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    #[inline]
    pub(crate) fn gate(&self) -> &Gate {
        &self.gate
    }

    pub(crate) fn indexes(&self) -> &Indexes {
        &self.indexes
    }

    pub(crate) fn results(&self) -> &Budget {
        &self.results
    }

    pub(crate) fn latches(&self) -> &Latches {
        &self.latches
    }

    pub(crate) fn traces(&self) -> &Traces {
        &self.traces
    }

    /// A timestamp that is at least `now`, and greater than any given before.
    pub fn next_timestamp(&self, now: Timestamp) -> Timestamp {
        self.timestamps.next(now)
    }

    #[inline]
    pub(crate) fn timestamps(&self) -> &Timestamps {
        &self.timestamps
    }

    /// The server's time, and the time against which a request counts times to live.
    #[inline]
    fn time_of(&self, options: &Options<'_>) -> (Timestamp, Seconds) {
        let now = self.store.now();
        (now, options.now_in_seconds.unwrap_or(now.div_euclid(1_000_000)))
    }
}
