//! The latches of a statement that reads before it writes, as its coordinator holds them: a lease on each group's
//! leader.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::store::{Error, Result, ShortfallKind, WriteOptions};
use terrace_storage::{Piece, Read, TableId, Token};
use tokio::time::{Instant, sleep};

use super::router::{GroupRequest, OUTDATED_BACKOFF, Router, table_dropped, unexpected_response};
use crate::ids::{GroupId, NodeId};
use crate::layout::Layout;
use crate::message::{Freshness, Query, RemoteError, ReplicaError, ReplicaRequest, ReplicaResponse};

/// The leases of one statement.
#[derive(Default)]
pub struct Leases {
    /// The id of the lease in each group, and the node that granted it. A lease that a write has used is taken out.
    by_group: BTreeMap<GroupId, (NodeId, u64)>,
    partitions: Vec<(TableId, Token)>,
}

impl Leases {
    pub fn take(&mut self, group: GroupId) -> Option<(NodeId, u64)> {
        self.by_group.remove(&group)
    }

    /// Fails if a latched partition has gone to the second half of a slice, where it has no latch.
    pub fn check(&self, layout: &Layout) -> Result<()> {
        let mut groups = self.partitions.iter().filter_map(|&(table, token)| layout.group_of(table, token));
        if groups.all(|group| self.by_group.contains_key(&group)) { Ok(()) } else { Err(Error::Outdated) }
    }
}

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
    pub async fn acquire(owner: &Arc<O>, partitions: Vec<(TableId, Token)>, how: WriteOptions) -> Result<Self> {
        let router = owner.router();
        let request = router.request(GroupId::META, how.consistency, ShortfallKind::Write(how.kind));
        loop {
            match Self::try_acquire(owner, &partitions, request).await {
                Err(Error::Outdated) if Instant::now() < request.deadline => sleep(OUTDATED_BACKOFF).await,
                Err(Error::Outdated) => return Err(router.timeout_error(&request, 0)),
                Err(error) => return Err(error),
                Ok(mut held) => {
                    held.leases.partitions = partitions;
                    return Ok(held);
                }
            }
        }
    }

    /// Goes through the groups in order, so that no two statements can each wait for the other.
    async fn try_acquire(owner: &Arc<O>, partitions: &[(TableId, Token)], request: GroupRequest) -> Result<Self> {
        let (router, mut by_group) = (owner.router(), BTreeMap::<_, Vec<_>>::new());
        for &(table, token) in partitions {
            let group = router.store.layout().group_of(table, token).ok_or_else(table_dropped)?;
            by_group.entry(group).or_default().push((table, token));
        }
        let mut held = Self { owner: owner.clone(), leases: Leases::default() };
        for (group, partitions) in by_group {
            let mut request = GroupRequest { group, ..request };
            let message = ReplicaRequest::Latch(partitions);
            let (node, ReplicaResponse::Number(lease)) = router.route(&mut request, &message, None).await? else {
                return Err(unexpected_response());
            };
            held.leases.by_group.insert(group, (node, lease));
        }
        Ok(held)
    }

    /// Reads a latched partition on its leader.
    pub async fn read_latched(&self, read: Read) -> Result<Piece> {
        let group = self.owner.router().store.layout().group_of(read.table, read.key.token());
        let group = group.ok_or_else(table_dropped)?;
        let &(node, lease) = self.leases.by_group.get(&group).ok_or(Error::Outdated)?;
        match self.send(node, group, ReplicaRequest::Query(Query::Read(read), Freshness::Leased(lease))).await? {
            ReplicaResponse::Piece(piece) => Ok(piece),
            _ => Err(unexpected_response()),
        }
    }

    /// Ends all leases, and checks that their reads were current.
    pub async fn confirm_all(&mut self) -> Result<()> {
        while let Some((group, (node, lease))) = self.leases.by_group.pop_first() {
            self.send(node, group, ReplicaRequest::ConfirmLease(lease)).await?;
        }
        Ok(())
    }

    /// Nothing has been written yet, so whatever goes wrong, the statement can start again.
    async fn send(&self, node: NodeId, group: GroupId, message: ReplicaRequest) -> Result<ReplicaResponse> {
        let router = self.owner.router();
        match router.send_until(Instant::now() + router.timeout, node, group, &message).await {
            Ok(response) => Ok(response),
            Err(ReplicaError::Failed(RemoteError::Read(_))) if router.outlasts_damage(group, node).await => {
                Err(Error::Outdated)
            }
            Err(ReplicaError::Failed(error)) => Err(error.into()),
            Err(_) => Err(Error::Outdated),
        }
    }
}

impl<O: LatchOwner> Drop for HeldLatches<O> {
    fn drop(&mut self) {
        let router = self.owner.router();
        for (group, (node, lease)) in std::mem::take(&mut self.leases.by_group) {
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
