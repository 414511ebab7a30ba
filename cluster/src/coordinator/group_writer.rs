//! Commits the parts of a write, each through the leader of its group, and waits for the replicas that its level needs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use terrace_storage::store::{Consistency, Error, Result, ShortfallKind, StoreFuture, WriteKind, WriteOptions};
use terrace_storage::{Mutation, Token, Update};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::latch::Leases;
use super::metadata::MetadataClient;
use super::router::{GroupRequest, OUTDATED_BACKOFF, Router, unexpected_response};
use crate::entry::Op;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::layout::{Layout, Tier};
use crate::message::{DiskHealth, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, ViewUpdates};
use crate::raft_log::READ_LEASE;

/// The pause before replicas are asked again whether they have applied a write.
const APPLY_POLL: Duration = Duration::from_millis(50);

/// The updates of a write, by group.
pub type Parts = Vec<(GroupId, Arc<Mutation>)>;

/// Updates of tables that have been dropped are left out.
pub fn split_by_group(layout: &Layout, mutation: Arc<Mutation>) -> Parts {
    let group_of = |update: Update<'_>| layout.group_of(update.table, Token::of(update.key));
    let groups: Vec<_> = mutation.updates().map(group_of).collect();
    if let Some(&Some(only)) = groups.first().filter(|first| groups.iter().all(|group| group == *first)) {
        return vec![(only, mutation)];
    }
    let mut parts = BTreeMap::<_, Mutation>::new();
    for (update, group) in mutation.updates().zip(groups) {
        group.into_iter().for_each(|group| parts.entry(group).or_default().add_update(update));
    }
    parts.into_iter().map(|(group, part)| (group, Arc::new(part))).collect()
}

fn has_moved(layout: &Layout, part: &Mutation, group: GroupId) -> bool {
    part.updates().any(|update| layout.group_of(update.table, Token::of(update.key)).is_some_and(|now| now != group))
}

#[derive(Clone)]
pub struct GroupWriter {
    pub router: Arc<Router>,
    pub metadata: Arc<MetadataClient>,
}

impl GroupWriter {
    /// Writes all parts at once. After any part has been tried, it is too late to say that the write had no effect.
    pub(super) async fn write_parts(&self, parts: Parts, how: WriteOptions, leases: &mut Leases) -> Result<()> {
        let write = |(group, part): (_, Arc<Mutation>)| {
            let request = self.router.request(group, how.consistency, ShortfallKind::Write(how.kind));
            let lease = leases.take(group);
            async move {
                let outcome = match self.write_part(request, part.clone(), how.schema, lease).await {
                    Err(Error::Outdated) if lease.is_none() => self.write_halves(part, how).await,
                    outcome => outcome,
                };
                outcome.map_err(|error| self.in_doubt(&request, error))
            }
        };
        let writes: Vec<_> = parts.into_iter().map(write).collect();
        join_all(writes).await.into_iter().collect()
    }

    /// Writes a part whose slice has been split.
    fn write_halves(&self, part: Arc<Mutation>, how: WriteOptions) -> StoreFuture<'_, ()> {
        let parts = split_by_group(&self.router.store.layout(), part);
        Box::pin(async move { self.write_parts(parts, how, &mut Leases::default()).await })
    }

    /// Turns an error that promises no effect into a timeout.
    pub(super) fn in_doubt(&self, request: &GroupRequest, error: Error) -> Error {
        match error {
            Error::Shortfall(_) | Error::Outdated | Error::Overloaded(_) => {
                self.router.timeout_error(&request.in_doubt(), 0)
            }
            other => other,
        }
    }

    /// Returns once the part is committed, and any view updates of it are too or have been left to be replayed. Without a
    /// lease, it is outdated only if the layout has come to put some of it in another group.
    pub(super) async fn write_part(
        &self,
        mut request: GroupRequest,
        mutation: Arc<Mutation>,
        schema: u64,
        lease: Option<(NodeId, u64)>,
    ) -> Result<()> {
        let router = &*self.router;
        let (leader, index, views) = loop {
            let op = Op::Write { mutation: mutation.clone(), schema };
            let outcome = match lease {
                None => router.route(&mut request, &ReplicaRequest::Propose(op, None), None).await,
                Some((node, lease)) => {
                    Box::pin(self.propose_leased(&request, node, ReplicaRequest::Propose(op, Some(lease)))).await
                }
            };
            match outcome {
                Ok((leader, ReplicaResponse::Number(index))) => break (leader, index, None),
                Ok((leader, ReplicaResponse::Derived(index, views))) => break (leader, index, Some(views)),
                Ok(_) => return Err(unexpected_response()),
                Err(Error::Outdated) if has_moved(&router.store.layout(), &mutation, request.group) => {
                    return Err(Error::Outdated);
                }
                // The leader has yet to learn of a new view, or this node of a split.
                Err(Error::Outdated) if lease.is_none() && Instant::now() < request.deadline => {
                    sleep(OUTDATED_BACKOFF).await
                }
                Err(Error::Outdated) if lease.is_none() => return Err(router.timeout_error(&request, 0)),
                Err(error) => return Err(error),
            }
        };
        if leader != router.peers.own_id {
            router.replicas.all().get(&request.group).inspect(|it| it.lag.record_write(&mutation, index));
        }
        if let Some(views) = views {
            // The write has happened, and must be acknowledged before its deadline.
            let patience = request.deadline.saturating_duration_since(Instant::now()) / 2;
            let _ = timeout(patience, self.deliver(request.group, views, request.level)).await;
        }
        let counts = router.count_replicas(&request)?;
        let needs_all = counts.required >= counts.copies && counts.copies > 1;
        if needs_all { Box::pin(self.wait_for_all(request.in_doubt(), index)).await } else { Ok(()) }
    }

    /// Writes view updates, and then removes their record from the group `source` in the background.
    pub(super) fn deliver(&self, source: GroupId, views: ViewUpdates, level: Consistency) -> StoreFuture<'_, ()> {
        Box::pin(async move {
            let (store, ViewUpdates { record, mutation }) = (&self.router.store, views);
            if mutation.tables().any(|view| view > store.layout().last_table) {
                self.metadata.catch_up().await?;
            }
            let (parts, how) = (split_by_group(&store.layout(), mutation), WriteOptions::ENTRIES);
            self.write_parts(parts, WriteOptions { consistency: level, ..how }, &mut Leases::default()).await?;
            let writer = self.clone();
            tokio::spawn(async move { writer.write_record(source, record.removal(writer.router.store.now())).await });
            Ok(())
        })
    }

    /// Adds or removes a record of a group's batch table.
    pub(super) async fn write_record(&self, group: GroupId, record: Mutation) -> Result<()> {
        let request = self.router.request(group, Consistency::One, ShortfallKind::Write(WriteKind::BatchLog));
        self.write_part(request, record.into(), WriteOptions::ENTRIES.schema, None).await
    }

    /// A write that depends on a read may be tried only once, and only on the leader that was read.
    async fn propose_leased(
        &self,
        request: &GroupRequest,
        node: NodeId,
        message: ReplicaRequest,
    ) -> Result<(NodeId, ReplicaResponse)> {
        match self.router.send_until(request.deadline, node, request.group, &message).await {
            Ok(response) => return Ok((node, response)),
            Err(ReplicaError::InDoubt) => return Err(self.router.timeout_error(&request.in_doubt(), 0)),
            Err(ReplicaError::Failed(error)) => return Err(error.into()),
            Err(ReplicaError::Redirect(_) | ReplicaError::Outdated) => sleep(OUTDATED_BACKOFF).await,
        }
        Err(Error::Outdated)
    }

    /// Waits until every replica has applied an entry. A level that needs all promises that a read of any will see it.
    async fn wait_for_all(&self, request: GroupRequest, index: u64) -> Result<()> {
        let (router, message) = (&*self.router, ReplicaRequest::WaitApplied(index));
        let (mut results, mut done) = (Vec::new(), BTreeSet::new());
        loop {
            // A voter may know of another that this node's layout does not have as one yet.
            let mut nodes: BTreeSet<_> = self.voters(request.group).into_iter().map(|id| id.node).collect();
            nodes.extend(results.iter().flat_map(|result| readers_in(result).0).map(|id| id.node));
            nodes.retain(|node| !done.contains(node));
            if nodes.is_empty() {
                break;
            }
            let calls = nodes.iter().map(|&node| router.send_until(request.deadline, node, request.group, &message));
            let responses = join_all(calls.collect::<Vec<_>>()).await;
            let have_all = responses.iter().all(|response| response.is_ok());
            done.extend(
                nodes.into_iter().zip(&responses).filter(|(_, response)| response.is_ok()).map(|(node, _)| node),
            );
            results.extend(responses.into_iter().filter(|response| response.is_ok()));
            if !have_all && Instant::now() >= request.deadline {
                return Err(router.timeout_error(&request, done.len()));
            } else if !have_all {
                // The one that failed may have been removed meanwhile, so all are asked again who votes.
                sleep(APPLY_POLL).await;
                (results, done) = Default::default();
            }
        }
        self.wait_for_mirrors(request.group, index, results).await;
        Ok(())
    }

    /// Gives the replicas whose nodes are well a moment to apply an entry.
    pub async fn wait_for_live(&self, group: GroupId, index: u64) {
        let (mut voters, peers) = (self.voters(group), &self.router.peers);
        voters.retain(|id| peers.disk_is(id.node, DiskHealth::Ok));
        let send = |id: ReplicaId| self.router.send(id.node, group, ReplicaRequest::WaitApplied(index));
        let results = join_all(voters.into_iter().map(send)).await;
        self.wait_for_mirrors(group, index, results).await;
    }

    /// Waits until the mirrors that the voters named in their `results` have applied an entry, or their read leases
    /// have run out. Learners on HDD nodes serve no reads.
    async fn wait_for_mirrors(&self, group: GroupId, index: u64, results: Vec<ReplicaResult>) {
        let mut nodes: BTreeSet<_> = results.iter().flat_map(|result| readers_in(result).1).map(|id| id.node).collect();
        nodes.retain(|node| self.router.store.layout().nodes.get(node).is_none_or(|node| node.tier == Tier::Ssd));
        let (end, message) = (Instant::now() + READ_LEASE, ReplicaRequest::WaitApplied(index));
        let calls: Vec<_> = nodes.into_iter().map(|node| self.router.send_until(end, node, group, &message)).collect();
        if join_all(calls).await.iter().any(|result| result.is_err()) {
            sleep_until(end).await;
        }
    }

    fn voters(&self, group: GroupId) -> Vec<ReplicaId> {
        self.router.store.layout().group(group).map(|group| group.settled_voters.clone()).unwrap_or_default()
    }
}

/// The voters and the learners that a response to [`ReplicaRequest::WaitApplied`] names.
fn readers_in(result: &ReplicaResult) -> (&[ReplicaId], &[ReplicaId]) {
    if let Ok(ReplicaResponse::Readers { voters, learners }) = result { (voters, learners) } else { (&[], &[]) }
}
