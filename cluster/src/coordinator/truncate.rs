//! `TRUNCATE`, and how it keeps the logged batches from before it from being replayed after it.
//!
//! The metadata group first records the time of the truncation. Each slice is then emptied under its *truncation latch*.
//! A replay holds the same latch while it reads those times and writes. So either its write precedes the truncation in
//! the slice's log, or it knows of the truncation and leaves the table out.

use futures_util::future::try_join_all;
use terrace_cql::Result;
use terrace_storage::{Change, Command, Metadata, TableId, Timestamp, Token};
use tokio::time::Instant;

use super::router::{GroupRequest, unexpected};
use crate::Cluster;
use crate::entry::Op;
use crate::ids::{GroupId, Slices};
use crate::message::{ReplicaRequest, ReplicaResponse};
use crate::node_store::truncation_key;

/// The partition whose latch stands for all of a table in one slice.
pub(super) fn truncation_latch(table: TableId, slices: Slices, slice: u16) -> (TableId, Token) {
    (table, slices.first_token(slice))
}

/// When a table was last truncated, by the clock of the node that coordinated that.
pub(super) fn truncated_at(table: TableId, metadata: &Metadata) -> Option<Timestamp> {
    crate::decode_stored(metadata.get(&truncation_key(table))?)
}

impl Cluster {
    /// Empties `trees`, which are a table and its indexes.
    pub(super) async fn truncate(&self, table: TableId, trees: Vec<TableId>) -> Result<()> {
        self.check_slices_available(table)?;
        let record = Change::PutMetadata(truncation_key(table), crate::encode_stored(&self.store.now(), 0));
        self.propose_to_all(Op::Command { revision: None, command: Command(vec![record]).into() }).await?;
        let groups = self.store.layout().groups_of(table);
        try_join_all(groups.into_iter().map(|group| self.truncate_slice(group, table, &trees))).await.map(drop)
    }

    /// An attempt in doubt can be repeated: the next gets the latch only once that one is in the log, or never will be.
    async fn truncate_slice(&self, group: GroupId, table: TableId, trees: &[TableId]) -> Result<()> {
        let deadline = Instant::now() + self.engine()?.guardrails().truncate_timeout;
        let mut errand = GroupRequest { is_in_doubt: true, deadline, ..self.majority_write(group) };
        let latch = ReplicaRequest::Latch(vec![truncation_latch(table, self.store.layout().slices, group.slice)]);
        while Instant::now() < errand.deadline {
            let (node, ReplicaResponse::Number(lease)) = self.run(&mut errand, &latch, None).await? else {
                return Err(unexpected());
            };
            let ask = ReplicaRequest::Propose(Op::Truncate(trees.to_vec()), Some(lease));
            match self.ask_until(errand.deadline, node, group, &ask).await {
                Ok(ReplicaResponse::Number(index)) => {
                    self.let_replicas_apply(group, index).await;
                    return Ok(());
                }
                Ok(_) => return Err(unexpected()),
                Err(_) => {}
            }
        }
        Err(self.give_up(&errand, 0))
    }
}
