//! Asks a group's replicas in turn, until one does what is wanted or the time is up.
//!
//! *Unavailable* is a promise that nothing was done. Once an attempt is in doubt, a failure is a timeout.

use std::time::Duration;

use terrace_cql::{Consistency, Error, Lack, Result, Shortfall, invalid};
use tokio::time::{Instant, sleep, timeout_at};

use crate::Cluster;
use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::metrics::METRICS;
use crate::net::{CallError, ConnectionKind};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// One request's business with one group.
#[derive(Clone, Copy)]
pub struct GroupRequest {
    pub group: GroupId,
    pub level: Consistency,
    /// What a timeout is to be called.
    pub lack: Lack,
    pub deadline: Instant,
    /// Whether the request may have had an effect.
    pub is_in_doubt: bool,
}

/// How many of a group's replicas there are, how many an errand needs, and how many are up.
pub struct Count {
    pub copies: usize,
    pub required: usize,
    pub up: usize,
}

pub fn dropped() -> Error {
    invalid!("the table was dropped while the statement ran")
}

pub fn unexpected() -> Error {
    Error::Server("another node gave an answer of the wrong kind".into())
}

impl Cluster {
    pub(crate) fn errand(&self, group: GroupId, level: Consistency, lack: Lack) -> GroupRequest {
        GroupRequest { group, level, lack, deadline: Instant::now() + self.options.request_timeout, is_in_doubt: false }
    }

    /// All but a read at `ONE` need a majority. A keyspace that asks for more copies than there are nodes has fewer, and
    /// those count as all that it asks for.
    pub(super) fn count(&self, errand: &GroupRequest) -> Result<Count> {
        let layout = self.store.layout();
        let group = layout.group(errand.group).ok_or_else(dropped)?;
        let (copies, mut required) = (group.settled_voters.len(), errand.level.required_of(group.settled_voters.len()));
        if required > copies
            && layout.keyspaces.get(&errand.group.keyspace).is_some_and(|it| required <= it.factor as usize)
        {
            required = copies;
        }
        if errand.lack != Lack::Read || !errand.level.is_one() {
            required = required.max(copies / 2 + 1);
        }
        let up = group
            .replicas
            .iter()
            .filter(|replica_id| !group.learners.contains(replica_id) && self.peers().is_up(replica_id.node));
        Ok(Count { copies, required, up: up.count().min(copies) })
    }

    pub(super) fn check_available(&self, errand: &GroupRequest) -> Result<()> {
        let Count { copies, required, up } = self.count(errand)?;
        if up >= required || errand.is_in_doubt || errand.group == GroupId::META && self.is_schema_rescued() {
            return Ok(());
        }
        let (what, level) = (self.store.layout().name_of(errand.group), errand.level.name());
        let why = if required > errand.level.required_of(copies) { ", since it takes a majority" } else { "" };
        let message = format!(
            "Cannot achieve consistency level {level}: {up} of the {copies} replicas of {what} are up, and {required} must be{why}"
        );
        Err(Error::Shortfall(Box::new(Shortfall { lack: Lack::Unavailable, required, found: up, message })))
    }

    /// The error for an errand that has run out of time, with this many replicas done.
    pub(super) fn give_up(&self, errand: &GroupRequest, done: usize) -> Error {
        let (required, what) =
            (self.count(errand).map_or(1, |count| count.required), self.store.layout().name_of(errand.group));
        let (lack, message) = match errand.lack {
            Lack::Write(_) if errand.is_in_doubt => (
                errand.lack,
                format!("the replicas of {what} did not confirm the write in time; it may still take effect"),
            ),
            Lack::Read => (Lack::Read, format!("the replicas of {what} did not answer within cluster.request_timeout")),
            _ => (Lack::Unavailable, format!("no leader of {what} took the write within cluster.request_timeout")),
        };
        Error::Shortfall(Box::new(Shortfall { lack, required, found: done, message }))
    }

    /// Gives the answer, and whose it is. `first` is the node to start with, if not the leader.
    pub(crate) async fn run(
        &self,
        errand: &mut GroupRequest,
        ask: &ReplicaRequest,
        mut first: Option<NodeId>,
    ) -> Result<(NodeId, ReplicaResponse)> {
        for attempt in 0.. {
            self.check_available(errand)?;
            let node = first.take().unwrap_or_else(|| self.likely_leader(errand.group, attempt));
            match self.ask_until(errand.deadline, node, errand.group, ask).await {
                Ok(answer) => {
                    if attempt > 0 {
                        self.leaders.lock().insert(errand.group, node);
                    }
                    return Ok((node, answer));
                }
                Err(ReplicaError::Redirect(hint)) => first = hint.filter(|&hint| self.peers().is_up(hint)),
                Err(ReplicaError::InDoubt) => {
                    errand.is_in_doubt |= matches!(ask, ReplicaRequest::Propose(..));
                    // To apply a write twice changes nothing, since it has its timestamps.
                    if matches!(ask, ReplicaRequest::Propose(Op::Command { .. } | Op::ChangeLayout(_), _)) {
                        break;
                    }
                }
                Err(ReplicaError::Outdated) => return Err(Error::Outdated),
                Err(ReplicaError::Failed(_)) if errand.is_in_doubt => break,
                Err(ReplicaError::Failed(fault)) => return Err(fault.into()),
            }
            if Instant::now() >= errand.deadline {
                break;
            } else if attempt > 0 || first.is_none() {
                sleep((FIRST_PAUSE * (attempt + 1)).min(LONGEST_PAUSE)).await;
            }
        }
        Err(self.give_up(errand, 0))
    }

    /// By this node's replica, or by what last worked; failing those, each replica in turn.
    fn likely_leader(&self, id: GroupId, attempt: u32) -> NodeId {
        let remembered =
            || self.leaders.lock().get(&id).copied().filter(|&node| attempt == 0 && self.peers().is_up(node));
        let in_turn = || {
            let layout = self.store.layout();
            let replicas =
                layout.group(id).into_iter().flat_map(|group| group.settled_voters.iter().chain(&group.target_voters));
            replicas
                .map(|replica_id| replica_id.node)
                .filter(|&node| self.peers().is_up(node))
                .cycle()
                .nth(attempt as usize)
        };
        let by_replica =
            self.replicas.load().get(&id).and_then(|replica| replica.leader()).filter(|_| attempt % 4 != 3);
        by_replica.or_else(remembered).or_else(in_turn).unwrap_or(self.id())
    }

    pub(super) async fn ask_until(
        &self,
        deadline: Instant,
        node: NodeId,
        group: GroupId,
        ask: &ReplicaRequest,
    ) -> ReplicaResult {
        timeout_at(deadline, self.ask(node, group, ask.clone())).await.unwrap_or(Err(ReplicaError::InDoubt))
    }

    /// Asks one node, once.
    pub(crate) async fn ask(&self, node: NodeId, group: GroupId, ask: ReplicaRequest) -> ReplicaResult {
        if node == self.id() {
            return self.answer_here(group, ask).await;
        }
        METRICS.forwarded.increment(1);
        match Box::pin(self.peers().call(node, ConnectionKind::Requests, &Request::Replica(group, ask))).await {
            Ok(outcome) => outcome,
            Err(CallError::Unsent) => Err(ReplicaError::Redirect(None)),
            Err(CallError::Unanswered) => Err(ReplicaError::InDoubt),
        }
    }
}
