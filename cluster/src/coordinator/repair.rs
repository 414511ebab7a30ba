//! Compares the replicas of a slice, and has those rebuilt that are damaged or that differ from a majority.
//!
//! An entry in the slice's log makes each replica sum up its rows as they are at that entry, so writes go on meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use terrace_storage::store::Result;
use terrace_storage::{Seconds, TableId, Token};
use tokio::time::{Instant, sleep};

use super::router::{Router, unexpected_response};
use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::message::{ReplicaError, ReplicaRequest, ReplicaResponse};
use crate::metrics::METRICS;

/// Rows that expire within this time are left out. It covers the difference between clocks, and a replica's lag.
const EXPIRY_MARGIN: Seconds = 600;
const POLL: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(500));
/// A replica that has not answered for this long is left out.
const SILENCE: Duration = Duration::from_secs(10);
/// A rebuild that has not ended by then goes on, but is reported as a problem.
const REBUILD_TIMEOUT: Duration = Duration::from_secs(3600);
const SLICES_AT_ONCE: usize = 2;
/// The schedule of background comparisons is looked at this often.
const SCHEDULE_PERIOD: Duration = Duration::from_secs(60);

/// What a repair has found and done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The number of slices that were compared.
    pub slices: usize,
    /// Each replica that was rebuilt, and why.
    pub rebuilt: Vec<String>,
    /// What could not be compared or mended.
    pub problems: Vec<String>,
}

/// What one replica says of its rows.
#[derive(Clone, PartialEq, Eq)]
enum Finding {
    Digests(BTreeMap<TableId, u128>),
    Unreadable,
    Silent,
}

/// The replicas of a slice, by what a comparison has shown of them.
#[derive(Default, PartialEq, Eq)]
struct Verdict {
    /// The largest set that agree.
    agreeing: Vec<NodeId>,
    differing: Vec<NodeId>,
    unreadable: Vec<NodeId>,
    silent: Vec<NodeId>,
}

pub struct Repairer {
    pub router: Arc<Router>,
}

impl Repairer {
    /// Repairs the slices of one keyspace, or of all.
    pub async fn repair(&self, keyspace: Option<&str>) -> RepairReport {
        let (layout, mut report) = (self.router.store.layout_owned(), RepairReport::default());
        let is_wanted = |id: &GroupId| keyspace.is_none_or(|name| layout.keyspace_named(name) == Some(id.keyspace));
        let groups = layout.groups().skip(1).map(|(id, _)| id).filter(is_wanted);
        let repairs: Vec<_> = groups.map(|id| self.repair_slice(id)).collect();
        let mut reports = stream::iter(repairs).buffered(SLICES_AT_ONCE);
        while let Some(RepairReport { slices, rebuilt, problems }) = reports.next().await {
            report.slices += slices;
            report.rebuilt.extend(rebuilt);
            report.problems.extend(problems);
        }
        report
    }

    /// Repairs each slice that this node is in charge of once in a period, at a time that follows from the slice's id.
    pub async fn run_schedule(self: Arc<Self>, period: Duration) {
        let (now, seconds) = (|| self.router.store.now() / 1_000_000, (period.as_secs() as i64).max(1));
        let mut from = now();
        loop {
            sleep(SCHEDULE_PERIOD.min(period)).await;
            let (until, replicas) = (now(), self.router.replicas.all_owned());
            let wait = |id: &GroupId| Token::of(&id.number().to_le_bytes()).0.wrapping_sub(from).rem_euclid(seconds);
            let due = replicas.iter().skip(1).filter(|(id, replica)| wait(id) < until - from && replica.is_in_charge());
            let due: Vec<_> =
                due.filter(|(_, replica)| replica.raft.membership().members.len() > 1).map(|it| *it.0).collect();
            drop(replicas);
            for id in due {
                self.repair_slice(id).await.problems.iter().for_each(|problem| tracing::warn!("{problem}"));
            }
            from = until;
        }
    }

    async fn repair_slice(&self, group: GroupId) -> RepairReport {
        let (layout, mut report) = (self.router.store.layout_owned(), RepairReport::default());
        let name = layout.name_of(group);
        let replica = |node: &NodeId| match layout.nodes.get(node) {
            Some(node) => format!("the replica of {name} on {}", node.cql_address),
            None => format!("a replica of {name}"),
        };
        let Verdict { agreeing, mut differing, unreadable, silent } = match self.compare_twice(group).await {
            Ok(verdict) => verdict,
            Err(_) if self.router.store.layout().group(group).is_none() => return report,
            Err(error) => {
                return RepairReport { problems: vec![format!("{name} was not compared: {error}")], ..report };
            }
        };
        report.slices = 1;
        report.problems.extend(silent.iter().map(|node| format!("{} took no part", replica(node))));
        METRICS.mismatches.increment((!differing.is_empty()).into());
        if !differing.is_empty() && agreeing.len() <= differing.len() + unreadable.len() + silent.len() {
            report.problems.push(format!("the replicas of {name} differ, and no majority agrees"));
            differing.clear();
        }
        let faults = differing.iter().map(|node| (node, "differed from the others"));
        for (node, fault) in faults.chain(unreadable.iter().map(|node| (node, "was damaged"))) {
            tracing::warn!("{} {fault}", replica(node));
            match !agreeing.is_empty() && self.rebuild(group, *node, &agreeing).await {
                true => report.rebuilt.push(format!("{} {fault}", replica(node))),
                false => report.problems.push(format!("{} {fault}, and has not been rebuilt", replica(node))),
            }
        }
        report
    }

    /// A change to the schema reaches each replica at another point of the slice's log, and may show as a difference. So
    /// only one that is seen twice counts.
    async fn compare_twice(&self, group: GroupId) -> Result<Verdict> {
        let first = self.compare(group).await?;
        if first.differing.is_empty() && first.silent.is_empty() {
            return Ok(first);
        }
        let mut second = self.compare(group).await?;
        second.silent.extend(second.differing.extract_if(.., |node| !first.differing.contains(node)));
        Ok(second)
    }

    async fn compare(&self, group: GroupId) -> Result<Verdict> {
        let router = &*self.router;
        let op = Op::Digest { live_at: router.store.now() / 1_000_000 + EXPIRY_MARGIN };
        let (mut request, message) = (router.quorum_write(group), ReplicaRequest::Propose(op, None));
        let (_, ReplicaResponse::Number(index)) = router.route(&mut request, &message, None).await? else {
            return Err(unexpected_response());
        };
        let voters = router.store.layout().group(group).map(|it| it.settled_voters.clone()).unwrap_or_default();
        let findings = join_all(voters.iter().map(|id| self.finding(group, id.node, index)).collect::<Vec<_>>()).await;
        let support = |finding: &&Finding| findings.iter().filter(|other| other == finding).count();
        let commonest = findings.iter().filter(|it| matches!(it, Finding::Digests(_))).max_by_key(support);
        let mut verdict = Verdict::default();
        for (id, finding) in voters.iter().zip(&findings) {
            let nodes = match finding {
                Finding::Digests(_) if Some(finding) == commonest => &mut verdict.agreeing,
                Finding::Digests(_) => &mut verdict.differing,
                Finding::Unreadable => &mut verdict.unreadable,
                Finding::Silent => &mut verdict.silent,
            };
            nodes.push(id.node);
        }
        METRICS.comparisons.increment(1);
        Ok(verdict)
    }

    async fn finding(&self, group: GroupId, node: NodeId, index: u64) -> Finding {
        let (mut pause, mut give_up_at) = (POLL.0, Instant::now() + SILENCE);
        while Instant::now() < give_up_at && self.router.peers.is_fit(node, GroupId::META) {
            match self.router.send_until(give_up_at, node, group, &ReplicaRequest::Digests(index)).await {
                Ok(ReplicaResponse::Digests(Some(mut digests))) => {
                    digests.retain(|&table, _| !self.router.store.layout().has_dropped(table));
                    return Finding::Digests(digests);
                }
                Ok(_) => give_up_at = Instant::now() + SILENCE,
                Err(ReplicaError::Failed(_)) => return Finding::Unreadable,
                Err(ReplicaError::Outdated) => break,
                Err(_) => {}
            }
            sleep(pause).await;
            pause = POLL.1.min(2 * pause);
        }
        Finding::Silent
    }

    /// Returns whether the replica is sound afterwards.
    async fn rebuild(&self, group: GroupId, node: NodeId, sources: &[NodeId]) -> bool {
        let (router, deadline) = (&*self.router, Instant::now() + REBUILD_TIMEOUT);
        let has_replica = || router.store.layout().group(group).is_some_and(|it| it.replica_on(node).is_some());
        if router.send_until(deadline, node, group, &ReplicaRequest::Rebuild(sources.to_vec())).await.is_ok() {
            while Instant::now() < deadline && router.peers.is_up(node) && has_replica() {
                if router.send_until(deadline, node, group, &ReplicaRequest::IsSound).await.is_ok() {
                    return true;
                }
                sleep(POLL.1 / 5).await;
            }
        }
        false
    }
}
