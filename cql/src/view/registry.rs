//! Keeps the rules of views in step with the schema, starts their builds, and renews them after a `TRUNCATE`.
//!
//! To *renew* a view is to give it a new id, so that it is empty and is built again. On one node, the command that empties
//! a table also renews its views. In a cluster, a truncation first notes a deadline in each view, then empties the table, and
//! then renews them. If it does not get that far, the builder does so when the deadline has passed.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use parking_lot::Mutex;
use terrace_storage::store::ViewRules;
use terrace_storage::{Change, Command, TableId, Timestamp};
use tokio::sync::{Notify, Semaphore};

use super::build::{self, BUILD_PREFIX, Progress};
use super::derive::Rules;
use super::metrics::METRICS;
use super::rule::Rule;
use crate::schema::{Draft, SchemaRegistry, StoredTables, Table, View};
use crate::topology::{SharedViewRules, Topology};
use crate::{Error, Result};

/// How many views are built at once.
const MAX_BUILDS: usize = 2;
/// How long a statement waits for the build that it has started, in microseconds. A small table is done by then.
const BUILD_WAIT: Timestamp = 1_000_000;
/// A build that fails is tried so many times, this many microseconds apart, and again when the schema is next loaded.
const BUILD_ATTEMPTS: usize = 60;
const RETRY_DELAY: Timestamp = 5_000_000;

pub(crate) struct Views {
    topology: Arc<dyn Topology>,
    schema: Arc<SchemaRegistry>,
    shared: SharedViewRules,
    /// It is held while `shared` is replaced, and never across an await.
    state: Mutex<State>,
    builds: Semaphore,
    progress: Notify,
}

#[derive(Default)]
struct State {
    tables: Arc<StoredTables>,
    rules: Rules,
    /// The base table of each view.
    bases: BTreeMap<TableId, TableId>,
    unbuilt: BTreeSet<TableId>,
    building: BTreeSet<TableId>,
    /// The dropped views that may still have a record of their build.
    dropped: BTreeSet<TableId>,
}

impl Views {
    /// The rules of a schema without views.
    pub fn no_rules() -> SharedViewRules {
        SharedViewRules::new(arc_swap::ArcSwap::from_pointee(Box::new(Rules::default())))
    }

    /// Call [`Self::sync_with_schema`] next.
    pub fn new(topology: Arc<dyn Topology>, schema: Arc<SchemaRegistry>, shared: SharedViewRules) -> Arc<Self> {
        let (tables, metadata) = (schema.tables(), topology.store().metadata());
        let recorded = metadata.keys().filter_map(|key| key.strip_prefix(BUILD_PREFIX)?.parse().ok()).map(TableId);
        let dropped = recorded.filter(|&id| id.0 < tables.next_table_id && tables.get(id).is_none()).collect();
        let (state, builds) = (State { dropped, ..State::default() }.into(), Semaphore::new(MAX_BUILDS));
        Arc::new(Self { topology, schema, shared, state, builds, progress: Notify::new() })
    }

    /// The rules of the current schema.
    pub fn rules(&self) -> Arc<Box<dyn ViewRules>> {
        self.shared.load_full()
    }

    /// Whether a view has all the rows of its table.
    pub fn is_built(&self, view: &Table) -> bool {
        build::progress(self.topology.store(), view.id) == Progress::Built
    }

    /// Adopts the current schema: writes keep its views from now on, and those that are not built start building.
    pub async fn sync_with_schema(self: &Arc<Self>) -> Result<()> {
        let (overdue, dropped) = self.adopt()?;
        self.progress.notify_waiters();
        let tidy = async {
            for view in overdue {
                self.renew(&view.keyspace, &view.view().map(|it| it.base.clone()).unwrap_or_default(), Timestamp::MAX)
                    .await?;
            }
            let changes: Vec<_> = dropped.into_iter().map(|id| Change::DeleteMetadata(build::key_of(id))).collect();
            if changes.is_empty() { Ok(()) } else { self.topology.store().command(Command(changes)).await }
        };
        match tidy.await {
            // A full disk or a lost majority must not stop a start or a DROP. The next call tries again.
            Err(Error::Overloaded(_) | Error::Shortfall(_) | Error::Outdated) => Ok(()),
            result => result,
        }
    }

    /// Follows the tables that have changed. For the builder, returns the views that are due to be renewed, and
    /// those whose records are to be deleted.
    fn adopt(self: &Arc<Self>) -> Result<(Vec<Arc<Table>>, Vec<TableId>)> {
        let (state, store) = (&mut *self.state.lock(), self.topology.store());
        state.follow(self.schema.tables(), &self.schema)?;
        self.shared.store(Arc::new(Box::new(state.rules.clone())));
        state.unbuilt.retain(|&id| build::progress(store, id) != Progress::Built);
        state.dropped.retain(|&id| store.metadata_entry(&build::key_of(id)).is_some());
        METRICS.unbuilt.set(state.unbuilt.len() as f64);
        if !self.topology.is_builder() {
            return Ok(Default::default());
        }
        for &view in &state.unbuilt {
            if state.building.insert(view) {
                tokio::spawn(self.clone().build(view));
            }
        }
        let is_due =
            |view: &&Arc<Table>| view.view().and_then(|view| view.renew_at).is_some_and(|at| at <= store.now());
        let overdue = state.bases.keys().filter_map(|&id| state.tables.get(id)).filter(is_due).cloned().collect();
        Ok((overdue, state.dropped.iter().copied().collect()))
    }

    async fn build(self: Arc<Self>, view: TableId) {
        let (store, _permit) = (self.topology.store(), self.builds.acquire().await);
        let is_wanted = || self.topology.is_builder() && self.state.lock().bases.contains_key(&view);
        for _ in 0..BUILD_ATTEMPTS {
            let Some(rules) = self.state.lock().rules_around(view) else { break };
            let Some(rule) = rules.iter().find(|rule| rule.view.id == view) else { break };
            let Some(error) = build::run(&*self.topology, rule, is_wanted).await.err().filter(|_| is_wanted()) else {
                break;
            };
            tracing::warn!(
                "the view {}.{} lacks rows, as its build has failed: {error}",
                rule.view.keyspace,
                rule.view.name
            );
            store.wait_until(store.now() + RETRY_DELAY).await;
        }
        let state = &mut *self.state.lock();
        state.building.remove(&view);
        // The build may have written its record after the view was dropped.
        state.dropped.extend((!state.bases.contains_key(&view)).then_some(view));
        state.unbuilt.retain(|&id| build::progress(store, id) != Progress::Built);
        METRICS.unbuilt.set(state.unbuilt.len() as f64);
        self.progress.notify_waiters();
    }

    /// Waits briefly until a view is built.
    pub async fn wait_for_build(&self, view: &Table) {
        let store = self.topology.store();
        let built = async {
            while let progress = self.progress.notified()
                && self.state.lock().unbuilt.contains(&view.id)
            {
                progress.await;
            }
        };
        select(pin!(built), store.wait_until(store.now() + BUILD_WAIT)).await;
    }

    /// Empties a table and its views. `timeout` is how long that may take.
    pub async fn truncate(self: &Arc<Self>, table: &Table, timeout: Duration, warn: impl FnOnce(String)) -> Result<()> {
        let (topology, keyspace, name) = (&*self.topology, table.keyspace.as_str(), table.name.as_str());
        let has_views = || self.state.lock().rules.by_base.contains_key(&table.id);
        if topology.sees_every_write() && has_views() {
            let renew_and_empty = |draft: &mut Draft<'_>| {
                draft.truncated = Some(draft.schema.keyspace(keyspace)?.table(name)?.clone());
                renew(draft, keyspace, name, Timestamp::MAX)
            };
            self.schema.change(topology, keyspace, renew_and_empty, warn).await?;
            return self.sync_with_schema().await;
        }
        let patience = Timestamp::try_from(timeout.as_micros()).unwrap_or(Timestamp::MAX).saturating_mul(2);
        let deadline = topology.store().now().saturating_add(patience);
        if has_views() {
            let note = |view: &mut View, _: &mut TableId| view.renew_at = view.renew_at.max(Some(deadline));
            self.schema.change(topology, keyspace, |draft| edit_views(draft, keyspace, name, note), drop).await?;
        }
        self.schema.truncate(topology, keyspace, name, warn).await?;
        if has_views() { self.renew(keyspace, name, deadline).await } else { Ok(()) }
    }

    async fn renew(self: &Arc<Self>, keyspace: &str, base: &str, noted: Timestamp) -> Result<()> {
        self.schema.change(&*self.topology, keyspace, |draft| renew(draft, keyspace, base, noted), drop).await?;
        self.adopt().map(drop)
    }
}

/// Renews the views of a table. A deadline after `noted` stays, since it is another truncation's.
pub(crate) fn renew(draft: &mut Draft<'_>, keyspace: &str, base: &str, noted: Timestamp) -> Result<()> {
    let ids: Vec<_> = draft.schema.keyspace(keyspace)?.views_of(base).map(|_| draft.new_table_id()).collect();
    let mut ids = ids.into_iter();
    edit_views(draft, keyspace, base, |view, id| {
        *id = ids.next().unwrap_or(*id);
        view.renew_at.take_if(|at| *at <= noted);
    })
}

fn edit_views(
    draft: &mut Draft<'_>,
    keyspace: &str,
    base: &str,
    mut edit: impl FnMut(&mut View, &mut TableId),
) -> Result<()> {
    for view in draft.schema.keyspace(keyspace)?.views_of(base) {
        let mut table = Table::clone(view);
        table.view.iter_mut().for_each(|view| edit(view, &mut table.id));
        draft.keyspace_for(&view.name).iter_mut().for_each(|keyspace| keyspace.put_table(table.clone()));
    }
    Ok(())
}

impl State {
    fn follow(&mut self, tables: Arc<StoredTables>, schema: &SchemaRegistry) -> Result<()> {
        let mut changed = BTreeSet::new();
        for change in tables.changes_since(&self.tables) {
            let table = change.table();
            match (table.view(), &change.new) {
                (None, _) => changed.extend(self.rules.by_base.contains_key(&table.id).then_some(table.id)),
                (Some(view), Some(_)) => {
                    changed.insert(view.base_id);
                    self.unbuilt.extend(self.bases.insert(table.id, view.base_id).is_none().then_some(table.id));
                }
                (Some(view), None) => {
                    changed.insert(view.base_id);
                    self.bases.remove(&table.id);
                    self.unbuilt.remove(&table.id);
                    self.dropped.insert(table.id);
                }
            }
        }
        for base in changed {
            let views = self.bases.iter().filter(|(_, of)| **of == base).filter_map(|(&view, _)| tables.get(view));
            let rule = |view| Some(Rule::new(view, tables.get(base)?, &schema.current()));
            match views.filter_map(rule).collect::<Result<Arc<[_]>>>()? {
                rules if rules.is_empty() => self.rules.by_base.remove(&base),
                rules => self.rules.by_base.insert(base, rules),
            };
        }
        (self.rules.next_table_id, self.tables) = (tables.next_table_id, tables);
        Ok(())
    }

    /// The rules of a view's table.
    fn rules_around(&self, view: TableId) -> Option<Arc<[Rule]>> {
        self.rules.by_base.get(self.bases.get(&view)?).cloned()
    }
}
