//! Commits changes to the schema and the layout in the metadata group, and catches this node up with that group.

use std::sync::Arc;

use parking_lot::Mutex;
use terrace_storage::Command;
use terrace_storage::store::{Consistency, Error, Result, ShortfallKind};
use tokio::time::timeout_at;

use super::router::{GroupRequest, Router, unexpected_response};
use crate::entry::Op;
use crate::ids::GroupId;
use crate::layout::{GroupEdit, Layout, LayoutChange};
use crate::message::{ReplicaRequest, ReplicaResponse};
use crate::raft_log::RaftLog;

pub struct MetadataClient {
    router: Arc<Router>,
    /// This node's log of the metadata group.
    log: Arc<RaftLog>,
    edits: Mutex<Vec<(GroupId, GroupEdit)>>,
    committing_edits: tokio::sync::Mutex<()>,
}

impl MetadataClient {
    pub fn new(router: Arc<Router>, log: Arc<RaftLog>) -> Self {
        Self { router, log, edits: Mutex::default(), committing_edits: tokio::sync::Mutex::default() }
    }

    /// Tries to commit an edit, in one entry with those of other groups. The layout shows whether that worked.
    pub async fn commit_edit(&self, group: GroupId, edit: GroupEdit) {
        self.edits.lock().push((group, edit));
        let _committing = self.committing_edits.lock().await;
        let edits = std::mem::take(&mut *self.edits.lock());
        if !edits.is_empty() {
            let _ = self.commit_layout_change(LayoutChange::Groups(edits)).await;
        }
    }

    /// Commits a command, and waits until this node has applied it. A `revision` must be the schema's current one.
    pub async fn commit_command(&self, revision: Option<u64>, command: Command) -> Result<()> {
        self.commit(Op::Command { revision, command: command.into() }).await
    }

    /// Commits a change to the layout, and waits until this node has applied it.
    pub async fn commit_layout_change(&self, change: LayoutChange) -> Result<()> {
        self.commit(Op::ChangeLayout(change.into())).await
    }

    /// Commits the change that `make` derives from the latest layout, and starts again if another got in first.
    pub async fn update_layout(&self, make: impl Fn(&Layout) -> crate::Result<LayoutChange>) -> crate::Result<()> {
        loop {
            self.catch_up().await?;
            let change = make(&self.router.store.layout_owned())?;
            match self.commit_layout_change(change).await {
                Err(Error::Outdated) => {}
                outcome => return Ok(outcome?),
            }
        }
    }

    /// Waits until this node has applied all that the metadata group has committed.
    pub async fn catch_up(&self) -> Result<()> {
        let request = self.router.request(GroupId::META, Consistency::Quorum, ShortfallKind::Unavailable);
        self.route_and_wait(request, ReplicaRequest::ReadIndex).await
    }

    async fn commit(&self, op: Op) -> Result<()> {
        self.route_and_wait(self.router.quorum_write(GroupId::META), ReplicaRequest::Propose(op, None)).await
    }

    async fn route_and_wait(&self, mut request: GroupRequest, message: ReplicaRequest) -> Result<()> {
        let (_, ReplicaResponse::Number(index)) = self.router.route(&mut request, &message, None).await? else {
            return Err(unexpected_response());
        };
        let applied = timeout_at(request.deadline, self.log.wait_applied(index)).await;
        applied.map_err(|_| self.router.timeout_error(&request.in_doubt(), 0))
    }
}
