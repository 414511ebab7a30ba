//! What CQL needs of a [`Store`](crate::Store) whose data lies on several nodes.
//!
//! The token space is cut into *slices*, each with its own replicas and leader. The schema is shared, so a change to it
//! is made on a *revision*, and refused if another node was quicker.

use std::net::SocketAddr;

use terrace_storage::{Command, Mutation, Piece, Read, TableId, Token};
use tokio::sync::broadcast;
use uuid::Uuid;

use crate::{Consistency, Pending, Writing};

/// A cluster, as one of its nodes sees it.
pub trait Replicated: Send + Sync {
    /// This node, and then the others that have tokens.
    fn members(&self) -> Vec<Member>;

    /// The nodes that hold the partitions with this token in a keyspace, by their cluster addresses.
    fn replicas(&self, keyspace: &str, token: Token) -> Vec<SocketAddr>;

    /// The most copies that it can keep of a keyspace.
    fn most_copies(&self) -> usize;

    /// Hears of nodes that come and go.
    fn subscribe(&self) -> broadcast::Receiver<NodeChange>;

    /// Counts the commands that were made [on a revision](Self::command_on). The store's metadata has at least those.
    fn revision(&self) -> u64;

    /// Waits until this node has every command that had been acknowledged anywhere.
    fn catch_up(&self) -> Pending<'_, ()>;

    /// Applies a command, which makes the next revision; or fails with [`Outdated`](crate::Error::Outdated).
    fn command_on(&self, revision: u64, command: Command) -> Pending<'_, ()>;

    /// Gives the other nodes that are up a moment to act on all the commands that this one has.
    fn spread(&self) -> Pending<'_, ()>;

    /// Whether this node is the one that builds indexes. For a moment, two may think so.
    fn is_steward(&self) -> bool;

    /// Waits for the writes to a table that were made without knowing of its `index`, and shuts out any more.
    fn fence(&self, table: TableId, index: TableId) -> Pending<'_, ()>;

    /// The last token of the slice that has this one.
    fn slice_end(&self, token: Token) -> Token;

    /// If this node leads a table's slice, a number that is the same for as long as it does. Its reads of the slice
    /// meanwhile never go back in time.
    fn tenure(&self, table: TableId, token: Token) -> Option<u64>;

    /// Takes the latches of these partitions, on their leaders.
    fn latch(&self, partitions: Vec<(TableId, Token)>, how: Writing) -> Pending<'_, Box<dyn Hold>>;

    /// Gives a trace to the other nodes' [`Engine::adopt_trace`](crate::Engine::adopt_trace), as far as they are up.
    fn share_trace(&self, trace: String) -> Pending<'_, ()>;
}

/// Latches on the leaders of some partitions. Dropping it lets go of them.
///
/// If a leader changes, it fails with [`Outdated`](crate::Error::Outdated), and nothing has been written.
pub trait Hold: Send + Sync {
    /// Reads one of those partitions.
    fn read(&self, read: Read) -> Pending<'_, Piece>;

    /// Writes what follows from the reads. The latches stay until its outcome is known.
    fn write(self: Box<Self>, mutation: Mutation, how: Writing) -> Pending<'static, ()>;

    /// For when nothing is written: makes sure that the reads were current.
    fn confirm(self: Box<Self>) -> Pending<'static, ()>;
}

/// A node, as drivers are told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Names it for as long as its data exists.
    pub host_id: Uuid,
    /// Where other nodes reach it.
    pub address: SocketAddr,
    /// Where clients do.
    pub cql_address: SocketAddr,
    /// Its datacenter.
    pub datacenter: String,
    /// Its rack.
    pub rack: String,
    /// The version of its schema, if it is another node and is up.
    pub schema_version: Option<Uuid>,
    /// Its places on the ring.
    pub tokens: Vec<Token>,
}

/// What has become of the node with this CQL address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeChange {
    /// It has joined.
    Added(SocketAddr),
    /// It has left.
    Removed(SocketAddr),
    /// It serves clients.
    Up(SocketAddr),
    /// It does not.
    Down(SocketAddr),
}

impl Consistency {
    /// How many of this many replicas must take part, by Cassandra's rules.
    pub fn required_of(self, replicas: usize) -> usize {
        match self {
            Self::Any | Self::One | Self::LocalOne | Self::NodeLocal => 1,
            Self::Two => 2,
            Self::Three => 3,
            Self::All => replicas,
            Self::Quorum | Self::LocalQuorum | Self::EachQuorum | Self::Serial | Self::LocalSerial => replicas / 2 + 1,
        }
    }

    /// Whether a read at this level may be served by any replica, however far behind.
    #[inline]
    pub fn is_one(self) -> bool {
        matches!(self, Self::One | Self::LocalOne | Self::NodeLocal)
    }
}
