//! The entries of a Raft log, and Raft's basic types. They are stored and sent field by field: add variants only at the
//! end.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use terrace_storage::{Command, Mutation, Seconds, TableId, Timestamp};

use crate::ids::{NodeId, ReplicaId};
use crate::layout::LayoutChange;

/// A Raft term. It names its candidate, and so has at most one leader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    pub number: u64,
    pub leader: ReplicaId,
}

/// A replica's vote for the candidate of a term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub term: Term,
    /// Whether a majority is known to have cast the same vote.
    pub is_committed: bool,
}

/// Names an entry. Of two logs, the one whose last id is greater is the more complete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId {
    pub term: Term,
    pub index: u64,
}

/// The members of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// One set, or two during a joint consensus. A quorum is a majority of each.
    pub voters: Vec<BTreeSet<ReplicaId>>,
    /// The voters, and the learners.
    pub members: BTreeSet<ReplicaId>,
}

impl Membership {
    pub fn of(voters: &[ReplicaId]) -> Self {
        let members: BTreeSet<_> = voters.iter().copied().collect();
        Self { voters: vec![members.clone()], members }
    }

    pub fn has_voter(&self, replica_id: ReplicaId) -> bool {
        self.voters.iter().any(|voters| voters.contains(&replica_id))
    }

    /// Whether the members that pass the test can elect a leader.
    pub fn has_majority(&self, test: impl Fn(ReplicaId) -> bool) -> bool {
        self.voters.iter().all(|voters| 2 * voters.iter().filter(|&&id| test(id)).count() > voters.len())
    }

    /// Whether a member is a learner that may hold a read lease. With fewer than three voters, every write reaches all
    /// of them and would have to wait for such leases, so there none is granted.
    pub fn grants_read_lease(&self, replica_id: ReplicaId) -> bool {
        self.members.contains(&replica_id)
            && !self.has_voter(replica_id)
            && self.voters.iter().all(|voters| voters.len() > 2)
    }

    pub fn read_lease_holders(&self) -> impl Iterator<Item = ReplicaId> {
        self.members.iter().copied().filter(|&id| self.grants_read_lease(id))
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(from = "(EntryId, StoredPayload<Op, Membership>)")]
pub struct Entry {
    pub id: EntryId,
    pub payload: Payload,
    /// When the leader proposed the operation, for a restore to a point in time. The first feature level has no times.
    pub time: Option<Timestamp>,
}

/// How an entry's payload and time are stored and sent.
#[derive(Serialize, Deserialize)]
enum StoredPayload<O, M> {
    Blank,
    Op(O),
    Membership(M),
    TimedOp(Timestamp, O),
}

impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = match (&self.payload, self.time) {
            (Payload::Blank, _) => StoredPayload::Blank,
            (Payload::Op(op), None) => StoredPayload::Op(op),
            (Payload::Op(op), Some(time)) => StoredPayload::TimedOp(time, op),
            (Payload::Membership(membership), _) => StoredPayload::Membership(membership),
        };
        (self.id, stored).serialize(serializer)
    }
}

impl From<(EntryId, StoredPayload<Op, Membership>)> for Entry {
    fn from((id, stored): (EntryId, StoredPayload<Op, Membership>)) -> Self {
        let (payload, time) = match stored {
            StoredPayload::Blank => (Payload::Blank, None),
            StoredPayload::Op(op) => (Payload::Op(op), None),
            StoredPayload::TimedOp(time, op) => (Payload::Op(op), Some(time)),
            StoredPayload::Membership(membership) => (Payload::Membership(membership), None),
        };
        Self { id, payload, time }
    }
}

impl Entry {
    /// The entry's approximate size in bytes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + if let Payload::Op(op) = &self.payload { op.size() } else { 0 }
    }
}

#[derive(Clone, Debug)]
pub enum Payload {
    /// The first entry of a term.
    Blank,
    Op(Op),
    Membership(Membership),
}

/// A change to a group's state. Every replica that applies it comes to the same [`ApplyResult`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    /// Writes to a slice. The mutation records the updates of the views with ids below `schema`.
    Write { mutation: Arc<Mutation>, schema: u64 },
    /// The first release's form of [`Op::TruncateAt`].
    Truncate(Vec<TableId>),
    /// Has later writes to a slice rejected, if they lack the updates of this view.
    Fence(TableId),
    /// Changes the schema. With a `revision`, it is rejected unless that is the current one.
    Command { revision: Option<u64>, command: Arc<Command> },
    /// Changes the layout.
    ChangeLayout(Arc<LayoutChange>),
    /// Empties a slice of these tables, unless it no longer has this depth.
    TruncateAt { tables: Vec<TableId>, depth: u8 },
    /// Like [`Op::Fence`], unless the slice no longer has this depth.
    FenceAt { view: TableId, depth: u8 },
    /// Makes the second half of a slice that has this depth a group of its own, with the same members.
    Split { depth: u8 },
    /// Has each replica sum up its rows that are live at this time.
    Digest { live_at: Seconds },
    /// Adds the files of a bulk load to a table. It is rejected unless the slice still has this depth, and a majority of its
    /// voters are on the nodes that hold the files.
    Ingest { table: TableId, load: u64, holders: Vec<NodeId>, depth: u8 },
}

/// What decides whether a slice takes an operation. Only its log changes this.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SliceState {
    /// The latest view for which writes must have updates.
    pub fence: Option<TableId>,
    pub depth: u8,
}

impl SliceState {
    /// Takes note of an operation, and returns whether it is accepted. `covers` says whether the slice has all of a write.
    pub fn accept(&mut self, op: &Op, covers: impl FnOnce(&Mutation) -> bool) -> bool {
        match *op {
            Op::Write { ref mutation, schema } => {
                return self.fence.is_none_or(|view| schema > view.0) && covers(mutation);
            }
            Op::TruncateAt { depth, .. }
            | Op::FenceAt { depth, .. }
            | Op::Split { depth }
            | Op::Ingest { depth, .. }
                if depth != self.depth =>
            {
                return false;
            }
            Op::Fence(view) | Op::FenceAt { view, .. } => self.fence = self.fence.max(Some(view)),
            Op::Split { .. } => self.depth += 1,
            _ => {}
        }
        true
    }
}

impl Op {
    pub fn size(&self) -> usize {
        match self {
            Self::Write { mutation, .. } => mutation.encoded().len(),
            _ => 4 << 10,
        }
    }
}

/// An operation and the [time](Entry::time) of its entry, as Raft carries them.
#[derive(Clone, Debug)]
pub struct Proposal(pub Op, pub Option<Timestamp>);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "about {} bytes", self.0.size())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApplyResult {
    Applied,
    /// The operation was made on an older state, and changed nothing.
    Rejected,
}
