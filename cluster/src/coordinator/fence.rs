//! Fences a table before a view of it is built: from then on, each slice rejects writes that lack that view's updates.

use std::sync::Arc;

use futures_util::future::try_join_all;
use terrace_storage::TableId;
use terrace_storage::store::Result;

use super::group_writer::GroupWriter;
use super::router::{Router, unexpected_response};
use crate::entry::Op;
use crate::message::{ReplicaRequest, ReplicaResponse};

pub struct Fencer {
    pub router: Arc<Router>,
    pub writer: Arc<GroupWriter>,
}

impl Fencer {
    pub async fn fence(&self, table: TableId, view: TableId) -> Result<()> {
        self.router.check_table_available(table)?;
        let groups = self.router.store.layout().groups_of(table);
        let message = &ReplicaRequest::Propose(Op::Fence(view), None);
        let propose = |group| async move {
            let mut request = self.router.quorum_write(group).in_doubt();
            let (_, ReplicaResponse::Number(entry)) = self.router.route(&mut request, message, None).await? else {
                return Err(unexpected_response());
            };
            self.writer.wait_for_live(group, entry).await;
            Ok(())
        };
        try_join_all(groups.into_iter().map(propose)).await.map(drop)
    }
}
