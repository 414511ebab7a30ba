//! `TRUNCATE`, and how it keeps the logged batches from before it from being replayed after it.
//!
//! The metadata group first records the time of the truncation. Each slice is then emptied under its *truncation
//! latch*. A replay holds the same latch while it reads those times and writes. So either its write precedes the
//! truncation in the slice's log, or it knows of the truncation and leaves the table out.

use std::sync::Arc;

use futures_util::future::try_join_all;
use terrace_storage::store::Result;
use terrace_storage::{Change, Command, Database, TableId, Timestamp, Token};
use tokio::time::Instant;

use super::group_writer::GroupWriter;
use super::metadata::MetadataClient;
use super::router::{GroupRequest, Router, unexpected_response};
use crate::engine_handle::EngineHandle;
use crate::entry::Op;
use crate::ids::{GroupId, Slices};
use crate::message::{ReplicaRequest, ReplicaResponse};
use crate::node_store::truncation_key;

/// The partition whose latch stands for all of a table in one slice.
pub(super) fn truncation_latch(table: TableId, slices: Slices, slice: u16) -> (TableId, Token) {
    (table, slices.first_token(slice))
}

/// When a table was last truncated, by the clock of the node that coordinated that.
pub(super) fn truncated_at(table: TableId, database: &Database) -> Option<Timestamp> {
    crate::decode_stored(&database.metadata_entry(&truncation_key(table))?)
}

pub struct Truncator {
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
    pub writer: Arc<GroupWriter>,
    pub engine: Arc<EngineHandle>,
}

impl Truncator {
    /// Empties `trees`, which are those of one table.
    pub async fn truncate(&self, table: TableId, trees: Vec<TableId>) -> Result<()> {
        self.router.check_table_available(table)?;
        let record = Change::PutMetadata(truncation_key(table), crate::encode_stored(&self.router.store.now(), 0));
        self.metadata.commit_command(None, Command(vec![record])).await?;
        let groups = self.router.store.layout().groups_of(table);
        try_join_all(groups.into_iter().map(|group| self.truncate_slice(group, table, &trees))).await.map(drop)
    }

    /// An attempt in doubt can be repeated: the next gets the latch only once that one is in the log, or never will be.
    async fn truncate_slice(&self, group: GroupId, table: TableId, trees: &[TableId]) -> Result<()> {
        let (router, deadline) = (&*self.router, Instant::now() + self.engine.get()?.truncate_timeout());
        let mut request = GroupRequest { deadline, ..router.quorum_write(group).in_doubt() };
        let latch = ReplicaRequest::Latch(vec![truncation_latch(table, router.store.layout().slices, group.slice)]);
        while Instant::now() < deadline {
            let (node, ReplicaResponse::Number(lease)) = router.route(&mut request, &latch, None).await? else {
                return Err(unexpected_response());
            };
            let message = ReplicaRequest::Propose(Op::Truncate(trees.to_vec()), Some(lease));
            match router.send_until(deadline, node, group, &message).await {
                Ok(ReplicaResponse::Number(index)) => {
                    self.writer.wait_for_live(group, index).await;
                    return Ok(());
                }
                Ok(_) => return Err(unexpected_response()),
                Err(_) => {}
            }
        }
        Err(router.timeout_error(&request, 0))
    }
}
