//! A write is cut into a part for each group, and each part goes to its leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use terrace_cql::{Error, Lack, Result, WriteKind, Writing, failed_write};
use terrace_storage::{Mutation, Token, Update};
use tokio::time::{Instant, sleep, sleep_until};

use super::router::{GroupRequest, unexpected};
use crate::Cluster;
use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::layout::{Layout, Tier};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult};
use crate::raft_log::READ_LEASE;

const PAUSE: Duration = Duration::from_millis(5);

/// The leases that a write is made under, each with its node. One that has been used is taken out.
pub type Leases = BTreeMap<GroupId, (NodeId, u64)>;

impl Layout {
    /// Updates of tables that have been dropped are left out.
    pub fn split(&self, mutation: Arc<Mutation>) -> Vec<(GroupId, Arc<Mutation>)> {
        let mut home = None;
        let place = |update: Update<'_>| {
            let table = self.tables.get(&update.table);
            if !table.is_some_and(|table| table.is_index) {
                home = table.and_then(|_| self.group_of(update.table, Token::of(update.key)));
            }
            home.filter(|_| table.is_some())
        };
        let groups: Vec<_> = mutation.updates().map(place).collect();
        if let Some(&Some(only)) = groups.first().filter(|first| groups.iter().all(|group| group == *first)) {
            return vec![(only, mutation)];
        }
        let mut parts = BTreeMap::<_, Mutation>::new();
        for (update, group) in mutation.updates().zip(groups) {
            group.into_iter().for_each(|group| parts.entry(group).or_default().add_update(update));
        }
        parts.into_iter().map(|(group, part)| (group, Arc::new(part))).collect()
    }
}

impl Cluster {
    pub(super) async fn write_under(&self, mutation: Mutation, how: Writing, leases: &mut Leases) -> Result<()> {
        let (size, limit) = (mutation.encoded().len(), self.options.max_mutation_size);
        if size > limit {
            return Err(failed_write(terrace_storage::Error::TooLarge { size, limit }));
        }
        let mutation = Arc::new(mutation);
        let mut parts = self.store.layout().split(mutation.clone());
        let errand = |group| self.errand(group, how.consistency, Lack::Write(how.kind));
        if parts.len() <= 1 {
            let Some((group, part)) = parts.pop() else { return Ok(()) };
            return self.write_part(errand(group), part, how.schema, leases.remove(&group)).await;
        }
        parts.iter().try_for_each(|(group, _)| self.check_available(&errand(*group)))?;
        match how.kind {
            WriteKind::Batch => Box::pin(self.write_logged(&mutation, parts, how)).await,
            _ => Box::pin(self.write_parts(parts, how, leases)).await,
        }
    }

    /// Once any part has been tried, it is too late to say that the write had no effect.
    pub(super) async fn write_parts(
        &self,
        parts: Vec<(GroupId, Arc<Mutation>)>,
        how: Writing,
        leases: &mut Leases,
    ) -> Result<()> {
        let write = |(group, part)| {
            let (errand, lease) = (self.errand(group, how.consistency, Lack::Write(how.kind)), leases.remove(&group));
            async move {
                self.write_part(errand, part, how.schema, lease).await.map_err(|error| match error {
                    Error::Shortfall(_) | Error::Outdated | Error::Overloaded(_) => {
                        self.give_up(&GroupRequest { is_in_doubt: true, ..errand }, 0)
                    }
                    other => other,
                })
            }
        };
        let writes: Vec<_> = parts.into_iter().map(write).collect();
        join_all(writes).await.into_iter().collect()
    }

    pub(super) async fn write_part(
        &self,
        mut errand: GroupRequest,
        mut mutation: Arc<Mutation>,
        mut schema: u64,
        lease: Option<(NodeId, u64)>,
    ) -> Result<()> {
        loop {
            let op = Op::Write { mutation: mutation.clone(), schema };
            let outcome = match lease {
                None => self.run(&mut errand, &ReplicaRequest::Propose(op, None), None).await,
                Some((node, lease)) => {
                    Box::pin(self.propose_leased(&mut errand, node, ReplicaRequest::Propose(op, Some(lease)))).await
                }
            };
            match outcome {
                Ok((leader, ReplicaResponse::Number(index))) => {
                    if leader != self.id() {
                        self.replicas.load().get(&errand.group).inspect(|replica| replica.expect(&mutation, index));
                    }
                    let count = self.count(&errand)?;
                    let needs_all = count.required >= count.copies && count.copies > 1;
                    return if needs_all { Box::pin(self.await_replicas(errand, index)).await } else { Ok(()) };
                }
                Ok(_) => return Err(unexpected()),
                // An index is being built that the write knew nothing of.
                Err(Error::Outdated) if lease.is_none() && Instant::now() < errand.deadline => {
                    let engine = self.engine()?;
                    Box::pin(self.follow_latest_schema()).await.map_err(|_| self.give_up(&errand, 0))?;
                    schema = engine.add_index_entries(Arc::make_mut(&mut mutation))?;
                }
                Err(Error::Outdated) if lease.is_none() => return Err(self.give_up(&errand, 0)),
                Err(error) => return Err(error),
            }
        }
    }

    /// What follows from a read may be tried only once, and only on the leader that was read.
    async fn propose_leased(
        &self,
        errand: &mut GroupRequest,
        node: NodeId,
        ask: ReplicaRequest,
    ) -> Result<(NodeId, ReplicaResponse)> {
        match self.ask_until(errand.deadline, node, errand.group, &ask).await {
            Ok(answer) => return Ok((node, answer)),
            Err(ReplicaError::InDoubt) => return Err(self.give_up(&GroupRequest { is_in_doubt: true, ..*errand }, 0)),
            Err(ReplicaError::Failed(fault)) => return Err(fault.into()),
            Err(ReplicaError::Redirect(_)) => sleep(PAUSE).await,
            Err(ReplicaError::Outdated) => self.follow_latest_schema().await?,
        }
        Err(Error::Outdated)
    }

    /// A level that needs every replica promises that a read of any one will see the write.
    async fn await_replicas(&self, mut errand: GroupRequest, index: u64) -> Result<()> {
        errand.is_in_doubt = true;
        let answers = loop {
            let replicas =
                self.store.layout().group(errand.group).map(|group| group.settled_voters.clone()).unwrap_or_default();
            let ask = ReplicaRequest::WaitApplied(index);
            let answers =
                replicas.iter().map(|replica_id| self.ask_until(errand.deadline, replica_id.node, errand.group, &ask));
            let answers = join_all(answers.collect::<Vec<_>>()).await;
            match answers.iter().flatten().count() {
                done if done == replicas.len() => break answers,
                done if Instant::now() >= errand.deadline => return Err(self.give_up(&errand, done)),
                _ => sleep(10 * PAUSE).await,
            }
        };
        self.await_mirrors(errand.group, index, answers).await;
        Ok(())
    }

    /// Waits until the mirrors that the voters named in their answers to [`Ask::Applied`] have applied that entry, or no
    /// longer serve reads without it. Learners on HDD nodes serve none.
    pub(super) async fn await_mirrors(&self, group: GroupId, index: u64, answers: Vec<ReplicaResult>) {
        let named =
            |answer| if let Ok(ReplicaResponse::ReadLeaseHolders(replicas)) = answer { replicas } else { Vec::new() };
        let mut nodes: BTreeSet<_> = answers.into_iter().flat_map(named).map(|replica_id| replica_id.node).collect();
        nodes.retain(|node| self.store.layout().nodes.get(node).is_none_or(|node| node.tier == Tier::Ssd));
        let (end, ask) = (Instant::now() + READ_LEASE, ReplicaRequest::WaitApplied(index));
        let answers: Vec<_> = nodes.into_iter().map(|node| self.ask_until(end, node, group, &ask)).collect();
        if join_all(answers).await.iter().any(|answer| answer.is_err()) {
            sleep_until(end).await;
        }
    }
}
