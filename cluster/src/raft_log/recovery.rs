//! Opens a node's database, and rebuilds each replica's log index from the records in the commit log.
//!
//! The commit log may lack a replica's early records. Its last hard state is always there, and so is every entry that
//! an unflushed record has applied.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::{Database, Env, LogOffset, Mutation, Namespace, Options, SyncMode};

use super::RaftLog;
use super::index::{LogIndex, after};
use crate::entry::{Op, Payload};
use crate::host::Host;
use crate::ids::GroupId;
use crate::node_store::{HardState, NodeStore, RaftRecord};

/// The files of a node, opened and recovered.
pub struct RecoveredNode {
    /// The node's database.
    pub database: Database,
    replay: Replay,
}

#[derive(Default)]
struct Replay {
    log_indexes: BTreeMap<GroupId, LogIndex>,
    last_namespace: u32,
}

impl RecoveredNode {
    /// Opens or creates the files. Blocks.
    ///
    /// [`Options::sync`] has no effect. A voter that forgets an entry in a power cut can help elect a leader that lacks
    /// it, so every entry is synced before it is acknowledged.
    pub fn open(options: Options, env: Env) -> terrace_storage::Result<Self> {
        let options = Options { sync: SyncMode::Group, ..options };
        let mut replay = Replay::default();
        let mut decode = |offset, bytes: &[u8]| Some(replay.apply(offset, crate::decode_stored(bytes)?));
        let database = Database::open_with(options, env, Some(&mut decode))?;
        replay.log_indexes.retain(|_, log_index| log_index.first_needed_segment.0 > 0);
        Ok(Self { database, replay })
    }

    /// Starts the log writer, and returns the log of each replica.
    pub(crate) fn start(self, host: Arc<dyn Host>) -> (Arc<NodeStore>, Vec<Arc<RaftLog>>) {
        let store = NodeStore::start(self.database, host, self.replay.last_namespace);
        let logs =
            self.replay.log_indexes.into_values().map(|log_index| RaftLog::open(store.clone(), log_index)).collect();
        (store, logs)
    }
}

impl Replay {
    fn apply(&mut self, offset: LogOffset, record: RaftRecord) -> Vec<(Namespace, Arc<Mutation>)> {
        let mut writes = Vec::new();
        match record {
            RaftRecord::HardState(hard_state) => {
                let log_index = self.log_indexes.entry(hard_state.group).or_default();
                self.last_namespace = self.last_namespace.max(hard_state.namespace.number());
                if hard_state.applied > log_index.hard_state.applied {
                    log_index.snapshot_end = after(hard_state.applied);
                }
                log_index.hard_state_written(after(hard_state.purged)..after(hard_state.last), offset);
                log_index.set_hard_state(hard_state);
            }
            RaftRecord::LongHardState { hard_state, depth, reads_from } => {
                self.apply(offset, RaftRecord::HardState(HardState { depth, reads_from, ..hard_state }));
            }
            RaftRecord::Entries(group, entries) => {
                let log_index = self.log_indexes.entry(group).or_default();
                log_index.append(&entries);
                if let (Some(first), Some(last)) = (entries.first(), entries.last()) {
                    log_index.entries_written(first.id.index..last.id.index + 1, offset);
                }
            }
            RaftRecord::Applied { group, namespace, last, rejected } => {
                let log_index = self.log_indexes.entry(group).or_default();
                self.last_namespace = self.last_namespace.max(namespace.number());
                let first = after(log_index.hard_state.applied.replace(last));
                log_index.rejected.extend(&rejected);
                while let Some(entry) = log_index.pop_before(last.index + 1) {
                    if let Payload::Op(Op::Write { mutation, .. }) = entry.payload
                        && entry.id.index >= first
                        && !rejected.contains(&entry.id.index)
                    {
                        writes.push((namespace, mutation));
                    }
                }
            }
            RaftRecord::Dropped(group) => drop(self.log_indexes.remove(&group)),
            RaftRecord::Staged(namespace, mutation) => {
                self.last_namespace = self.last_namespace.max(namespace.number());
                writes.push((namespace, mutation));
            }
        }
        writes
    }
}
