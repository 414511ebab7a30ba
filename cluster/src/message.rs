//! The messages between nodes. They are sent field by field: a change needs a new version in `net::handshake`.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_storage::store::Error;
use terrace_storage::{
    Command, Mutation, Namespace, Nearest, PartitionRange, Piece, Read, Scan, ScanPage, Search, SearchPage, TableId,
    Timestamp, Token,
};
use uuid::Uuid;

use crate::entry::{Entry, EntryId, Membership, Op, Term, Vote};
use crate::hints::HintBatch;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::layout::{Layout, Node};
use crate::node_store::RecordId;

/// A request from one node to another.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// A heartbeat from this node. Returns a [`NodeReport`], or none if the sender has been removed.
    Ping(NodeId, NodeReport),
    /// For this member of a group. Returns an optional [`RaftResponse`].
    Raft(GroupId, ReplicaId, RaftRequest),
    /// For whichever replica of a group the node has. Returns a [`ReplicaResult`].
    Replica(GroupId, ReplicaRequest),
    /// From a new node. Returns a [`JoinResponse`].
    Join(JoinRequest),
    /// Waits until the engine has loaded this entry of the metadata group. Returns a [`NodeReport`].
    WaitForSchema(u64),
    /// Takes a snapshot of tables that are about to be dropped or truncated. Returns an optional warning, or a
    /// [`RemoteError`].
    AutoSnapshot(String, Vec<TableId>),
    /// A trace to store. Returns nothing.
    Trace(String),
    /// What the sender's replicas of these groups have read. Returns nothing.
    Hints(Vec<(GroupId, HintBatch)>),
}

/// What a node reports of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    /// Whether the node serves clients, and so is willing to lead.
    pub is_serving: bool,
    /// Whether any of its replicas is behind.
    pub is_behind: bool,
    pub schema_version: Option<Uuid>,
    pub sstable_bytes: u64,
    pub leads: u32,
    pub transfers: Vec<Transfer>,
}

/// A slice on its way to another node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Transfer {
    /// The slice and its keyspace.
    pub what: String,
    /// The CQL address of the receiving node.
    pub to: SocketAddr,
    /// How much has been sent.
    pub sent_bytes: u64,
    /// An estimate of the whole.
    pub about_bytes: u64,
}

/// Raft's messages.
#[derive(Serialize, Deserialize)]
pub enum RaftRequest {
    Append {
        vote: Vote,
        previous: Option<EntryId>,
        entries: Vec<Entry>,
        committed: Option<EntryId>,
        /// The last entry that the receiver has told this leader it has.
        acknowledged: Option<EntryId>,
    },
    Vote {
        vote: Vote,
        last: Option<EntryId>,
        is_pre_vote: bool,
        /// The vote of the leader that has asked the candidate to take over, if one has.
        transfer_from: Option<Vote>,
    },
    TransferLeader {
        vote: Vote,
        to: ReplicaId,
        last: Option<EntryId>,
    },
    /// Asks for a namespace to stage a snapshot's rows in.
    BeginSnapshot,
    SnapshotRows(Namespace, Arc<Mutation>),
    InstallSnapshot {
        vote: Vote,
        applied: Option<EntryId>,
        membership: (Option<EntryId>, Membership),
        content: SnapshotContent,
    },
}

#[derive(Serialize, Deserialize)]
pub enum RaftResponse {
    Done,
    AppendedUpTo(Option<EntryId>),
    Conflict,
    /// The receiver's own vote.
    CurrentVote(Vote),
    Voted {
        vote: Vote,
        is_granted: bool,
        last: Option<EntryId>,
    },
    SnapshotBegun(Namespace),
}

/// The content of a Raft snapshot.
#[derive(Serialize, Deserialize)]
pub enum SnapshotContent {
    /// For the metadata group: the command that gives an empty database the schema and the layout.
    Schema(Command),
    /// For a slice. Its rows are in this namespace of the node that holds the snapshot.
    Rows { namespace: Namespace, fence: Option<TableId> },
}

/// A coordinator's request to a replica.
#[derive(Clone, Serialize, Deserialize)]
pub enum ReplicaRequest {
    /// For the leader: commits an operation, under a latch lease if one is named. Returns the index of its entry.
    Propose(Op, Option<u64>),
    /// Reads rows.
    Query(Query, Freshness),
    /// For the leader: returns an index that covers all that has been committed.
    ReadIndex,
    /// For the leader: latches these partitions. Returns the id of a lease.
    Latch(Vec<(TableId, Token)>),
    /// Checks that the reads under a lease were current, and ends it.
    ConfirmLease(u64),
    ReleaseLease(u64),
    /// Waits until the entry with this index is applied and that is synced. Returns the holders of read leases.
    WaitApplied(u64),
    /// Returns the last entry of the log, and the latest membership.
    Inspect,
    /// Makes the replica the only voter, since a majority is gone for good.
    ForceSoleVoter,
    /// Succeeds if hints have warmed the cache, as far as they are going to.
    IsWarm,
    /// Returns a [`TermConfirmation`].
    ConfirmTerm,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Query {
    Read(Read),
    Scan(Scan),
    /// Reads the rows that a mirror caches for this read.
    Around {
        read: Read,
        only_if_new: bool,
    },
    Search(Search),
    Nearest(Nearest),
}

impl Query {
    pub fn table(&self) -> TableId {
        match self {
            Self::Read(read) | Self::Around { read, .. } => read.table,
            Self::Scan(scan) => scan.table,
            Self::Search(search) | Self::Nearest(Nearest { among: search, .. }) => search.table,
        }
    }
}

/// How current the rows of a query must be.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Freshness {
    /// Whatever the replica has.
    Any,
    /// With all that was acknowledged before it arrived; or on the coordinator itself, before this time.
    Current(#[serde(skip)] Option<Timestamp>),
    /// What the holder of this lease may build on.
    Leased(u64),
    /// With the entry that has this index.
    After(u64),
}

pub type ReplicaResult = Result<ReplicaResponse, ReplicaError>;

#[derive(Serialize, Deserialize)]
pub enum ReplicaResponse {
    Done,
    /// The index of an entry, or the id of a lease.
    Number(u64),
    Piece(Piece),
    Page(ScanPage),
    Log(Option<EntryId>, Membership),
    Around(Option<PartitionRange>),
    TermConfirmation(TermConfirmation),
    /// The learners that may be serving reads without the entry that was waited for.
    ReadLeaseHolders(Vec<ReplicaId>),
    /// What a search by index found; nothing if the node does not know the index.
    Found(Option<SearchPage>),
    /// The index of a write's entry, and the view updates that it records.
    Derived(u64, ViewUpdates),
}

/// View updates that are yet to be written, and their record in the slice of the write that they follow from.
#[derive(Serialize, Deserialize)]
pub struct ViewUpdates {
    pub record: RecordId,
    pub mutation: Arc<Mutation>,
}

/// The term and the membership that a replica is in, for `replica::term_check`.
#[derive(Serialize, Deserialize)]
pub struct TermConfirmation {
    pub replica_id: ReplicaId,
    pub term: Term,
    /// The last membership entry in the log.
    pub membership: EntryId,
    /// From the leader: an index that covers all that any replica has applied.
    pub index: Option<u64>,
}

/// Why a replica did not serve a request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaError {
    /// Nothing was done. Try another node, preferably the one named, or try later.
    Redirect(Option<NodeId>),
    /// The request may yet take effect.
    InDoubt,
    /// The request was made on a state that has passed, and had no effect.
    Outdated,
    Failed(RemoteError),
}

/// A failure of storage, as a client is to hear it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RemoteError {
    Invalid(String),
    Overloaded(String),
    Read(String),
    Write(String),
}

impl From<Error> for RemoteError {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(text) => Self::Invalid(text),
            Error::Overloaded(text) => Self::Overloaded(text),
            Error::ReadFailure(text) => Self::Read(text),
            other => Self::Write(other.to_string()),
        }
    }
}

impl From<RemoteError> for Error {
    fn from(error: RemoteError) -> Self {
        match error {
            RemoteError::Invalid(text) => Self::Invalid(text),
            RemoteError::Overloaded(text) => Self::Overloaded(text),
            RemoteError::Read(text) => Self::ReadFailure(text),
            RemoteError::Write(text) => Self::WriteFailure(text),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct JoinRequest {
    pub cluster_name: String,
    pub datacenter: String,
    pub node: Node,
    pub replace: Option<Uuid>,
}

#[derive(Serialize, Deserialize)]
pub enum JoinResponse {
    Granted(NodeId, Box<Layout>),
    Refused(String),
    /// The request may succeed later.
    Deferred(String),
}
