//! The latches of a statement that reads before it writes, as its coordinator holds them.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_cql::{Error, Hold, Lack, Pending, Result, Writing};
use terrace_storage::{Mutation, Piece, Read, TableId, Token};
use tokio::time::Instant;

use super::router::{dropped, unexpected};
use super::write::Leases;
use crate::Cluster;
use crate::ids::{GroupId, NodeId};
use crate::message::{Freshness, Query, ReplicaError, ReplicaRequest, ReplicaResponse};

pub(super) struct Held {
    cluster: Arc<Cluster>,
    pub leases: Leases,
}

impl Cluster {
    /// It goes through the groups in order, so no two statements can each wait for the other.
    pub(super) async fn take_latches(&self, partitions: Vec<(TableId, Token)>, how: Writing) -> Result<Held> {
        let mut by_group = BTreeMap::<_, Vec<_>>::new();
        for (table, token) in partitions {
            by_group
                .entry(self.store.layout().group_of(table, token).ok_or_else(dropped)?)
                .or_default()
                .push((table, token));
        }
        let mut held = Held { cluster: self.shared(), leases: Leases::new() };
        for (group, partitions) in by_group {
            let mut errand = self.errand(group, how.consistency, Lack::Write(how.kind));
            let (node, ReplicaResponse::Number(lease)) =
                self.run(&mut errand, &ReplicaRequest::Latch(partitions), None).await?
            else {
                return Err(unexpected());
            };
            held.leases.insert(group, (node, lease));
        }
        Ok(held)
    }
}

impl Held {
    /// Nothing has been written yet, so whatever goes wrong, the statement can start again.
    async fn ask(&self, node: NodeId, group: GroupId, ask: ReplicaRequest) -> Result<ReplicaResponse> {
        let deadline = Instant::now() + self.cluster.options.request_timeout;
        self.cluster.ask_until(deadline, node, group, &ask).await.map_err(|miss| match miss {
            ReplicaError::Failed(fault) => fault.into(),
            _ => Error::Outdated,
        })
    }
}

impl Hold for Held {
    fn read(&self, read: Read) -> Pending<'_, Piece> {
        Box::pin(async move {
            let group = self.cluster.store.layout().group_of(read.table, read.key.token()).ok_or_else(dropped)?;
            let &(node, lease) = self.leases.get(&group).ok_or(Error::Outdated)?;
            match self.ask(node, group, ReplicaRequest::Query(Query::Read(read), Freshness::Leased(lease))).await? {
                ReplicaResponse::Piece(piece) => Ok(piece),
                _ => Err(unexpected()),
            }
        })
    }

    fn write(mut self: Box<Self>, mutation: Mutation, how: Writing) -> Pending<'static, ()> {
        Box::pin(async move {
            let Self { cluster, leases } = &mut *self;
            cluster.write_under(mutation, how, leases).await
        })
    }

    fn confirm(mut self: Box<Self>) -> Pending<'static, ()> {
        Box::pin(async move {
            while let Some((group, (node, lease))) = self.leases.pop_first() {
                self.ask(node, group, ReplicaRequest::ConfirmLease(lease)).await?;
            }
            Ok(())
        })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        for (group, (node, lease)) in std::mem::take(&mut self.leases) {
            if node == self.cluster.id() {
                self.cluster.replica(group).inspect(|replica| replica.release(lease));
            } else {
                let cluster = self.cluster.clone();
                tokio::spawn(async move { cluster.ask(node, group, ReplicaRequest::ReleaseLease(lease)).await });
            }
        }
    }
}
