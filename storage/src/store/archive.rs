//! What backups need of a standalone node or a cluster: its logs and its SSTables.
//!
//! A *stream* is one log: that of a standalone node, or that of one Raft group. Of two streams that have had the same
//! partition, the one with the higher number has the later events.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::StoreFuture;
use crate::{Command, Export, Mutation, TableId, Timestamp, Token};

/// For each stream, the index of its first entry that has not been read. That is 1 for a stream that is not listed.
pub type Cursor = BTreeMap<u64, u64>;

/// Answers the messages that the backups of other nodes send.
pub type MessageHandler = Arc<dyn Fn(Vec<u8>) -> StoreFuture<'static, Vec<u8>> + Send + Sync>;

/// Something that has taken effect. Archives store it field by field.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogEvent {
    /// The stream.
    pub stream: u64,
    /// The index of its entry, which may have several events.
    pub index: u64,
    /// A moment between the start of the request and its answer, by the clock of the node that ordered it.
    pub time: Timestamp,
    /// What happened.
    pub action: LogAction,
}

/// What a [`LogEvent`] does. Add variants only at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum LogAction {
    /// Rows were written.
    Write(Arc<Mutation>),
    /// The schema or the roles changed.
    Command(Arc<Command>),
    /// These tables lost all that they had within these tokens.
    Truncate(Vec<TableId>, RangeInclusive<Token>),
    /// A logged batch that spans streams was recorded, and is bound to be written.
    BatchBegun(Uuid, Arc<Mutation>),
    /// All parts of a batch have been written.
    BatchEnded(Uuid),
}

/// Reads some streams, each up to an end that was fixed when the reader was made.
pub trait LogReader: Send {
    /// The next events, which may be none yet; or `None` at the end. Blocks.
    fn next_events(&mut self) -> crate::Result<Option<Vec<LogEvent>>>;

    /// Where the streams end.
    fn end(&self) -> Cursor;

    /// Whether some of what was asked for is no longer in the log. Such a stream is skipped to its end.
    fn has_gap(&self) -> bool;
}

/// Which streams have entries after a cursor.
#[derive(Debug)]
pub struct Survey {
    /// The streams to read, by the nodes that are to read them.
    pub reads: BTreeMap<u32, Vec<u64>>,
    /// Whether those have all that was acknowledged before the survey. Not so if a majority of some slice did not answer.
    pub is_complete: bool,
    /// Of the streams in the cursor, those that no longer exist.
    pub ended: Vec<u64>,
    /// The nodes that have answered.
    pub nodes: Vec<u32>,
    /// From the earliest to the latest time that their clocks showed.
    pub clocks: RangeInclusive<Timestamp>,
}

/// A range of tokens of some tables, which one node exports at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shard {
    /// The node to ask.
    pub node: u32,
    /// The stream that has the writes to the range.
    pub stream: u64,
    /// The tables.
    pub tables: Vec<TableId>,
    /// The range.
    pub tokens: RangeInclusive<Token>,
}

/// What a [`Shard`] holds.
pub struct ShardExport {
    /// The SSTables of each tree.
    pub trees: Vec<(TableId, Export)>,
    /// The logged batches that were under way, as [`LogAction::BatchBegun`].
    pub batches: Vec<LogEvent>,
}

/// A standalone node or a cluster, as the backups on one node see it. Nodes are known by numbers.
pub trait Archivable: Send + Sync {
    /// Names the database or the cluster for as long as it exists.
    fn id(&self) -> Uuid;

    /// This node.
    fn own_node(&self) -> u32;

    /// The node that coordinates backups, if one is known. For a moment, two may think that they do.
    fn coordinator(&self) -> Option<u32>;

    /// If this node coordinates: a number that changes whenever another may have done so in between.
    fn tenure(&self) -> Option<u64>;

    /// Has the log kept for the archive, up to `max_bytes` of it, and has `handler` answer the calls of all nodes.
    fn start_archiving(&self, max_bytes: u64, handler: MessageHandler);

    /// Sends a message to the handler of a node, which may be this one.
    fn call(&self, node: u32, message: Vec<u8>) -> StoreFuture<'_, Vec<u8>>;

    /// Finds what is new after `archived`, and tells the nodes that the log before that may go. Each `attempt` after a
    /// failure prefers other nodes to read.
    fn survey<'a>(&'a self, archived: &'a Cursor, attempt: usize) -> StoreFuture<'a, Survey>;

    /// Removes the part of a log that is over its limit, if nothing else does. To be called about once a second.
    fn trim_log(&self) -> StoreFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    /// A reader of this node's streams, each from an index up to at least all that has been acknowledged. With an index of zero,
    /// it skips to that end.
    fn read_logs(&self, from: Cursor) -> StoreFuture<'_, Box<dyn LogReader>>;

    /// Waits until this node's metadata has every command that has been acknowledged.
    fn catch_up_schema(&self) -> StoreFuture<'_, ()>;

    /// The shards that cover a range of these tables. A range other than the whole ring must be that of an earlier shard.
    fn shards(&self, tables: &[TableId], tokens: &RangeInclusive<Token>) -> Vec<Shard>;

    /// Exports a shard of this node, with every write that has been acknowledged. Fails if the shard has moved or been split.
    fn export<'a>(&'a self, shard: &'a Shard) -> StoreFuture<'a, ShardExport>;
}
