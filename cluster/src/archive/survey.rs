//! Finds the groups that have entries which the archive lacks, with one message to each node.
//!
//! An entry that has been acknowledged is in the logs of a majority. So a group has none that is new if a majority of its
//! voters have none, and an idle group is not woken.

use std::collections::BTreeMap;

use terrace_storage::store::{Cursor, Survey};

use crate::ids::{GroupId, NodeId};
use crate::layout::{Group, Layout};
use crate::message::LogSurvey;

/// Puts the nodes' answers together. `layout` must be at least as new as they are.
pub(super) fn evaluate(
    layout: &Layout,
    answers: &BTreeMap<NodeId, LogSurvey>,
    archived: &Cursor,
    attempt: usize,
) -> Survey {
    let clocks = || answers.values().map(|answer| answer.now);
    let has_ended = |id: GroupId| id != GroupId::META && !layout.keyspaces.contains_key(&id.keyspace);
    let mut survey = Survey {
        reads: BTreeMap::new(),
        is_complete: true,
        ended: archived.keys().copied().filter(|&stream| has_ended(GroupId::from_number(stream))).collect(),
        nodes: answers.keys().map(|node| node.0).collect(),
        clocks: clocks().min().unwrap_or_default()..=clocks().max().unwrap_or_default(),
    };
    for (id, group) in layout.groups() {
        match reader_of((id, group), answers, archived.get(&id.number()).copied().unwrap_or(1), attempt) {
            Ok(node) => node.into_iter().for_each(|node| survey.reads.entry(node.0).or_default().push(id.number())),
            Err(NoMajority) => survey.is_complete = false,
        }
    }
    survey
}

struct NoMajority;

/// The node that is to read a group's log from an index, if there may be anything to read.
fn reader_of(
    (id, group): (GroupId, &Group),
    answers: &BTreeMap<NodeId, LogSurvey>,
    from: u64,
    attempt: usize,
) -> Result<Option<NodeId>, NoMajority> {
    let log_on = |node| answers.get(&node)?.logs.get(&id);
    if !group.has_majority(|node| answers.contains_key(&node)) {
        return Err(NoMajority);
    }
    let mut logs: Vec<_> = group.replicas.iter().filter_map(|it| Some((it.node, log_on(it.node)?))).collect();
    let is_known = group.is_settled() && group.has_majority(|node| log_on(node).is_some());
    if is_known && logs.iter().all(|(_, (entries, _))| entries.end <= from) {
        return Ok(None);
    }
    // A log that has been cut is of use only if all are.
    if logs.iter().any(|(_, (entries, _))| entries.start <= from && from <= entries.end && entries.end > 0) {
        logs.retain(|(_, (entries, _))| entries.start <= from && entries.end > 0);
    }
    logs.sort_by_key(|(_, (entries, leads))| std::cmp::Reverse((*leads, entries.end)));
    logs.get(attempt.checked_rem(logs.len()).ok_or(NoMajority)?).map(|(node, _)| Some(*node)).ok_or(NoMajority)
}
