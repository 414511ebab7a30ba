//! [`Store`], the only way from CQL to data.
//!
//! The trait deals in table ids, byte keys and timestamped cells. The operations that only a cluster has are in
//! [`Replicated`].

use std::pin::Pin;
use std::sync::Arc;

use super::{Consistency, Indexed, Replicated, Result};
use crate::{
    Command, Intent, KeyRef, Metadata, Mutation, Partition, PartitionVisitor, Piece, Read, Scan, ScanPage, Span,
    TableId, Timestamp, Token, WantedRange,
};

/// The future of a [`Store`] operation.
pub type StoreFuture<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// How much a table holds, roughly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeEstimate {
    /// The number of partitions.
    pub partitions: u64,
    /// Their size before compression.
    pub bytes: u64,
}

/// The options of a read. Only a cluster uses them.
#[derive(Clone, Copy, Debug)]
pub struct ReadOptions {
    /// How current the read must be.
    pub consistency: Consistency,
    /// When the request began, by [`Store::now`]. Writes that were acknowledged later need not show.
    pub since: Timestamp,
    /// A token of the slice to read, if that is not the slice of the partition's own.
    pub home: Option<Token>,
}

/// The options of a write. Only a cluster uses them.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    /// How many replicas must acknowledge the write.
    pub consistency: Consistency,
    /// The kind of write that a timeout reports.
    pub kind: WriteKind,
    /// [`u64::MAX`] if no view can depend on the mutation. Otherwise the leader derives the updates of views from it.
    pub schema: u64,
}

impl WriteOptions {
    /// For a mutation that no view can depend on.
    pub const ENTRIES: Self = Self { consistency: Consistency::One, kind: WriteKind::Simple, schema: u64::MAX };
}

/// The kinds of write that a timeout tells apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WriteKind {
    /// One statement.
    #[default]
    Simple,
    /// A batch that must take effect whole.
    Batch,
    /// The batch log entry that precedes such a batch.
    BatchLog,
    /// Any other batch.
    UnloggedBatch,
    /// Updates of counters.
    Counter,
    /// A write with a condition.
    Conditional,
}

/// Where tables are kept.
pub trait Store: Send + Sync {
    /// The store's cluster; `None` on a standalone node.
    fn replicated(&self) -> Option<&dyn Replicated> {
        None
    }

    /// The store's indexes, if it can keep any.
    fn indexed(&self) -> Option<&dyn Indexed> {
        None
    }

    /// The time in microseconds since 1970. It may step back.
    fn now(&self) -> Timestamp;

    /// Waits until [`now`](Self::now) has reached this time. By default it returns at once, as suits a clock that a test sets.
    fn wait_until(&self, _time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(async {})
    }

    /// Every metadata entry.
    fn metadata(&self) -> Metadata;

    /// One metadata entry.
    fn metadata_entry(&self, name: &str) -> Option<Vec<u8>> {
        self.metadata().remove(name)
    }

    /// The commands that have led from this [revision](Replicated::revision) to the latest, if the store has them all.
    fn commands_since(&self, _revision: u64) -> Option<Vec<Arc<Command>>> {
        None
    }

    /// Applies a command, after all earlier writes. It is durable and visible when the future ends.
    fn command(&self, command: Command) -> StoreFuture<'_, ()>;

    /// Takes the automatic snapshot, named after `cause`, of tables that are about to be dropped or truncated.
    /// An error fails the statement. The result is a warning for the client, if any.
    fn safeguard(&self, _cause: String, _tables: Vec<TableId>) -> StoreFuture<'_, Option<String>> {
        Box::pin(async { Ok(None) })
    }

    /// Applies a mutation. It is durable and visible when the future ends. Its updates become visible in order.
    ///
    /// `guard` is dropped only once the write has been applied or has failed, even if the future is dropped first.
    fn write(&self, mutation: Mutation, how: WriteOptions, guard: Option<Box<dyn Send>>) -> StoreFuture<'_, ()>;

    /// Calls `visit` with a partition, if that takes no waiting; otherwise does nothing.
    ///
    /// The partition holds its head row and every row of `span`, and perhaps others. `visit` must be quick, and must
    /// not use the store.
    fn peek(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>),
    );

    /// Like [`peek`](Self::peek), for the leading rows of a range. `visit` is also given the span for which the partition
    /// is complete, which may be only a leading part of the range, and need not hold the head row.
    fn peek_rows(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>, Span<'_>),
    ) {
        self.peek(table, key, want.span, level, &mut |partition| visit(partition, want.span));
    }

    /// Shows `visit` the next whole partitions of a table until it has had enough or none is left, if that takes no
    /// waiting. On `None`, forget what was shown, and use [`scan`](Self::scan). `visit` must not use the store.
    fn peek_scan(&self, _scan: &Scan, _visit: PartitionVisitor<'_>) -> Option<()> {
        None
    }

    /// A prefetch hint: these partitions are about to be used. A store may ignore it.
    fn foresee(&self, _intents: &[Intent<'_>]) {}

    /// Reads the next piece of one partition.
    fn read(&self, read: Read, how: ReadOptions) -> StoreFuture<'_, Piece>;

    /// Reads the first piece of each of the next partitions, in token order.
    fn scan(&self, scan: Scan, how: ReadOptions) -> StoreFuture<'_, ScanPage>;

    /// The size of a table; zero if there is no such table.
    fn estimate(&self, table: TableId) -> SizeEstimate;
}
