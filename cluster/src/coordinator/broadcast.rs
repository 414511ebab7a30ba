//! The requests that go to every node that is up. A node that is down, stalled or late is skipped.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use terrace_storage::TableId;
use terrace_storage::store::{Error, Result};
use tokio::time::{sleep, timeout};

use super::catch_up::CatchUp;
use crate::ids::NodeId;
use crate::message::{DiskHealth, NodeReport, RemoteError, Request};
use crate::net::{ConnectionKind, Peers};
use crate::raft_log::RaftLog;

/// How long a statement waits for nodes that it does not depend on.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(2);
const STALL_POLL: Duration = Duration::from_millis(250);

pub struct Broadcaster {
    pub peers: Arc<Peers>,
    pub metadata_log: Arc<RaftLog>,
    pub catch_up: Arc<CatchUp>,
}

impl Broadcaster {
    /// Waits for the other nodes' engines to load the schema that this node has, and records their schema versions.
    pub async fn wait_for_schema_agreement(&self) {
        let request = Request::WaitForSchema(self.metadata_log.first_unapplied().saturating_sub(1));
        for (node, report) in self.call_all::<NodeReport>(request, BEST_EFFORT_TIMEOUT).await {
            self.peers.get(node).inspect(|peer| peer.report().schema_version = report.schema_version);
        }
    }

    pub async fn share_trace(&self, trace: String) {
        self.call_all::<()>(Request::Trace(trace), BEST_EFFORT_TIMEOUT).await;
    }

    /// Has each node take a snapshot of its own replicas of these tables. Returns the first warning.
    pub async fn auto_snapshot(&self, cause: String, tables: Vec<TableId>) -> Result<Option<String>> {
        let request = Request::AutoSnapshot(cause.clone(), tables.clone());
        let others = self.call_all::<Result<Option<String>, RemoteError>>(request, Duration::MAX);
        let (others, own) = tokio::join!(others, self.catch_up.auto_snapshot(cause, tables));
        others.into_iter().try_fold(own?, |warning, (_, other)| Ok(warning.or(other?)))
    }

    /// Sends another node a request that may be large, or take long.
    pub async fn call_one<R: DeserializeOwned>(&self, node: NodeId, request: &Request) -> Result<R> {
        let response = self.unless_stalled(node, self.peers.call(node, ConnectionKind::Bulk, request)).await?;
        response.map_err(|_| self.failure(node, "does not answer"))
    }

    /// Waits for the work of a node, and gives up when its disk hangs.
    pub async fn unless_stalled<T>(&self, node: NodeId, work: impl Future<Output = T>) -> Result<T> {
        let stall = async {
            while !self.peers.disk_is(node, DiskHealth::Stalled) {
                sleep(STALL_POLL).await;
            }
        };
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            () = stall => Err(self.failure(node, "has a disk that hangs")),
        }
    }

    fn failure(&self, node: NodeId, what: &str) -> Error {
        let address = self.metadata_log.store.layout().nodes.get(&node).map(|node| node.cql_address.to_string());
        Error::Overloaded(format!("the node {} {what}", address.unwrap_or_else(|| "that was asked".into())))
    }

    /// The responses of the other nodes that give one within `limit`.
    pub async fn call_all<R: DeserializeOwned>(&self, request: Request, limit: Duration) -> Vec<(NodeId, R)> {
        let (nodes, request): (Vec<_>, _) = (self.peers.all().keys().copied().collect(), &request);
        let call = |node| async move {
            let call = timeout(limit, self.peers.call(node, ConnectionKind::Requests, request));
            Some((node, self.unless_stalled(node, call).await.ok()?.ok()?.ok()?))
        };
        join_all(nodes.into_iter().map(call)).await.into_iter().flatten().collect()
    }
}
