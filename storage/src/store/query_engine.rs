//! What a cluster needs of the query engine above it.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::{StoreFuture, ViewRules};

/// The calls that a cluster makes into its node's query engine.
pub trait QueryEngine: Send + Sync {
    /// Reloads the schema and the state of the views from the store.
    fn reload_schema(&self) -> StoreFuture<'_, ()>;

    /// The views of the schema that the engine has loaded.
    fn view_rules(&self) -> Arc<Box<dyn ViewRules>>;

    /// Keeps a trace that another node has shared.
    fn store_trace(&self, trace: &str);

    /// The version of the schema that the engine has loaded.
    fn schema_version(&self) -> Uuid;

    /// How long `TRUNCATE` may take.
    fn truncate_timeout(&self) -> Duration;
}

/// A node's place, as `system.local` reports it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeInfo {
    /// The name of its cluster.
    pub cluster_name: String,
    /// Its datacenter.
    pub datacenter: String,
    /// Its rack.
    pub rack: String,
}

impl Default for NodeInfo {
    fn default() -> Self {
        Self { cluster_name: "Terrace".into(), datacenter: "datacenter1".into(), rack: "rack1".into() }
    }
}
