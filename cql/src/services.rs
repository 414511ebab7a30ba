//! The components that all statements of a node share. Each does its own locking.

use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwap;
use terrace_storage::diagnostics::{Profile, Wait};
use terrace_storage::{Mutation, Seconds, Timestamp};
use uuid::Uuid;

use crate::access::Authorizer;
use crate::audit::AuditLog;
use crate::diagnostics::Diagnostics;
use crate::index::Indexes;
use crate::latch_groups::LatchGroups;
use crate::schema::{Column, SchemaRegistry, SystemKeyspaces, Table};
use crate::timestamps::{Timestamps, commit_wait};
use crate::topology::{self, Topology};
use crate::traces::Traces;
use crate::view::Views;
use crate::violations::Violations;
use crate::{
    Budget, Error, Guardrails, LatchGuard, Limits, NodeInfo, Options, Reservation, Result, Store, StoreFuture,
    WriteOptions,
};

/// A mutation of up to this many bytes is not counted against the budget.
pub(crate) const SMALL_MUTATION: usize = 64 << 10;

/// The source of the system tables that describe a server: those of `system_views`, `system.compaction_history` and
/// `system.top_partitions`.
pub trait NodeTables: Send + Sync {
    /// The rows of the table with this name, each as `INSERT JSON` would take it.
    fn rows<'a>(&'a self, table: &'a str) -> StoreFuture<'a, Vec<serde_json::Value>>;
}

pub(crate) struct Services {
    pub store: Arc<dyn Store>,
    pub topology: Arc<dyn Topology>,
    pub node: NodeInfo,
    pub limits: ArcSwap<Limits>,
    pub guardrails: ArcSwap<Guardrails>,
    pub violations: Violations,
    pub schema: Arc<SchemaRegistry>,
    pub indexes: Indexes,
    pub views: Arc<Views>,
    pub latch_groups: LatchGroups,
    pub authorizer: Authorizer,
    /// The memory of large results, until they are sent.
    pub result_budget: Budget,
    /// The memory of large mutations, until storage has them.
    pub mutation_budget: Budget,
    pub timestamps: Timestamps,
    pub traces: Traces,
    pub diagnostics: Diagnostics,
    pub audit: AuditLog,
    pub node_tables: OnceLock<Weak<dyn NodeTables>>,
}

impl Services {
    /// Loads the schema, and resumes any builds of views that were interrupted.
    pub async fn open(
        store: Arc<dyn Store>,
        node: NodeInfo,
        limits: Limits,
        guardrails: Guardrails,
        system_keyspaces: SystemKeyspaces,
    ) -> Result<Self> {
        let view_rules = Views::no_rules();
        let topology = topology::of(store.clone(), view_rules.clone());
        let schema = Arc::new(SchemaRegistry::load(&*store, topology.revision(), system_keyspaces).await?);
        let (indexes, views) = (Indexes::new(store.clone()), Views::new(topology.clone(), schema.clone(), view_rules));
        indexes.sync_with(&schema);
        views.sync_with_schema().await?;
        let services = Self {
            latch_groups: LatchGroups::new(store.clone()),
            authorizer: Authorizer::new(schema.clone()),
            result_budget: Budget::new(limits.result_size),
            mutation_budget: Budget::new(limits.mutations_size),
            timestamps: Timestamps::new(topology.sees_every_write()),
            traces: Traces::default(),
            store,
            topology,
            node,
            limits: ArcSwap::from_pointee(limits),
            guardrails: ArcSwap::from_pointee(guardrails),
            violations: Violations::default(),
            diagnostics: Diagnostics::default(),
            audit: AuditLog::default(),
            node_tables: OnceLock::new(),
            schema,
            indexes,
            views,
        };
        // Any other node may have no majority yet. It does this when it first reloads the schema.
        if services.topology.is_builder() {
            services.upgrade_stored_schema().await;
        }
        Ok(services)
    }

    /// A failure, such as a full disk or a lost majority, stops no start and no statement. The next call tries again.
    pub async fn upgrade_stored_schema(&self) {
        if let Err(error) = self.schema.upgrade_stored(&*self.topology).await {
            tracing::debug!(%error, "what an earlier release stored of the schema is not up to date yet");
        }
    }

    /// Writes a mutation, together with the updates of its views. The `latches` are held until the write is visible or has
    /// failed, even if the request is abandoned first. Then it waits out the timestamp that the server has `stamped`, if
    /// any, at about the time `now`.
    pub async fn commit(
        &self,
        mutation: Mutation,
        options: WriteOptions,
        latches: Option<Box<dyn LatchGuard>>,
        (stamped, now): (Option<Timestamp>, Timestamp),
    ) -> Result<()> {
        match latches {
            _ if !mutation.is_empty() => {
                let _reservation = self.reserve_for(&mutation)?;
                self.indexes.check(&mutation)?;
                let _timer = self.diagnostics.begin_write(&mutation, || self.store.now() - now);
                let _wait = Profile::wait(Wait::Commit);
                match latches {
                    None => self.topology.write(mutation, options).await?,
                    Some(latches) => latches.write(mutation, options).await?,
                }
            }
            Some(latches) => latches.confirm().await?,
            None => {}
        }
        if let Some(timestamp) = stamped {
            commit_wait(&*self.store, timestamp, now).await;
        }
        Ok(())
    }

    /// Reserves memory for a large mutation. This fails instead of waiting, since the mutation already takes that
    /// memory.
    #[inline]
    fn reserve_for(&self, mutation: &Mutation) -> Result<Reservation> {
        let (size, mut reservation) = (mutation.encoded().len(), Reservation::default());
        if size > SMALL_MUTATION && !self.mutation_budget.try_grow(&mut reservation, size) {
            return Err(Error::Overloaded(
                "other large writes take up twice limits.in_flight_size; send fewer at once, and try again".into(),
            ));
        }
        Ok(reservation)
    }

    /// Whether a warning, a trace or the log may give the keys of a table's partitions.
    pub fn may_show_keys(&self, table: &Table) -> bool {
        let is_masked = |column: &Column| table.masks.contains_key(&column.id);
        self.guardrails.load().shows_keys && !table.partition_key().iter().any(is_masked)
    }

    pub fn host_id(&self) -> Uuid {
        self.topology.host_id(self.schema.host_id())
    }

    /// The server's time, and the time against which a request counts times to live.
    #[inline]
    pub fn time_of(&self, options: &Options<'_>) -> (Timestamp, Seconds) {
        let now = self.store.now();
        (now, request_seconds(options, now))
    }
}

/// The time against which a request counts times to live, if the server's is `now`.
#[inline]
pub(crate) fn request_seconds(options: &Options<'_>, now: Timestamp) -> Seconds {
    options.now_in_seconds.unwrap_or(now.div_euclid(1_000_000))
}
