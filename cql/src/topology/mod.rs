//! The operations that differ between a standalone node and a cluster.
//!
//! An engine chooses its [`Topology`] once, when it opens: `standalone` or `cluster`. No other module asks which it
//! has. Reads do not come through here; they go straight to the [`Store`].

mod cluster;
mod epoch;
pub(crate) mod ring;
mod standalone;
mod view_writer;

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use terrace_storage::store::ViewRules;
use terrace_storage::{Command, Mutation, TableId, Token};
use tokio::sync::broadcast;
use uuid::Uuid;

use crate::{LatchGuard, Member, NodeChange, ReadOptions, Store, StoreFuture, WriteOptions};

/// The topology of the node that has this store.
pub(crate) fn of(store: Arc<dyn Store>, views: SharedViewRules) -> Arc<dyn Topology> {
    match store.replicated() {
        Some(_) => Arc::new(cluster::ClusterNode::new(store)),
        None => Arc::new(standalone::StandaloneNode::new(store, views)),
    }
}

/// The views of the current schema.
pub(crate) type SharedViewRules = Arc<ArcSwap<Box<dyn ViewRules>>>;

/// This node and any others. A method with no comment is the one of that name in [`Replicated`](crate::Replicated).
pub(crate) trait Topology: Send + Sync {
    /// This node's store.
    fn store(&self) -> &dyn Store;

    /// Whether every write to the store is coordinated by this node.
    fn sees_every_write(&self) -> bool;

    /// This node's host id, given the one that is stored with the schema.
    fn host_id(&self, stored: Uuid) -> Uuid;

    /// This node's address among its peers, and its tokens. `local` is the address that the client connected to.
    fn local_node(&self, local: SocketAddr) -> (SocketAddr, Vec<Token>);

    /// The other nodes that have tokens.
    fn peers(&self) -> Vec<Member>;

    /// Every token of the ring, with its replicas in a keyspace. `local` is as for [`Self::local_node`].
    fn range_ownership(&self, keyspace: &str, local: SocketAddr) -> Vec<(Token, Vec<SocketAddr>)>;

    /// If a replication factor cannot be honoured, the clause of a warning that says what is kept instead.
    fn replication_limit(&self, factor: usize) -> Option<String>;

    /// Subscribes to changes of membership and liveness, if there can be any.
    fn subscribe(&self) -> Option<broadcast::Receiver<NodeChange>>;

    fn revision(&self) -> u64;

    /// The store's revision, if other nodes may have changed the schema since `known`, which is `None` when in doubt.
    fn newer_revision(&self, known: Option<u64>) -> Option<u64>;

    /// Waits for the commands that other nodes have made, and runs `reload` if there can be any.
    fn catch_up<'a>(&'a self, reload: StoreFuture<'a, ()>) -> StoreFuture<'a, ()>;

    fn command_on(&self, revision: u64, command: Command) -> StoreFuture<'_, ()>;

    /// Waits until a command that failed has been applied or never will be; or fails with `Error::Outdated`, which
    /// leaves that to [`Self::catch_up`].
    fn settle_failed_command(&self) -> StoreFuture<'_, ()>;

    /// Waits briefly until the other live nodes have applied every command that this node has.
    fn await_schema_agreement(&self) -> StoreFuture<'_, ()>;

    /// Whether this node builds the views. For a moment, two may think so.
    fn is_builder(&self) -> bool;

    fn fence(&self, table: TableId, view: TableId) -> StoreFuture<'_, ()>;

    /// Writes a mutation, and the updates of views that follow from it.
    fn write(&self, mutation: Mutation, options: WriteOptions) -> StoreFuture<'_, ()>;

    /// The end of the slice that has a table's partition with this key.
    fn slice_end_of(&self, table: TableId, key: &[u8]) -> Token;

    /// Waits for the latches of these partitions, for a request with these options.
    fn latch(
        &self,
        partitions: Vec<(TableId, Token)>,
        read: ReadOptions,
        write: WriteOptions,
    ) -> StoreFuture<'_, Box<dyn LatchGuard>>;

    /// The work of sending a trace to the other nodes, if there can be any.
    fn share_trace(&self, serialize: &dyn Fn() -> Option<String>) -> Option<StoreFuture<'static, ()>>;
}
