//! Coordinates writes: splits one by group, and commits the parts directly or through the batch log.

use std::sync::Arc;

use terrace_storage::store::{
    Error, LatchGuard, Result, ShortfallKind, StoreFuture, WriteKind, WriteOptions, write_error,
};
use terrace_storage::{Mutation, Piece, Read, TableId, Token};

use super::batch_log::BatchLog;
use super::group_writer::{GroupWriter, Parts, split_by_group};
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
        let mut parts = {
            let layout = self.router.store.layout();
            leases.check(&layout)?;
            split_by_group(&layout, mutation.clone())
        };
        if parts.len() > 1 {
            return Box::pin(self.write_across_groups(&mutation, parts, how, leases)).await;
        }
        let Some((group, part)) = parts.pop() else { return Ok(()) };
        // No batch is recorded for one group. A timeout of the kind BATCH would promise that it is replayed.
        let kind = if how.kind == WriteKind::Batch { WriteKind::BatchLog } else { how.kind };
        let (request, lease) =
            (self.router.request(group, how.consistency, ShortfallKind::Write(kind)), leases.take(group));
        match self.writer.write_part(request, part, how.schema, lease).await {
            // The slice has been split. An earlier attempt may have got in before that.
            Err(Error::Outdated) if lease.is_none() => {
                let parts = split_by_group(&self.router.store.layout(), mutation.clone());
                let outcome = Box::pin(self.write_across_groups(&mutation, parts, how, leases)).await;
                outcome.map_err(|error| self.writer.in_doubt(&request, error))
            }
            outcome => outcome,
        }
    }

    async fn write_across_groups(
        &self,
        mutation: &Mutation,
        parts: Parts,
        how: WriteOptions,
        leases: &mut Leases,
    ) -> Result<()> {
        let request = |group| self.router.request(group, how.consistency, ShortfallKind::Write(how.kind));
        parts.iter().try_for_each(|(group, _)| self.router.check_available(&request(*group)))?;
        match how.kind {
            WriteKind::Batch if !parts.is_empty() => self.batch_log.write(mutation, parts, how).await,
            _ => self.writer.write_parts(parts, how, leases).await,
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
