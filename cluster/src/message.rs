//! The messages between nodes. They are sent field by field, so they change only as `feature_level` says.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use terrace_storage::store::{Cursor, Error};
use terrace_storage::{
    Command, Mutation, Namespace, Nearest, PartitionRange, Piece, Read, Scan, ScanPage, Search, SearchPage, TableId,
    Timestamp, Token,
};
use uuid::Uuid;

use crate::entry::{Entry, EntryId, Membership, Op, SliceState, Term, Vote};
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
    /// For whichever replica of a group the node has. Returns a [`ReplicaResult`], and for a query then its `Breakdown`.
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
    /// Says where this node is. Returns the addresses of the receiver and of the nodes that it sees.
    Locate(NodeId, SocketAddr),
    /// The ends of the logs of the sender's sleeping replicas. Returns an optional [`LogEnd`] of the receiver for each.
    CompareLogs(Vec<(GroupId, Option<EntryId>)>),
    /// Returns these bytes of an exported file, if they can be read.
    ReadExport { export: u64, table: TableId, file: u64, offset: u64, length: u32 },
    /// Releases an export's files. Returns nothing.
    EndExport(u64),
    /// Returns the estimated partitions and bytes of each table that the receiver has a part of.
    Estimates,
    /// Says how far each group's log is archived. Returns a [`LogSurvey`].
    SurveyLogs(Cursor),
    /// For the receiver's backups. Returns their answer, or a [`RemoteError`].
    Backup(Bytes),
    /// For the bulk load with this id. Returns the numbers of the files that are missing if that was asked, or a
    /// [`RemoteError`].
    Load(u64, LoadRequest),
    /// For the receiver's admin port. Returns its answer, or a [`RemoteError`].
    Admin(Bytes),
}

/// What a node has of the logs of its groups.
#[derive(Serialize, Deserialize)]
pub struct LogSurvey {
    pub now: Timestamp,
    /// For each replica that keeps rows: the entries that it can give an archive, and whether it leads.
    pub logs: BTreeMap<GroupId, (Range<u64>, bool)>,
}

/// Brings the files of a bulk load to a node.
#[derive(Clone, Serialize, Deserialize)]
pub enum LoadRequest {
    /// Asks which of the files with these numbers and sizes are missing.
    Missing(BTreeMap<u64, u64>),
    Append {
        file: u64,
        offset: u64,
        bytes: Bytes,
        is_last: bool,
    },
    /// The files may go once the node's replicas have applied these entries.
    End(Vec<(GroupId, u64)>),
}

/// Where a replica's log ends.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LogEnd {
    pub replica_id: ReplicaId,
    pub last: Option<EntryId>,
    pub is_asleep: bool,
}

/// The state of a node's disks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskHealth {
    #[default]
    Ok,
    Full,
    /// A disk hangs, or has lately been very slow.
    Stalled,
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
    pub disk: DiskHealth,
    /// The groups whose replicas on this node are waiting to be rebuilt.
    pub damaged: Vec<GroupId>,
    /// Those whose replicas apply nothing until they have fetched the files of a load.
    pub fetching: Vec<GroupId>,
    /// Where other nodes reach it.
    pub address: Option<SocketAddr>,
    /// The nodes that it does not reach, or only through a relay.
    pub unreached: Vec<NodeId>,
    /// The highest feature level that it supports.
    pub feature_level: u8,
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
    /// For a slice, this is repeated for as long as the response is [`RaftResponse::Downloading`].
    InstallSnapshot {
        vote: Vote,
        applied: Option<EntryId>,
        membership: (Option<EntryId>, Membership),
        content: SnapshotContent,
    },
    /// The leader has gone to sleep with this log, and so may the receiver if it has applied the same.
    Sleep(Option<EntryId>),
}

#[derive(Clone, Serialize, Deserialize)]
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
    /// The receiver is fetching a snapshot's files, and has this many bytes of the whole.
    Downloading(u64, u64),
}

/// The content of a Raft snapshot.
#[derive(Clone, Serialize, Deserialize)]
pub enum SnapshotContent {
    /// For the metadata group: the command that gives an empty database the schema and the layout.
    Schema(Command),
    /// For a slice. The receiver fetches the rows into a namespace of its own, and then hands Raft that.
    Rows {
        #[serde(skip)]
        namespace: Namespace,
        state: SliceState,
    },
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
    /// Waits until the entry with this index is applied and that is synced. Returns the other replicas that serve reads.
    WaitApplied(u64),
    /// Returns the last entry of the log, and the latest membership.
    Inspect,
    /// Makes the replica the only voter, since a majority is gone for good.
    ForceSoleVoter,
    /// Succeeds if hints have warmed the cache, as far as they are going to.
    IsWarm,
    /// Returns a [`TermConfirmation`].
    ConfirmTerm,
    /// Returns the [`LogEnd`].
    LogEnd,
    /// The membership entry with this index has taken the replica's vote, so it must serve no more reads.
    StopReads(u64),
    /// Returns an [`ExportedSlice`] with all entries up to this index, if the slice still has this depth.
    Export {
        index: u64,
        depth: u8,
    },
    /// Has the replica read all its files, since one has arrived damaged.
    Scrub,
    /// Returns the digests that the entry with this index has asked for, once they are ready.
    Digests(u64),
    /// Has the replica's rows replaced by those of one of these nodes.
    Rebuild(Vec<NodeId>),
    /// Succeeds unless the replica is waiting to be rebuilt.
    IsSound,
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

    /// The first and the last token that it reads.
    #[inline]
    pub fn tokens(&self) -> [Token; 2] {
        match self {
            Self::Read(read) | Self::Around { read, .. } => [read.key.token(); 2],
            Self::Scan(scan) => [scan.from.token(), scan.last_token],
            Self::Search(it) | Self::Nearest(Nearest { among: it, .. }) => [it.from.key.token(), it.last_token],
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
    /// The voters, and the learners with read leases, that may be serving reads without the entry that was waited for.
    Readers {
        voters: Vec<ReplicaId>,
        learners: Vec<ReplicaId>,
    },
    /// What a search by index found; nothing if the node does not know the index.
    Found(Option<SearchPage>),
    /// The index of a write's entry, and the view updates that it records.
    Derived(u64, ViewUpdates),
    LogEnd(LogEnd),
    Exported(ExportedSlice),
    /// By table; nothing while they are being worked out.
    Digests(Option<BTreeMap<TableId, u128>>),
}

/// The SSTables of a replica, which its node keeps for as long as they are being read.
#[derive(Serialize, Deserialize)]
pub struct ExportedSlice {
    pub id: u64,
    /// The files have nothing of any entry after this one.
    pub newest_index: u64,
    pub tables: Vec<ExportedTable>,
}

#[derive(Serialize, Deserialize)]
pub struct ExportedTable {
    pub table: TableId,
    pub listing: Vec<u8>,
    pub files: Vec<FileEntry>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct FileEntry {
    /// Names the file within its table's export.
    pub number: u64,
    /// Names the file's contents.
    pub key: u64,
    pub size: u64,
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
    /// The request was made on a state that has passed, such as a slice that has been split, and had no effect.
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
    pub feature_level: u8,
}

#[derive(Serialize, Deserialize)]
pub enum JoinResponse {
    Granted(NodeId, Box<Layout>),
    Refused(String),
    /// The request may succeed later.
    Deferred(String),
}
