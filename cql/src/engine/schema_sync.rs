//! Keeps the schema, indexes, views and subscribed clients in step with changes made here or on other nodes.

use std::sync::Arc;

use tokio::sync::broadcast;

use crate::services::Services;
use crate::{Error, Result, SchemaChange, ddl};

/// How many schema changes a subscriber may fall behind by.
const EVENT_BACKLOG: usize = 1024;
/// How often a change to the schema is retried, when other nodes keep getting theirs in first.
const MAX_ATTEMPTS: usize = 100;

pub(super) struct SchemaSync {
    services: Arc<Services>,
    events: broadcast::Sender<SchemaChange>,
}

impl SchemaSync {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services, events: broadcast::Sender::new(EVENT_BACKLOG) }
    }

    pub fn subscribe(&self) -> broadcast::Receiver<SchemaChange> {
        self.events.subscribe()
    }

    /// Loads what other nodes have changed, and announces it.
    pub async fn reload(&self) -> Result<()> {
        let (services, mut events) = (&self.services, Vec::new());
        let on_change = |before: &_, after: &_, tables: &_| events.extend(ddl::events_between(before, after, tables));
        services.schema.reload(&*services.topology, on_change).await?;
        self.announce(events).await
    }

    /// Sends `events` to subscribers, and brings the indexes, the views and the compaction options up to the current schema.
    pub async fn announce(&self, events: Vec<SchemaChange>) -> Result<()> {
        // Sending fails only if nobody is listening.
        events.into_iter().for_each(|event| drop(self.events.send(event)));
        self.services.indexes.sync_with(&self.services.schema);
        self.services.views.sync_with_schema().await?;
        self.services.upgrade_stored_schema().await;
        Ok(())
    }

    /// Makes a change against the latest schema, and retries it if another node changes that first.
    pub async fn change_latest<T, F: Future<Output = Result<T>>>(&self, change: impl Fn() -> F) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            self.services.topology.catch_up(Box::pin(self.reload())).await?;
            match change().await {
                Err(Error::Outdated) => {}
                result => return result,
            }
        }
        Err(Error::Outdated)
    }
}
