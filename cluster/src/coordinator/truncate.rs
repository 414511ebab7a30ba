//! `TRUNCATE`, and how it keeps the logged batches from before it from being replayed after it.
//!
//! The metadata group first records the time of the truncation. Each slice is then emptied under its *truncation
//! latch*. A replay holds the same latch while it reads those times and writes. So either its write precedes the
//! truncation in the slice's log, or it knows of the truncation and leaves the table out.

use std::sync::Arc;

use terrace_storage::store::{Error, Result};
use terrace_storage::{Change, Command, Database, TableId, Timestamp, Token};
use tokio::time::Instant;

use super::group_writer::GroupWriter;
use super::metadata::MetadataClient;
use super::router::{GroupRequest, Router, unexpected_response};
use crate::engine_handle::EngineHandle;
use crate::entry::Op;
use crate::layout::Layout;
use crate::message::{ReplicaRequest, ReplicaResponse};
use crate::node_store::truncation_key;

/// The partition whose latch stands for all of a table in the slice that has this token.
pub(super) fn truncation_latch(layout: &Layout, table: TableId, token: Token) -> (TableId, Token) {
    (table, *layout.slice_around(table, token).start())
}

/// When a table was last truncated, by the clock of the node that coordinated that.
pub fn truncated_at(table: TableId, database: &Database) -> Option<Timestamp> {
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
        let deadline = Instant::now() + self.engine.get()?.truncate_timeout();
        let truncate = |group, depth| {
            let request = GroupRequest { deadline, ..self.router.quorum_write(group).in_doubt() };
            self.truncate_slice(request, table, Op::TruncateAt { tables: trees.clone(), depth })
        };
        self.router.change_all_slices(table, deadline, truncate).await
    }

    /// An attempt in doubt can be repeated: the next gets the latch only once that one is in the log, or never will be.
    async fn truncate_slice(&self, mut request: GroupRequest, table: TableId, op: Op) -> Result<()> {
        let (router, group) = (&*self.router, request.group);
        let first_token = {
            let layout = router.store.layout();
            *layout.slices.tokens(group.slice, layout.group(group).map_or(0, |it| it.depth)).start()
        };
        let latch = ReplicaRequest::Latch(vec![(table, first_token)]);
        let (node, ReplicaResponse::Number(lease)) = router.route(&mut request, &latch, None).await? else {
            return Err(unexpected_response());
        };
        match router.send_until(request.deadline, node, group, &ReplicaRequest::Propose(op, Some(lease))).await {
            Ok(ReplicaResponse::Number(index)) => {
                self.writer.wait_for_live(group, index).await;
                Ok(())
            }
            Ok(_) => Err(unexpected_response()),
            Err(_) => Err(Error::Outdated),
        }
    }
}
