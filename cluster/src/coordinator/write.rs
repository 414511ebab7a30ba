//! Coordinates writes: splits one by group, and commits the parts directly or through the batch log.

use std::sync::Arc;

use terrace_storage::store::{LatchGuard, Result, ShortfallKind, StoreFuture, WriteKind, WriteOptions, write_error};
use terrace_storage::{Mutation, Piece, Read, TableId, Token};

use super::batch_log::BatchLog;
use super::group_writer::{GroupWriter, split_by_group};
use super::latch::{HeldLatches, LatchOwner, Leases};
use super::router::Router;

pub struct WriteCoordinator {
    pub router: Arc<Router>,
    pub writer: Arc<GroupWriter>,
    pub batch_log: Arc<BatchLog>,
    pub max_mutation_size: usize,
}

impl WriteCoordinator {
    /// Writes under the `leases` that the statement holds, if any.
    pub async fn write(&self, mutation: Mutation, how: WriteOptions, leases: &mut Leases) -> Result<()> {
        let (size, limit) = (mutation.encoded().len(), self.max_mutation_size);
        if size > limit {
            return Err(write_error(terrace_storage::Error::TooLarge { size, limit }));
        }
        let mutation = Arc::new(mutation);
        let mut parts = split_by_group(&self.router.store.layout(), mutation.clone());
        let request = |group| self.router.request(group, how.consistency, ShortfallKind::Write(how.kind));
        if parts.len() <= 1 {
            let Some((group, part)) = parts.pop() else { return Ok(()) };
            // No batch is recorded for one group. A timeout of the kind BATCH would promise that it is replayed.
            let kind = if how.kind == WriteKind::Batch { WriteKind::BatchLog } else { how.kind };
            let request = self.router.request(group, how.consistency, ShortfallKind::Write(kind));
            return self.writer.write_part(request, part, how.schema, leases.remove(&group)).await;
        }
        parts.iter().try_for_each(|(group, _)| self.router.check_available(&request(*group)))?;
        match how.kind {
            WriteKind::Batch => Box::pin(self.batch_log.write(&mutation, parts, how)).await,
            _ => Box::pin(self.writer.write_parts(parts, how, leases)).await,
        }
    }

    /// Latches partitions on their leaders, for a statement that reads before it writes.
    pub async fn latch(
        self: &Arc<Self>,
        partitions: Vec<(TableId, Token)>,
        how: WriteOptions,
    ) -> Result<Box<dyn LatchGuard>> {
        Ok(Box::new(HeldLatches::acquire(self, partitions, how).await?))
    }
}

impl LatchOwner for WriteCoordinator {
    fn router(&self) -> &Router {
        &self.router
    }
}

impl LatchGuard for HeldLatches<WriteCoordinator> {
    fn read(&self, read: Read) -> StoreFuture<'_, Piece> {
        Box::pin(self.read_latched(read))
    }

    fn write(mut self: Box<Self>, mutation: Mutation, how: WriteOptions) -> StoreFuture<'static, ()> {
        Box::pin(async move {
            let Self { owner, leases } = &mut *self;
            owner.write(mutation, how, leases).await
        })
    }

    fn confirm(mut self: Box<Self>) -> StoreFuture<'static, ()> {
        Box::pin(async move { self.confirm_all().await })
    }
}
