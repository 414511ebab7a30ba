//! Reads the applied entries of several groups as events, in one pass over the commit log.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use terrace_storage::store::{Cursor, LogAction, LogEvent, LogReader};
use terrace_storage::{Database, Error, LogOffset, Mutation, Result};

use crate::entry::{Entry, Op, Payload};
use crate::ids::{GroupId, Slices};
use crate::node_store::{BatchTable, RaftRecord, RecordId, RecordKind};
use crate::raft_log::RaftLog;

pub(super) struct RaftLogReader {
    database: Database,
    /// The entries that are yet to be read.
    groups: BTreeMap<GroupId, (Arc<RaftLog>, Range<u64>)>,
    offset: Option<LogOffset>,
    has_gap: bool,
}

impl RaftLogReader {
    /// Reads each log from an index up to what it has applied.
    pub fn new(database: Database, logs: Vec<(Arc<RaftLog>, u64)>) -> Self {
        let mut reader = Self { database, groups: BTreeMap::new(), offset: None, has_gap: false };
        for (log, from) in logs {
            let end = log.first_unapplied();
            let offset = log.offset_before(from).filter(|_| (1..end).contains(&from));
            reader.has_gap |= offset.is_none() && from != end;
            reader.offset = reader.offset.into_iter().chain(offset).min();
            reader.groups.insert(log.group, (log, offset.map_or(end, |_| from)..end));
        }
        reader
    }
}

impl LogReader for RaftLogReader {
    fn next_events(&mut self) -> Result<Option<Vec<LogEvent>>> {
        if self.groups.values().all(|(_, unread)| unread.is_empty()) {
            return Ok(None);
        }
        let offset = self.offset.ok_or_else(|| Error::Stopped("the log was purged while it was read".into()))?;
        let mut events = Vec::new();
        self.offset = self.database.read_external_from(offset, &mut |bytes| {
            let Some((group, encoded)) = RaftRecord::group_of_entries(bytes) else { return };
            let Some((log, unread)) = self.groups.get_mut(&group).filter(|(_, unread)| !unread.is_empty()) else {
                return;
            };
            for Entry { id, payload, time } in postcard::from_bytes::<Vec<Entry>>(encoded).unwrap_or_default() {
                // The commit log also has entries that a later leader has replaced.
                let is_next = unread.start == id.index && !unread.is_empty();
                let Some(is_accepted) = is_next.then(|| log.has_accepted(id)).flatten() else { continue };
                unread.start += 1;
                if let (Payload::Op(op), true) = (payload, is_accepted) {
                    let event =
                        |action| LogEvent { stream: group.number(), index: id.index, time: time.unwrap_or(0), action };
                    events.extend(actions_of(op, group, log.store.layout().slices).into_iter().map(event));
                }
            }
        })?;
        Ok(Some(events))
    }

    fn end(&self) -> Cursor {
        self.groups.iter().map(|(group, (_, unread))| (group.number(), unread.end)).collect()
    }

    fn has_gap(&self) -> bool {
        self.has_gap
    }
}

fn actions_of(op: Op, group: GroupId, slices: Slices) -> Vec<LogAction> {
    match op {
        Op::Write { mutation, .. } if mutation.tables().any(|table| BatchTable::with_id(table).is_some()) => {
            split_records_off(&mutation)
        }
        Op::Write { mutation, .. } => vec![LogAction::Write(mutation)],
        Op::Command { command, .. } => vec![LogAction::Command(command)],
        Op::Truncate(tables) => vec![LogAction::Truncate(tables, slices.tokens(group.slice, 0))],
        Op::TruncateAt { tables, depth } => vec![LogAction::Truncate(tables, slices.tokens(group.slice, depth))],
        _ => Vec::new(),
    }
}

/// The rows of a write, and what it does to the records of batches. Those of view updates are left out, since a restore builds
/// views anew.
fn split_records_off(write: &Mutation) -> Vec<LogAction> {
    let (mut rows, mut actions) = (Mutation::new(), Vec::new());
    for update in write.updates() {
        if BatchTable::with_id(update.table).is_none() {
            rows.add_update(update);
        } else if let Some((id, RecordKind::Batch, batch)) = RecordId::read(update) {
            actions.push(LogAction::BatchBegun(id.key, batch.into()));
        } else {
            actions.extend(RecordId::removed_by(update).map(LogAction::BatchEnded));
        }
    }
    actions.extend((!rows.is_empty()).then(|| LogAction::Write(rows.into())));
    actions
}
