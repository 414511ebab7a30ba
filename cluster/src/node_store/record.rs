//! The records that replicas write to the commit log. They are stored field by field: add variants only at the end.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use terrace_storage::{Mutation, Namespace, Record, TableId};

use crate::entry::{Entry, EntryId, Membership, SliceState, Vote};
use crate::ids::{GroupId, ReplicaId};

#[derive(Serialize, Deserialize)]
pub enum RaftRecord {
    /// Replaces all earlier hard states of its group.
    HardState(HardState),
    /// Consecutive entries of a group's log.
    Entries(GroupId, Vec<Entry>),
    /// The entries up to `last` have been applied. This record stands for their writes, but for those `rejected`.
    Applied { group: GroupId, namespace: Namespace, last: EntryId, rejected: Vec<u64> },
    /// The node no longer has a replica of this group.
    Dropped(GroupId),
    /// Writes that no entry stands for, mostly to a namespace that is no replica's yet.
    Staged(Namespace, Arc<Mutation>),
    /// A hard state with the fields that the first release lacked.
    LongHardState { hard_state: HardState, depth: u8, reads_from: u64 },
}

/// All that a replica must remember besides its entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HardState {
    pub group: GroupId,
    pub replica_id: ReplicaId,
    /// Where the replica's rows are.
    pub namespace: Namespace,
    pub vote: Option<Vote>,
    /// The log has the entries after `purged`, up to `last`.
    pub purged: Option<EntryId>,
    pub last: Option<EntryId>,
    pub applied: Option<EntryId>,
    /// The members as of `applied`, and the entry that named them.
    pub membership: (Option<EntryId>, Membership),
    /// With `depth`, the [`SliceState`] as of `applied`.
    pub fence: Option<TableId>,
    #[serde(skip)]
    pub depth: u8,
    /// The replica is known to have lost its vote by the entry with this index, so no earlier membership lets it serve.
    #[serde(skip)]
    pub reads_from: u64,
}

impl HardState {
    /// The state of a new replica. The initial voters act as if they had applied and purged a first entry that names
    /// them, so that any other needs a snapshot: the log does not have the rows that a cluster was created with.
    pub fn new(group: GroupId, replica_id: ReplicaId, namespace: Namespace, initial_voters: &[ReplicaId]) -> Self {
        let first = initial_voters.contains(&replica_id).then(EntryId::default);
        let membership = (first, first.map(|_| Membership::of(initial_voters)).unwrap_or_default());
        Self { group, replica_id, namespace, purged: first, last: first, applied: first, membership, ..Self::default() }
    }

    pub fn slice_state(&self) -> SliceState {
        SliceState { fence: self.fence, depth: self.depth }
    }

    pub fn set_slice_state(&mut self, state: SliceState) {
        (self.fence, self.depth) = (state.fence, state.depth);
    }

    /// Whether a write at `ALL` waits for this replica, so that it may serve reads at `ONE` without asking anyone.
    pub fn serves_reads(&self) -> bool {
        let (entry, members) = &self.membership;
        members.has_voter(self.replica_id) && entry.is_some_and(|entry| entry.index >= self.reads_from)
    }

    pub fn into_record(self) -> Record {
        match (self.depth, self.reads_from) {
            (0, 0) => RaftRecord::HardState(self).encode(),
            (depth, reads_from) => RaftRecord::LongHardState { hard_state: self, depth, reads_from }.encode(),
        }
    }
}

impl RaftRecord {
    /// Encodes this as a commit log record that also applies these writes to the trees.
    pub fn encode_with(&self, writes: Vec<(Namespace, Arc<Mutation>)>) -> Record {
        let size = match self {
            Self::Entries(_, entries) => entries.iter().map(Entry::size).sum(),
            Self::Staged(_, mutation) => mutation.encoded().len(),
            _ => 0,
        };
        Record::Note(terrace_storage::ExternalRecord { bytes: crate::encode_stored(self, size), writes })
    }

    pub fn encode(&self) -> Record {
        self.encode_with(Vec::new())
    }

    /// The entries in an encoded record, if they are of this group. Other records are not decoded.
    pub fn entries_in(bytes: &[u8], group: GroupId) -> Option<Vec<Entry>> {
        postcard::from_bytes(Self::group_of_entries(bytes).filter(|(of, _)| *of == group)?.1).ok()
    }

    /// If an encoded record has entries: their group, and their encoded list.
    pub fn group_of_entries(bytes: &[u8]) -> Option<(GroupId, &[u8])> {
        static PREFIX: LazyLock<Vec<u8>> = LazyLock::new(|| {
            let empty = crate::encode_stored(&RaftRecord::Entries(GroupId::META, Vec::new()), 0);
            empty[..empty.len() - crate::encode(&(GroupId::META, Vec::<Entry>::new())).len()].to_vec()
        });
        postcard::take_from_bytes(bytes.strip_prefix(&PREFIX[..])?).ok()
    }
}
