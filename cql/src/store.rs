//! The one way from CQL to data.
//!
//! [`Store`] speaks of table ids, byte keys and timestamped cells. A single node's database implements it in `standalone`, and
//! a cluster does in its own crate. What only a cluster has is in [`Replicated`].

use std::pin::Pin;

use terrace_storage::{
    Command, Intent, KeyRef, Metadata, Mutation, Partition, Piece, Read, Scan, ScanPage, Span, TableId, Timestamp,
    Token,
};

use crate::{Consistency, Error, Replicated, Result, invalid};

/// The future of a [`Store`] operation.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// How much a table holds, roughly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizeEstimate {
    /// The number of partitions.
    pub partitions: u64,
    /// Their size before compression.
    pub bytes: u64,
}

/// What a cluster needs to know of a read.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// How current it must be.
    pub consistency: Consistency,
    /// When its request began, by [`Store::now`]. Writes that were acknowledged later need not show.
    pub since: Timestamp,
    /// For a read of an index: a token of the rows whose entries are wanted. It gives those of that slice alone.
    pub home: Option<Token>,
}

/// What a cluster needs to know of a write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Writing {
    /// How many replicas must have it.
    pub consistency: Consistency,
    /// What made it.
    pub kind: WriteKind,
    /// It has the entries of all indexes with a smaller id than this.
    pub schema: u64,
}

impl Writing {
    /// For the entries of an index, by themselves.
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
    /// The record that is made of such a batch first.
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
    /// Its cluster, unless it is a single node's.
    fn replicated(&self) -> Option<&dyn Replicated> {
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

    /// Applies a command, after all earlier writes. It is durable and visible when the future ends.
    fn command(&self, command: Command) -> Pending<'_, ()>;

    /// Is told of tables before they are dropped or emptied, and may keep a copy that is named after the `cause`.
    /// If it fails, so does the statement. It may give a warning for the client.
    fn safeguard(&self, _cause: String, _tables: Vec<TableId>) -> Pending<'_, Option<String>> {
        Box::pin(async { Ok(None) })
    }

    /// Applies a mutation. It is durable and visible when the future ends. Its updates become visible in order.
    /// The entries of an index belong with the partition of the last update before them, which may be empty.
    ///
    /// `guard` is dropped only once the write has been applied or has failed, even if the future is dropped first.
    fn write(&self, mutation: Mutation, how: Writing, guard: Option<Box<dyn Send>>) -> Pending<'_, ()>;

    /// Shows `visit` a partition, if that takes no waiting; otherwise does nothing.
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

    /// Says that these partitions are about to be used. A store need not do anything about it.
    fn foresee(&self, _intents: &[Intent<'_>]) {}

    /// Reads the next piece of one partition.
    fn read(&self, read: Read, how: Reading) -> Pending<'_, Piece>;

    /// Reads the first piece of each of the next partitions, in token order.
    fn scan(&self, scan: Scan, how: Reading) -> Pending<'_, ScanPage>;

    /// The size of a table; zero if there is no such table.
    fn estimate(&self, table: TableId) -> SizeEstimate;
}

/// Classes an error of storage. `failure` is the class for a fault of a device or a file.
fn classify(error: terrace_storage::Error, failure: fn(String) -> Error) -> Error {
    match error {
        terrace_storage::Error::UnknownTable(_) => invalid!("the table was dropped while the statement ran"),
        terrace_storage::Error::TooLarge { .. } => invalid!("{error}, or raise limits.max_mutation_size"),
        terrace_storage::Error::Full(_) => Error::Overloaded(error.to_string()),
        _ => failure(error.to_string()),
    }
}

/// What a client is told of a read that storage failed.
pub fn failed_read(error: terrace_storage::Error) -> Error {
    classify(error, Error::ReadFailure)
}

/// What a client is told of a write that storage failed.
pub fn failed_write(error: terrace_storage::Error) -> Error {
    classify(error, Error::WriteFailure)
}
