//! What CQL needs of a [`Store`](super::Store) whose data lies on several nodes.
//!
//! The token space is cut into *slices*, each with its own replicas and leader. The schema is shared, so a change to it
//! is made on a *revision*, and refused if another node was quicker.

use std::net::SocketAddr;

use tokio::sync::broadcast;
use uuid::Uuid;

use super::{StoreFuture, WriteOptions};
use crate::{Command, KeyRef, Mutation, Piece, Read, TableId, Token};

/// A cluster, as one of its nodes sees it.
pub trait Replicated: Send + Sync {
    /// This node, and then the others that have tokens.
    fn members(&self) -> Vec<Member>;

    /// The nodes that hold the partitions with this token in a keyspace, by their cluster addresses.
    fn replicas(&self, keyspace: &str, token: Token) -> Vec<SocketAddr>;

    /// The highest replication factor that the cluster can honour.
    fn most_copies(&self) -> usize;

    /// Subscribes to changes of membership and liveness.
    fn subscribe(&self) -> broadcast::Receiver<NodeChange>;

    /// Counts the commands that were made [on a revision](Self::command_on). The store's metadata has at least those.
    fn revision(&self) -> u64;

    /// Waits until this node has every command that had been acknowledged anywhere.
    fn catch_up(&self) -> StoreFuture<'_, ()>;

    /// Applies a command, which makes the next revision; or fails with [`Outdated`](super::Error::Outdated).
    fn command_on(&self, revision: u64, command: Command) -> StoreFuture<'_, ()>;

    /// Waits briefly until the other live nodes have applied every command that this node has.
    fn spread(&self) -> StoreFuture<'_, ()>;

    /// Whether this node is the one that builds views. For a moment, two may think so.
    fn is_steward(&self) -> bool;

    /// Waits for the writes to a table that were made without knowing of `view`, and rejects any further ones.
    fn fence(&self, table: TableId, view: TableId) -> StoreFuture<'_, ()>;

    /// The last token of the slice that has this one.
    fn slice_end(&self, token: Token) -> Token;

    /// Like [`Self::slice_end`], for a table whose keyspace may have its slices split further.
    fn slice_end_in(&self, _table: TableId, token: Token) -> Token {
        self.slice_end(token)
    }

    /// Whether a partition is in this node's RAM, in a replica that [`Self::confirm`] is likely to confirm soon.
    fn is_at_hand(&self, _table: TableId, _key: KeyRef<'_>) -> bool {
        false
    }
    /// Waits briefly until this node is known to have every write to these partitions that was acknowledged before the call.
    /// If it returns true, a [peek](super::Store::peek) at `ONE` that follows at once is linearizable.
    fn confirm(&self, _partitions: Vec<(TableId, Token)>) -> StoreFuture<'_, bool> {
        Box::pin(async { Ok(false) })
    }
    /// Identifies this node's term as leader of a table's slice, if it leads it. Within one term, the node's reads of
    /// the slice never go back in time.
    fn tenure(&self, table: TableId, token: Token) -> Option<u64>;

    /// Takes the latches of these partitions, on their leaders.
    fn latch(&self, partitions: Vec<(TableId, Token)>, how: WriteOptions) -> StoreFuture<'_, Box<dyn LatchGuard>>;

    /// Gives a trace to the other nodes' [`store_trace`](super::QueryEngine::store_trace), if they are up.
    fn share_trace(&self, trace: String) -> StoreFuture<'_, ()>;
}

/// The latches of some partitions, held where their writes are ordered. Dropping the guard releases them.
///
/// If a leader changes, a call fails with [`Outdated`](super::Error::Outdated), and nothing has been written.
pub trait LatchGuard: Send + Sync {
    /// Reads one of those partitions.
    fn read(&self, read: Read) -> StoreFuture<'_, Piece>;

    /// Writes what follows from the reads. The latches stay until its outcome is known.
    fn write(self: Box<Self>, mutation: Mutation, how: WriteOptions) -> StoreFuture<'static, ()>;

    /// Releases the latches with nothing written. Fails unless the reads were current.
    fn confirm(self: Box<Self>) -> StoreFuture<'static, ()>;
}

/// A node, as drivers are told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Identifies the node for as long as its data exists.
    pub host_id: Uuid,
    /// Where other nodes reach it.
    pub address: SocketAddr,
    /// Where clients reach it.
    pub cql_address: SocketAddr,
    /// Its datacenter.
    pub datacenter: String,
    /// Its rack.
    pub rack: String,
    /// The version of its schema, if it is another node and is up.
    pub schema_version: Option<Uuid>,
    /// Its tokens on the ring.
    pub tokens: Vec<Token>,
}

/// A change of membership or liveness, with the CQL address of the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeChange {
    /// The node has joined.
    Added(SocketAddr),
    /// The node has left.
    Removed(SocketAddr),
    /// The node serves clients.
    Up(SocketAddr),
    /// The node no longer serves clients.
    Down(SocketAddr),
}
