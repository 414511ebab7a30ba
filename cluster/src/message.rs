//! What nodes say to each other. These types travel field by field: a change needs a new version in `link::handshake`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use terrace_cql::Error;
use terrace_storage::{Area, Command, Covered, Mutation, Piece, Read, Scan, ScanPage, TableId, Timestamp, Token};
use uuid::Uuid;

use crate::entry::{Entry, EntryId, Membership, Op, Vote};
use crate::hints::HintBatch;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::layout::{Layout, Node};
use crate::replica::TermConfirmation;
use crate::status::Transfer;

/// Each names the type of its answer.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// From this node. A [`Report`], or none if that node has been removed.
    Ping(NodeId, NodeReport),
    /// For this member of a group. An optional [`Acknowledgement`].
    Raft(GroupId, ReplicaId, RaftRequest),
    /// For whichever replica of a group the node has. An [`Outcome`].
    Replica(GroupId, ReplicaRequest),
    /// From a new node. An [`Admission`].
    Join(JoinRequest),
    /// Waits until the engine has taken up this entry of the metadata group. A [`Report`].
    WaitForSchema(u64),
    /// Takes a snapshot of tables that are about to go. An optional warning, or a [`Fault`].
    AutoSnapshot(String, Vec<TableId>),
    /// Keeps a trace. Nothing.
    Trace(String),
    /// What replicas of these groups have read. Nothing.
    Hints(Vec<(GroupId, HintBatch)>),
}

/// What a node says of itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeReport {
    /// Whether it serves clients, and so is willing to lead.
    pub is_serving: bool,
    /// Whether any of its replicas is.
    pub is_behind: bool,
    pub schema_version: Option<Uuid>,
    pub sstable_bytes: u64,
    pub leads: u32,
    pub transfers: Vec<Transfer>,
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
        is_transfer: bool,
    },
    TransferLeader {
        vote: Vote,
        to: ReplicaId,
        last: Option<EntryId>,
    },
    /// Asks for an area to put a snapshot's rows in.
    BeginSnapshot,
    SnapshotRows(Area, Arc<Mutation>),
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
    /// The receiver's own.
    CurrentVote(Vote),
    Voted {
        vote: Vote,
        is_granted: bool,
        last: Option<EntryId>,
    },
    SnapshotBegun(Area),
}

/// The content of a Raft snapshot.
#[derive(Serialize, Deserialize)]
pub enum SnapshotContent {
    /// That of the metadata group: what gives an empty database the schema and the layout.
    Schema(Command),
    /// That of a slice, whose rows lie in an area of the node that has this.
    Rows { namespace: Area, fence: Option<TableId> },
}

/// What a coordinator wants of a replica.
#[derive(Clone, Serialize, Deserialize)]
pub enum ReplicaRequest {
    /// Of the leader: commit this, under a lease if one is named. The index of its entry.
    Propose(Op, Option<u64>),
    /// Rows.
    Query(Query, Freshness),
    /// Of the leader: an index that covers all that has been committed.
    ReadIndex,
    /// Of the leader: latch these partitions. A lease.
    Latch(Vec<(TableId, Token)>),
    /// Make sure that a lease's reads were current, and end it.
    ConfirmLease(u64),
    ReleaseLease(u64),
    /// Wait until the entry with this index is applied and that is synced, and say which learners are trusted.
    WaitApplied(u64),
    /// The end of the log, and the members by that.
    Inspect,
    /// Become the only voter, since a majority is gone for good.
    ForceSoleVoter,
    /// Succeed if hints have warmed the cache, as far as they are going to.
    IsWarm,
    /// What it stands by, for a read.
    ConfirmTerm,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Query {
    Read(Read),
    Scan(Scan),
    /// For a mirror's cache.
    Around {
        read: Read,
        only_if_new: bool,
    },
}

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
    /// An index, or a lease.
    Number(u64),
    Piece(Piece),
    Page(ScanPage),
    Log(Option<EntryId>, Membership),
    Around(Option<Covered>),
    TermConfirmation(TermConfirmation),
    /// The learners that may be serving reads without an entry.
    ReadLeaseHolders(Vec<ReplicaId>),
}

/// Why a replica did not do as it was asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaError {
    /// Nothing was done. Ask another, perhaps this one, or ask later.
    Redirect(Option<NodeId>),
    /// It may yet take effect.
    InDoubt,
    /// It was made on a state that has passed, and had no effect.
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
    fn from(fault: RemoteError) -> Self {
        match fault {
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
    /// It may work later.
    Deferred(String),
}
