//! Fences a table before a view of it is built: from then on, each slice rejects writes that lack that view's updates.

use std::sync::Arc;

use terrace_storage::TableId;
use terrace_storage::store::Result;
use tokio::time::Instant;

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
        let propose = |group, depth| async move {
            let message = &ReplicaRequest::Propose(Op::FenceAt { view, depth }, None);
            let mut request = self.router.quorum_write(group).in_doubt();
            let (_, ReplicaResponse::Number(entry)) = self.router.route(&mut request, message, None).await? else {
                return Err(unexpected_response());
            };
            self.writer.wait_for_live(group, entry).await;
            Ok(())
        };
        self.router.change_all_slices(table, Instant::now() + self.router.timeout, propose).await
    }
}
