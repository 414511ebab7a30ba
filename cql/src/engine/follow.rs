//! Keeps an engine in step with the other nodes of its cluster.

use std::time::Duration;

use terrace_storage::Mutation;
use terrace_storage::store::QueryEngine;
use tokio::sync::broadcast;
use uuid::Uuid;

use super::Engine;
use crate::{Error, NodeChange, Result, StoreFuture, ddl};

/// How often a change to the schema is made anew, when other nodes keep getting theirs in first.
const MAX_ATTEMPTS: usize = 100;

impl Engine {
    /// Takes up the schema and the state of the indexes as the store now has them, and tells clients what has changed.
    pub async fn follow_store(&self) -> Result<()> {
        if let Some((before, after)) = self.catalog.reload(&*self.store).await? {
            // Sending fails only if nobody is listening.
            ddl::events_between(&before, &after).into_iter().for_each(|event| drop(self.events.send(event)));
        }
        self.indexes.follow(&self.catalog).await
    }

    /// Makes a change against the latest schema of the cluster, and lets the other nodes take it up.
    pub(crate) async fn on_latest_schema<T, F: Future<Output = Result<T>>>(&self, change: impl Fn() -> F) -> Result<T> {
        let done = self.change_latest_schema(change).await?;
        self.spread_schema().await.map(|()| done)
    }

    /// Gives the other nodes that are up a moment to take up the changes that this one has.
    pub(super) async fn spread_schema(&self) -> Result<()> {
        match self.store.replicated() {
            Some(cluster) => cluster.spread().await,
            None => Ok(()),
        }
    }

    /// Makes a change against the latest schema of the cluster.
    pub(super) async fn change_latest_schema<T, F: Future<Output = Result<T>>>(
        &self,
        change: impl Fn() -> F,
    ) -> Result<T> {
        let Some(cluster) = self.store.replicated() else { return change().await };
        for _ in 0..MAX_ATTEMPTS {
            cluster.catch_up().await?;
            self.follow_store().await?;
            match change().await {
                Err(Error::Outdated) => {}
                result => return result,
            }
        }
        Err(Error::Outdated)
    }

    /// Adds the index entries that a mutation calls for now, and gives the [`WriteOptions::schema`](crate::WriteOptions) of that.
    pub fn add_index_entries(&self, mutation: &mut Mutation) -> Result<u64> {
        self.indexes.add_entries(mutation)
    }

    /// Hears of nodes that come and go, unless this one stands alone.
    pub fn subscribe_to_nodes(&self) -> Option<broadcast::Receiver<NodeChange>> {
        self.store.replicated().map(|cluster| cluster.subscribe())
    }

    /// Keeps a trace that another node has shared.
    pub fn adopt_trace(&self, trace: &str) {
        if let Ok((id, trace)) = serde_json::from_str(trace) {
            self.traces.keep(id, trace);
        }
    }
}

impl QueryEngine for Engine {
    fn reload_schema(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.follow_store())
    }

    fn add_index_entries(&self, mutation: &mut Mutation) -> Result<u64> {
        Engine::add_index_entries(self, mutation)
    }

    fn store_trace(&self, trace: &str) {
        self.adopt_trace(trace);
    }

    fn schema_version(&self) -> Uuid {
        self.catalog.current().version
    }

    fn truncate_timeout(&self) -> Duration {
        self.guardrails.truncate_timeout
    }
}
