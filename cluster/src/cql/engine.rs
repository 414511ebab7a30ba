//! The calls that a cluster makes into the CQL engine above it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use terrace_storage::Mutation;
use uuid::Uuid;

use super::{Engine, Error, Pending, Result};

/// What a cluster needs of its engine.
pub trait QueryEngine: Send + Sync {
    /// Reloads the schema and the state of the indexes from the store.
    fn reload_schema(&self) -> Pending<'_, ()>;

    /// Adds the index entries that the current schema calls for. Returns the `Writing::schema` of the result.
    fn add_index_entries(&self, mutation: &mut Mutation) -> Result<u64>;

    /// Keeps a trace that another node has shared.
    fn store_trace(&self, trace: &str);

    fn schema_version(&self) -> Uuid;

    fn truncate_timeout(&self) -> Duration;
}

/// A weak reference to the engine, which opens after its cluster has started and owns that cluster.
#[derive(Default)]
pub struct EngineHandle(OnceLock<Weak<dyn QueryEngine>>);

impl EngineHandle {
    /// Only the first call has an effect.
    pub fn set(&self, engine: &Arc<impl QueryEngine + 'static>) {
        self.0.get_or_init(|| Arc::downgrade(engine) as _);
    }

    /// Fails before the engine is set, and after it is dropped.
    pub fn get(&self) -> Result<Arc<dyn QueryEngine>> {
        let engine = self.0.get().and_then(Weak::upgrade);
        engine.ok_or_else(|| Error::Overloaded("the node is starting or stopping".into()))
    }
}

impl QueryEngine for Engine {
    fn reload_schema(&self) -> Pending<'_, ()> {
        Box::pin(self.follow_store())
    }

    fn add_index_entries(&self, mutation: &mut Mutation) -> Result<u64> {
        Engine::add_index_entries(self, mutation)
    }

    fn store_trace(&self, trace: &str) {
        self.adopt_trace(trace);
    }

    fn schema_version(&self) -> Uuid {
        self.catalog().current().version
    }

    fn truncate_timeout(&self) -> Duration {
        self.guardrails().truncate_timeout
    }
}
