//! The whole cluster at a glance, and what is wrong with it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use terrace_storage::PartitionMeasure;
use tokio::time::timeout;

use super::history::{Activity, History, Timings};
use super::partitions::Partitions;
use super::questions::{Answers, Question};
use super::status::{Status, Table};
use crate::native::SlowQuery;
use crate::node::Node;

/// The overview does without the partitions of a node that takes longer to find them.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(1);
const SLOW_QUERIES: usize = 10;
/// A disk is slow if its mean, in seconds, is above the first of these. So is one that is above the second, and takes
/// [`SLOWER`] times as long as those of most other nodes.
const SLOW_DISK: (f64, f64) = (0.2, 0.015);
const SLOWER: f64 = 4.0;
/// Requests are failing if more than this share of the last minute's have.
const FAILING: f64 = 0.001;

/// One node's part.
#[derive(Default, Deserialize, Serialize)]
pub struct NodeOverview {
    problems: Vec<String>,
    pub last_minute: Activity,
    pub connections: usize,
    pub history: History,
    tables: Vec<Table>,
    partitions: Partitions,
    slow_queries: Vec<SlowQuery>,
}

pub struct Overview {
    /// The status of the node that has asked.
    pub status: Status,
    pub problems: Vec<String>,
    pub nodes: Vec<(SocketAddr, NodeOverview)>,
    /// The sums over all nodes, the largest first.
    pub tables: Vec<Table>,
    pub partitions: Partitions,
    /// The latest first.
    pub slow_queries: Vec<SlowQuery>,
}

impl NodeOverview {
    pub async fn of(node: &Node, is_whole: bool) -> Self {
        let status = Status::new(node);
        let last_minute = node.monitor.history(node, History::last_minute);
        let brief =
            Self { problems: status.own_problems(), last_minute, connections: status.connections, ..Self::default() };
        if !is_whole {
            return brief;
        }
        let partitions =
            timeout(SEARCH_TIMEOUT, Partitions::find(node, node.all_tables(), PartitionMeasure::Size)).await;
        Self {
            history: node.monitor.history(node, History::clone),
            tables: status.tables,
            partitions: partitions.ok().and_then(Result::ok).unwrap_or_default(),
            slow_queries: node.service.slow_log.latest().into_iter().rev().take(SLOW_QUERIES).collect(),
            ..brief
        }
    }
}

impl Overview {
    /// Asks every node. Unless `is_whole`, only the status and the problems are filled in.
    pub async fn gather(node: &Arc<Node>, is_whole: bool) -> Self {
        let mut answers: Answers<NodeOverview> = Question::Overview { is_whole }.ask_all(node).await;
        let status = Status::new(node);
        let problems = problems(&status, &answers);
        let (mut tables, mut partitions, mut slow_queries) =
            (BTreeMap::<_, Table>::new(), Partitions::default(), Vec::new());
        for (_, node) in &mut answers.nodes {
            node.tables.drain(..).for_each(|table| tables.entry(table.name.clone()).or_default().add(table));
            partitions = partitions.plus(std::mem::take(&mut node.partitions));
            slow_queries.append(&mut node.slow_queries);
        }
        let mut tables: Vec<_> = tables.into_values().collect();
        tables.sort_by_key(|table| std::cmp::Reverse(table.sstable_bytes + table.memtable_bytes));
        slow_queries.sort_by_key(|query| std::cmp::Reverse(query.at));
        slow_queries.truncate(SLOW_QUERIES);
        Self { status, problems, nodes: answers.nodes, tables, partitions, slow_queries }
    }
}

fn problems(status: &Status, Answers { nodes, missing }: &Answers<NodeOverview>) -> Vec<String> {
    let mut problems = status.own_problems();
    problems.extend(status.cluster_problems());
    problems.extend(missing.iter().map(|(address, _)| format!("NO ANSWER comes from {address}")));
    for (address, node) in nodes {
        let others = node.problems.iter().filter(|problem| !problems.contains(problem));
        problems.extend(others.map(|problem| format!("On {address}: {problem}")).collect::<Vec<_>>());
    }
    let minutes: Vec<_> = nodes.iter().map(|(address, node)| (*address, node.last_minute)).collect();
    problems.extend(slow_disks(&minutes, "a read of the data", |minute| minute.disk_reads));
    problems.extend(slow_disks(&minutes, "a sync of the commit log", |minute| minute.log_syncs));
    let sum = |count: fn(&Activity) -> u64| minutes.iter().map(|(_, minute)| count(minute)).sum::<u64>();
    let (failed, all) = (sum(|minute| minute.requests.failed), sum(|minute| minute.requests.count()));
    if failed as f64 > FAILING * all as f64 {
        problems.push(format!("REQUESTS ARE FAILING: {failed} of {all} in the last minute"));
    }
    problems
}

fn slow_disks(minutes: &[(SocketAddr, Activity)], what: &str, timings: fn(&Activity) -> Timings) -> Vec<String> {
    let mut means: Vec<_> = minutes.iter().filter_map(|(node, it)| Some((timings(it).mean()?, node))).collect();
    means.sort_by(|a, b| a.0.total_cmp(&b.0));
    let usual = means.get(means.len().saturating_sub(1) / 2).map_or(0.0, |median| median.0);
    let slow = means.into_iter().filter(|&(mean, _)| mean > SLOW_DISK.0 || mean > SLOW_DISK.1.max(SLOWER * usual));
    slow.map(|(mean, node)| format!("A DISK IS SLOW on {node}: {what} took {:.0} ms in the last minute", mean * 1e3))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_slow_by_itself_or_beside_the_others() {
        for (millis, slow) in [
            (&[10, 12, 11][..], &[0_u16; 0][..]),
            (&[1, 60, 2], &[60]),
            (&[1, 1, 9], &[]),
            (&[40, 50, 45], &[]),
            (&[2, 30], &[30]),
            (&[150], &[]),
            (&[300, 400, 500], &[300, 400, 500]),
        ] {
            let minute = |&millis: &u16| {
                let log_syncs = Timings { count: 10, micros: u64::from(millis) * 10_000 };
                (SocketAddr::from(([127, 0, 0, 1], millis)), Activity { log_syncs, ..Activity::default() })
            };
            let found = slow_disks(&millis.iter().map(minute).collect::<Vec<_>>(), "a sync", |it| it.log_syncs);
            let line = |it| format!("A DISK IS SLOW on 127.0.0.1:{it}: a sync took {it} ms in the last minute");
            assert_eq!(found, slow.iter().map(line).collect::<Vec<String>>(), "{millis:?}");
        }
    }
}
