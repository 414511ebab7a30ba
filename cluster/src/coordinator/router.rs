//! Sends a request to a group's replicas in turn, until one serves it or the time is up.
//!
//! *Unavailable* is a promise that nothing was done. Once an attempt is in doubt, a failure is a timeout.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use terrace_storage::diagnostics::{Profile, Wait};
use terrace_storage::store::{Consistency, Error, Result, Shortfall, ShortfallKind, WriteKind};
use terrace_storage::{TableId, Token};
use tokio::time::{Instant, sleep, timeout_at};

use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::message::{DiskHealth, RemoteError, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::metrics::METRICS;
use crate::net::{CallError, ConnectionKind, Peers};
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;

const MIN_BACKOFF: Duration = Duration::from_millis(2);
const MAX_BACKOFF: Duration = Duration::from_millis(50);
/// The pause before a request is sent again whose slice has been split, or that met a view which its leader did not know.
pub(super) const OUTDATED_BACKOFF: Duration = Duration::from_millis(5);
/// How often a request that waits looks whether its node has stalled.
const STALL_POLL: Duration = Duration::from_millis(250);
/// The most slices that one statement changes at once.
const MAX_SLICES_IN_FLIGHT: usize = 32;

/// The state of one request to one group, across its attempts.
#[derive(Clone, Copy)]
pub struct GroupRequest {
    pub group: GroupId,
    pub level: Consistency,
    /// The kind of error that a timeout is reported as.
    pub lack: ShortfallKind,
    pub deadline: Instant,
    /// Whether the request may have had an effect.
    pub is_in_doubt: bool,
}

impl GroupRequest {
    pub fn in_doubt(self) -> Self {
        Self { is_in_doubt: true, ..self }
    }
}

/// How many voters a group has, how many a request needs, and how many are up.
pub struct ReplicaCounts {
    pub copies: usize,
    pub required: usize,
    pub up: usize,
}

pub fn table_dropped() -> Error {
    Error::Invalid("the table was dropped while the statement ran".into())
}

pub fn unexpected_response() -> Error {
    Error::Server("another node gave an answer of the wrong kind".into())
}

/// The components above the router see the layout, the peers and the local replicas through it.
pub struct Router {
    pub(super) store: Arc<NodeStore>,
    pub(super) peers: Arc<Peers>,
    pub(super) replicas: Arc<ReplicaSet>,
    pub(super) timeout: Duration,
    /// The node that last responded for a group, where the first guess was wrong.
    leaders: Mutex<BTreeMap<GroupId, NodeId>>,
}

impl Router {
    pub fn new(store: Arc<NodeStore>, peers: Arc<Peers>, replicas: Arc<ReplicaSet>, timeout: Duration) -> Self {
        Self { store, peers, replicas, timeout, leaders: Mutex::default() }
    }

    pub fn forget_leaders(&self) {
        self.leaders.lock().clear();
    }

    /// A request whose time starts now.
    pub(super) fn request(&self, group: GroupId, level: Consistency, lack: ShortfallKind) -> GroupRequest {
        GroupRequest { group, level, lack, deadline: Instant::now() + self.timeout, is_in_doubt: false }
    }

    pub fn quorum_write(&self, group: GroupId) -> GroupRequest {
        self.request(group, Consistency::Quorum, ShortfallKind::Write(WriteKind::Simple))
    }

    /// All requests but a read at `ONE` need a majority. A keyspace that asks for more copies than there are nodes has
    /// fewer, and those count as all that it asks for.
    pub(super) fn count_replicas(&self, request: &GroupRequest) -> Result<ReplicaCounts> {
        let layout = self.store.layout();
        let group = layout.group(request.group).ok_or_else(table_dropped)?;
        let copies = group.settled_voters.len();
        let mut required = request.level.required_of(copies);
        if required > copies
            && layout.keyspaces.get(&request.group.keyspace).is_some_and(|it| required <= it.factor as usize)
        {
            required = copies;
        }
        if request.lack != ShortfallKind::Read || !request.level.is_one() {
            required = required.max(copies / 2 + 1);
        }
        let up = group.replicas.iter().filter(|id| !group.learners.contains(id) && self.peers.is_up(id.node));
        Ok(ReplicaCounts { copies, required, up: up.count().min(copies) })
    }

    pub fn check_available(&self, request: &GroupRequest) -> Result<()> {
        let ReplicaCounts { copies, required, up } = self.count_replicas(request)?;
        if up >= required
            || request.is_in_doubt
            || request.group == GroupId::META && self.replicas.has_metadata_quorum()
        {
            return Ok(());
        }
        let (what, level) = (self.store.layout().name_of(request.group), request.level.name());
        let why = if required > request.level.required_of(copies) { ", since it takes a majority" } else { "" };
        let message = format!(
            "Cannot achieve consistency level {level}: {up} of the {copies} replicas of {what} are up, and {required} must be{why}"
        );
        Err(Error::Shortfall(Box::new(Shortfall { lack: ShortfallKind::Unavailable, required, found: up, message })))
    }

    /// Fails unless every slice of a table has a majority up.
    pub(super) fn check_table_available(&self, table: TableId) -> Result<()> {
        let groups = self.store.layout().groups_of(table);
        groups.into_iter().try_for_each(|group| self.check_available(&self.quorum_write(group)))
    }

    /// The error for a request that has run out of time, with this many replicas done.
    pub(super) fn timeout_error(&self, request: &GroupRequest, done: usize) -> Error {
        let required = self.count_replicas(request).map_or(1, |counts| counts.required);
        let what = self.store.layout().name_of(request.group);
        let (lack, message) = match request.lack {
            ShortfallKind::Write(_) if request.is_in_doubt => (
                request.lack,
                format!("the replicas of {what} did not confirm the write in time; it may still take effect"),
            ),
            ShortfallKind::Read => {
                (ShortfallKind::Read, format!("the replicas of {what} did not answer within cluster.request_timeout"))
            }
            _ => (
                ShortfallKind::Unavailable,
                format!("no leader of {what} took the write within cluster.request_timeout"),
            ),
        };
        Error::Shortfall(Box::new(Shortfall { lack, required, found: done, message }))
    }

    /// Returns the node that served the request, and its response. `first` is the node to start with, if not the
    /// leader.
    pub async fn route(
        &self,
        request: &mut GroupRequest,
        message: &ReplicaRequest,
        mut first: Option<NodeId>,
    ) -> Result<(NodeId, ReplicaResponse)> {
        let mut unreadable = Vec::new();
        for attempt in 0.. {
            self.check_available(request)?;
            let node = first.take().unwrap_or_else(|| self.likely_leader(request.group, attempt));
            match self.attempt(request, node, message).await {
                Ok(response) => {
                    if attempt > 0 && unreadable.is_empty() {
                        self.leaders.lock().insert(request.group, node);
                    }
                    return Ok((node, response));
                }
                Err(ReplicaError::Redirect(leader)) => first = leader.filter(|&leader| self.peers.is_up(leader)),
                Err(ReplicaError::InDoubt) => {
                    request.is_in_doubt |= matches!(message, ReplicaRequest::Propose(..));
                    // Other operations can be repeated: a write has its timestamps, and so is idempotent.
                    if matches!(message, ReplicaRequest::Propose(Op::Command { .. } | Op::ChangeLayout(_), _)) {
                        break;
                    }
                }
                Err(ReplicaError::Outdated) => return Err(Error::Outdated),
                Err(ReplicaError::Failed(_)) if request.is_in_doubt => break,
                Err(ReplicaError::Failed(error @ RemoteError::Read(_)))
                    if matches!(message, ReplicaRequest::Query(..)) =>
                {
                    unreadable.push(node);
                    first = self.other_voter(request.group, &unreadable).filter(|_| Instant::now() < request.deadline);
                    first.ok_or(error)?;
                }
                Err(ReplicaError::Failed(RemoteError::Read(_)))
                    if Box::pin(self.outlasts_damage(request.group, node)).await => {}
                Err(ReplicaError::Failed(error)) => return Err(error.into()),
            }
            if Instant::now() >= request.deadline {
                break;
            } else if attempt > 0 || first.is_none() {
                sleep((MIN_BACKOFF * (attempt + 1)).min(MAX_BACKOFF)).await;
            }
        }
        Err(self.timeout_error(request, 0))
    }

    /// Sends a request to one node. If that node's disk stalls and another can take the request, it is given up as in doubt.
    async fn attempt(&self, request: &GroupRequest, node: NodeId, message: &ReplicaRequest) -> ReplicaResult {
        let mut response = pin!(self.send(node, request.group, message.clone()));
        let has_alternative = || match message {
            ReplicaRequest::Query(..) => {
                self.other_voter(request.group, &[node]).is_some_and(|it| self.peers.is_fit(it, request.group))
            }
            _ => self.likely_leader(request.group, 0) != node,
        };
        loop {
            let check_at = request.deadline.min(Instant::now() + STALL_POLL);
            match timeout_at(check_at, &mut response).await {
                Ok(result) => return result,
                Err(_)
                    if check_at == request.deadline
                        || self.peers.disk_is(node, DiskHealth::Stalled) && has_alternative() =>
                {
                    return Err(ReplicaError::InDoubt);
                }
                Err(_) => {}
            }
        }
    }

    /// For when a leader could not read its rows: waits briefly until it is no longer the one to ask, as when it has handed
    /// over to a sound replica. Returns whether that has happened.
    pub(super) async fn outlasts_damage(&self, group: GroupId, leader: NodeId) -> bool {
        let (deadline, mut was_damaged) = (Instant::now() + self.timeout / 2, false);
        while Instant::now() < deadline
            && self.other_voter(group, &[leader]).is_some_and(|it| self.peers.is_fit(it, group))
        {
            let is_damaged = !self.peers.is_fit(leader, group);
            if self.likely_leader(group, 0) != leader || was_damaged && !is_damaged {
                return true;
            }
            was_damaged = is_damaged;
            sleep(MAX_BACKOFF).await;
        }
        false
    }

    /// A voter that has the group's rows and is not one of these, the fittest first.
    fn other_voter(&self, id: GroupId, not: &[NodeId]) -> Option<NodeId> {
        let layout = self.store.layout();
        self.peers.first_fit(id, layout.group(id)?.candidates().map(|it| it.node).filter(|node| !not.contains(node)))
    }

    /// The leader that this node's replica knows, or else the node that last responded, or else the one that should lead,
    /// and then each voter in turn.
    fn likely_leader(&self, id: GroupId, attempt: u32) -> NodeId {
        let replica = self.replicas.all().get(&id).map(|replica| replica.raft.leader());
        // A replica that knows of no leader knows more than a response from earlier.
        let is_usable = |node: &NodeId| attempt == 0 && replica.is_none() && self.peers.is_fit(*node, id);
        let remembered = || self.leaders.lock().get(&id).copied().filter(is_usable);
        let in_turn = || {
            let layout = self.store.layout();
            let voters = layout.group(id)?.candidates().map(|voter| voter.node);
            let others = voters.clone().filter(|&node| self.peers.is_up(node)).cycle();
            self.peers.first_fit(id, voters).into_iter().chain(others).nth(attempt as usize)
        };
        let known = replica.flatten().filter(|_| attempt % 4 != 3);
        known.or_else(remembered).or_else(in_turn).unwrap_or(self.peers.own_id)
    }

    /// Calls `change` for each slice of a table and its depth, and again for the tokens of those for which it is outdated.
    pub(super) async fn change_all_slices<F: Future<Output = Result<()>> + Send>(
        &self,
        table: TableId,
        deadline: Instant,
        change: impl Fn(GroupId, u8) -> F + Sync,
    ) -> Result<()> {
        let mut pending = vec![Token::MIN..=Token::MAX];
        loop {
            let (layout, change, mut changes) = (self.store.layout_owned(), &change, Vec::new());
            for (id, group) in layout.tables.get(&table).into_iter().flat_map(|it| layout.groups_in(it.keyspace)) {
                let (tokens, depth) = (layout.slices.tokens(id.slice, group.depth), group.depth);
                if pending.iter().any(|range| range.contains(tokens.start())) {
                    changes.push(async move { (id, tokens, change(id, depth).await) });
                }
            }
            pending.clear();
            let mut outcomes = stream::iter(changes).buffer_unordered(MAX_SLICES_IN_FLIGHT);
            while let Some((id, tokens, outcome)) = outcomes.next().await {
                match outcome {
                    Err(Error::Outdated) if Instant::now() < deadline => pending.push(tokens),
                    Err(Error::Outdated) => return Err(self.timeout_error(&self.quorum_write(id).in_doubt(), 0)),
                    outcome => outcome?,
                }
            }
            if pending.is_empty() {
                return Ok(());
            }
            sleep(OUTDATED_BACKOFF).await;
        }
    }

    pub(super) async fn send_until(
        &self,
        deadline: Instant,
        node: NodeId,
        group: GroupId,
        message: &ReplicaRequest,
    ) -> ReplicaResult {
        timeout_at(deadline, self.send(node, group, message.clone())).await.unwrap_or(Err(ReplicaError::InDoubt))
    }

    /// Sends a request to one node, which may be this one, once.
    pub async fn send(&self, node: NodeId, group: GroupId, message: ReplicaRequest) -> ReplicaResult {
        if node == self.peers.own_id {
            return self.replicas.handle(group, message).await;
        }
        METRICS.forwarded.increment(1);
        match Box::pin(self.forward(node, group, message)).await {
            Ok(result) => result,
            Err(CallError::Unsent) => Err(ReplicaError::Redirect(None)),
            Err(CallError::Unanswered) => Err(ReplicaError::InDoubt),
        }
    }

    /// Adds the node, and what it has done, to the request's profile.
    async fn forward(&self, node: NodeId, group: GroupId, message: ReplicaRequest) -> Result<ReplicaResult, CallError> {
        let (profile, _wait) = (Profile::current(), Profile::wait(Wait::Node));
        if let Some(profile) = &profile {
            self.store.layout().nodes.get(&node).inspect(|node| profile.add_node(node.cql_address));
        }
        let (is_query, request) = (matches!(message, ReplicaRequest::Query(..)), Request::Replica(group, message));
        if !is_query {
            return self.peers.call(node, ConnectionKind::Requests, &request).await;
        }
        let (result, breakdown) = self.peers.call(node, ConnectionKind::Requests, &request).await?;
        profile.inspect(|profile| profile.absorb(breakdown));
        Ok(result)
    }
}
