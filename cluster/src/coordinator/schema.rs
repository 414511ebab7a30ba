//! What concerns a whole table or the whole cluster: the metadata group, every slice, or every node.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use serde::de::DeserializeOwned;
use terrace_cql::{Consistency, Lack, Result, WriteKind};
use terrace_storage::TableId;
use tokio::time::{timeout, timeout_at};

use super::router::{GroupRequest, unexpected};
use crate::Cluster;
use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::message::{NodeReport, RemoteError, ReplicaRequest, ReplicaResponse, Request};
use crate::net::ConnectionKind;

/// How long a statement waits for nodes that it does not depend on.
const COURTESY: Duration = Duration::from_secs(2);

impl Cluster {
    /// Commits an op in the metadata group, and waits until this node has it too.
    pub(crate) async fn propose_to_all(&self, op: Op) -> Result<()> {
        self.run_and_follow(self.majority_write(GroupId::META), ReplicaRequest::Propose(op, None)).await
    }

    /// Waits until this node has all that the metadata group has committed.
    pub(crate) async fn catch_up_on_layout(&self) -> Result<()> {
        self.run_and_follow(
            self.errand(GroupId::META, Consistency::Quorum, Lack::Unavailable),
            ReplicaRequest::ReadIndex,
        )
        .await
    }

    async fn run_and_follow(&self, mut errand: GroupRequest, ask: ReplicaRequest) -> Result<()> {
        let (_, ReplicaResponse::Number(index)) = self.run(&mut errand, &ask, None).await? else {
            return Err(unexpected());
        };
        let applied = timeout_at(errand.deadline, self.meta.wait_applied(index)).await;
        applied.map_err(|_| self.give_up(&GroupRequest { is_in_doubt: true, ..errand }, 0))
    }

    pub(crate) async fn follow_latest_schema(&self) -> Result<()> {
        self.catch_up_on_layout().await?;
        self.engine()?.follow_store().await
    }

    /// Fails unless every slice of a table has a majority up.
    pub(super) fn check_slices_available(&self, table: TableId) -> Result<()> {
        self.store
            .layout()
            .groups_of(table)
            .into_iter()
            .try_for_each(|it| self.check_available(&self.majority_write(it)))
    }

    pub(super) fn majority_write(&self, group: GroupId) -> GroupRequest {
        self.errand(group, Consistency::Quorum, Lack::Write(WriteKind::Simple))
    }

    /// Has every slice of a table refuse the writes that do not know of this index.
    pub(super) async fn fence_slices(&self, table: TableId, index: TableId) -> Result<()> {
        self.check_slices_available(table)?;
        let (groups, ask) = (self.store.layout().groups_of(table), &ReplicaRequest::Propose(Op::Fence(index), None));
        let propose = |group| async move {
            let mut errand = GroupRequest { is_in_doubt: true, ..self.majority_write(group) };
            let (_, ReplicaResponse::Number(index)) = self.run(&mut errand, ask, None).await? else {
                return Err(unexpected());
            };
            self.let_replicas_apply(group, index).await;
            Ok(())
        };
        try_join_all(groups.into_iter().map(propose)).await.map(drop)
    }

    /// Gives the replicas that are up a moment to apply an entry.
    pub(super) async fn let_replicas_apply(&self, group: GroupId, index: u64) {
        let replicas = self.store.layout().group(group).map(|group| group.settled_voters.clone()).unwrap_or_default();
        let answers = join_all(
            replicas.into_iter().map(|replica_id| self.ask(replica_id.node, group, ReplicaRequest::WaitApplied(index))),
        )
        .await;
        self.await_mirrors(group, index, answers).await;
    }

    /// The answers of the other nodes that are up and give one in time.
    async fn tell_all<R: DeserializeOwned>(&self, request: Request, patience: Duration) -> Vec<(NodeId, R)> {
        let (nodes, request): (Vec<_>, _) = (self.peers().all().keys().copied().collect(), &request);
        let call = |node| async move {
            Some((
                node,
                timeout(patience, self.peers().call(node, ConnectionKind::Requests, request)).await.ok()?.ok()?,
            ))
        };
        join_all(nodes.into_iter().map(call)).await.into_iter().flatten().collect()
    }

    pub(super) async fn spread_schema(&self) {
        let index = self.meta.first_unapplied().saturating_sub(1);
        for (node, report) in self.tell_all::<NodeReport>(Request::WaitForSchema(index), COURTESY).await {
            self.peers().get(node).inspect(|peer| peer.report.lock().schema_version = report.schema_version);
        }
    }

    pub(super) async fn spread_trace(&self, trace: String) {
        self.tell_all::<()>(Request::Trace(trace), COURTESY).await;
    }

    /// Each node that is up takes a snapshot of its own replicas.
    pub(super) async fn safeguard_everywhere(&self, cause: String, tables: Vec<TableId>) -> Result<Option<String>> {
        let others = self.tell_all::<Result<Option<String>, RemoteError>>(
            Request::AutoSnapshot(cause.clone(), tables.clone()),
            Duration::MAX,
        );
        let (others, own) = tokio::join!(others, self.safeguard_here(cause, tables));
        others.into_iter().try_fold(own?, |warning, (_, other)| Ok(warning.or(other?)))
    }
}
