//! The latches of a statement that reads before it writes, as its coordinator holds them: a lease on each group's
//! leader.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::store::{Error, Result, ShortfallKind, WriteOptions};
use terrace_storage::{Piece, Read, TableId, Token};
use tokio::time::Instant;

use super::router::{Router, table_dropped, unexpected_response};
use crate::ids::{GroupId, NodeId};
use crate::message::{Freshness, Query, ReplicaError, ReplicaRequest, ReplicaResponse};

/// The id of the lease in each group, and the node that granted it. A lease that a write has used is taken out.
pub type Leases = BTreeMap<GroupId, (NodeId, u64)>;

/// A component that takes latches.
pub trait LatchOwner: Send + Sync + 'static {
    fn router(&self) -> &Router;
}

/// Releases the leases that are left when it is dropped.
pub struct HeldLatches<O: LatchOwner> {
    pub owner: Arc<O>,
    pub leases: Leases,
}

impl<O: LatchOwner> HeldLatches<O> {
    /// Goes through the groups in order, so that no two statements can each wait for the other.
    pub async fn acquire(owner: &Arc<O>, partitions: Vec<(TableId, Token)>, how: WriteOptions) -> Result<Self> {
        let (router, mut by_group) = (owner.router(), BTreeMap::<_, Vec<_>>::new());
        for (table, token) in partitions {
            let group = router.store.layout().group_of(table, token).ok_or_else(table_dropped)?;
            by_group.entry(group).or_default().push((table, token));
        }
        let mut held = Self { owner: owner.clone(), leases: Leases::new() };
        for (group, partitions) in by_group {
            let mut request = router.request(group, how.consistency, ShortfallKind::Write(how.kind));
            let message = ReplicaRequest::Latch(partitions);
            let (node, ReplicaResponse::Number(lease)) = router.route(&mut request, &message, None).await? else {
                return Err(unexpected_response());
            };
            held.leases.insert(group, (node, lease));
        }
        Ok(held)
    }

    /// Reads a latched partition on its leader.
    pub async fn read_latched(&self, read: Read) -> Result<Piece> {
        let group = self.owner.router().store.layout().group_of(read.table, read.key.token());
        let group = group.ok_or_else(table_dropped)?;
        let &(node, lease) = self.leases.get(&group).ok_or(Error::Outdated)?;
        match self.send(node, group, ReplicaRequest::Query(Query::Read(read), Freshness::Leased(lease))).await? {
            ReplicaResponse::Piece(piece) => Ok(piece),
            _ => Err(unexpected_response()),
        }
    }

    /// Ends all leases, and checks that their reads were current.
    pub async fn confirm_all(&mut self) -> Result<()> {
        while let Some((group, (node, lease))) = self.leases.pop_first() {
            self.send(node, group, ReplicaRequest::ConfirmLease(lease)).await?;
        }
        Ok(())
    }

    /// Nothing has been written yet, so whatever goes wrong, the statement can start again.
    async fn send(&self, node: NodeId, group: GroupId, message: ReplicaRequest) -> Result<ReplicaResponse> {
        let router = self.owner.router();
        router.send_until(Instant::now() + router.timeout, node, group, &message).await.map_err(|error| match error {
            ReplicaError::Failed(error) => error.into(),
            _ => Error::Outdated,
        })
    }
}

impl<O: LatchOwner> Drop for HeldLatches<O> {
    fn drop(&mut self) {
        let router = self.owner.router();
        for (group, (node, lease)) in std::mem::take(&mut self.leases) {
            if node == router.peers.own_id {
                router.replicas.get(group).inspect(|replica| replica.leases.release(lease));
            } else {
                let owner = self.owner.clone();
                tokio::spawn(
                    async move { owner.router().send(node, group, ReplicaRequest::ReleaseLease(lease)).await },
                );
            }
        }
    }
}
