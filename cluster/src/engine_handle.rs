//! The cluster's reference to the query engine above it.

use std::sync::{Arc, OnceLock, Weak};

use terrace_storage::store::{Error, QueryEngine, Result};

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
