//! Wakes the sleeping groups that have work to do: those whose logs differ, and those that are to move or to be split.
//!
//! A member that was down has missed what its group did before it went to sleep. So nodes compare the ends of their sleeping
//! logs whenever one has come up, and now and then besides. That also shows a replica that has just started to be current.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::leadership::CROWD;
use super::reconfiguration::has_work;
use crate::ids::{GroupId, NodeId};
use crate::layout::Layout;
use crate::message::{LogEnd, Request};
use crate::net::{ConnectionKind, Peers};
use crate::node_store::NodeStore;
use crate::replica::{IdleState, Replica};
use crate::replica_set::ReplicaSet;

const TICK: Duration = Duration::from_millis(200);
/// All sleeping logs are compared this often, and all groups looked at, even if nothing seems to have changed.
const FULL_PERIOD: Duration = Duration::from_secs(30);
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// How many groups that are led here are reconfigured at a time: while few replicas are awake, and while many are.
const MAX_WORKING: (usize, usize) = (32, 4);

pub struct Sleepers {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
}

impl Sleepers {
    pub async fn run(self) {
        tokio::join!(self.keep_comparing(), self.keep_waking_for_work());
    }

    async fn keep_comparing(&self) {
        // The nodes with which all logs have been compared since they came up.
        let (mut compared, mut since) = (BTreeSet::new(), Instant::now());
        loop {
            if since.elapsed() >= FULL_PERIOD {
                (compared, since) = (BTreeSet::new(), Instant::now());
            }
            compared.retain(|&node| self.peers.is_up(node));
            let new = self
                .peers
                .all()
                .values()
                .filter(|it| it.is_up() && !compared.contains(&it.id()))
                .map(|it| it.id())
                .collect();
            compared.extend(self.compare(new).await);
            sleep(TICK).await;
        }
    }

    /// Compares all sleeping logs with these nodes, and with all members those that are not known to be current. Returns the
    /// nodes that have answered.
    async fn compare(&self, mut nodes: BTreeSet<NodeId>) -> BTreeSet<NodeId> {
        let (replicas, mut states, mut requests) =
            (self.replicas.all_owned(), BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for (&id, replica) in
            replicas.iter().filter(|(_, it)| !it.raft.is_awake() && (!nodes.is_empty() || it.lag.is_behind()))
        {
            let Some(state) = IdleState::of(&replica.log) else { continue };
            let is_unsure = replica.lag.is_behind() && state.membership.has_majority(|id| self.peers.is_up(id.node));
            let others = state.membership.members.iter().map(|id| id.node).filter(|&node| node != self.peers.own_id);
            for node in others.filter(|node| is_unsure || nodes.contains(node)) {
                requests.entry(node).or_default().push((id, Some(state.last)));
            }
            states.insert(id, (state, Vec::new()));
        }
        let call = |(node, logs): (NodeId, Vec<_>)| async move {
            let (groups, request): (Vec<GroupId>, _) =
                (logs.iter().map(|&(id, _)| id).collect(), Request::CompareLogs(logs));
            let call = self.peers.call::<Vec<Option<LogEnd>>>(node, ConnectionKind::Requests, &request);
            (node, groups, timeout(CALL_TIMEOUT, call).await.ok().and_then(Result::ok))
        };
        for (node, groups, ends) in join_all(requests.into_iter().map(call).collect::<Vec<_>>()).await {
            if ends.is_none() {
                nodes.remove(&node);
            }
            for (id, end) in groups.into_iter().zip(ends.into_iter().flatten()) {
                states.entry(id).and_modify(|(_, ends)| ends.extend(end));
            }
        }
        for (id, (state, ends)) in states {
            let replica = &replicas[&id];
            if ends.iter().any(|end| state.membership.members.contains(&end.replica_id) && end.last != Some(state.last))
            {
                self.replicas.wake_soon(replica);
            }
            if state.is_confirmed_by(&ends) {
                replica.lag.set_behind(false);
            }
        }
        nodes
    }

    async fn keep_waking_for_work(&self) {
        let (mut last_layout, mut looked_at, mut has_any, mut cursor) =
            (Weak::new(), Instant::now(), false, GroupId::META);
        loop {
            sleep(TICK).await;
            let layout = self.store.layout_owned();
            if has_any || !last_layout.ptr_eq(&Arc::downgrade(&layout)) || looked_at.elapsed() >= FULL_PERIOD {
                (last_layout, looked_at) = (Arc::downgrade(&layout), Instant::now());
                has_any = self.wake_for_work(&layout, &mut cursor);
            }
        }
    }

    /// Goes on after the `cursor`, so that groups which cannot finish keep no others waiting. Returns whether any has work.
    fn wake_for_work(&self, layout: &Layout, cursor: &mut GroupId) -> bool {
        let (replicas, mut unstarted) = (self.replicas.all(), layout.groups());
        let has_work = |replica: &&Arc<Replica>| {
            layout
                .group(replica.log.group)
                .is_some_and(|group| replica.log.first_unapplied() > 0 && has_work(replica, layout, group))
        };
        let in_turn = replicas.range(*cursor..).chain(replicas.range(..*cursor)).map(|(_, replica)| replica);
        let (awake, asleep): (Vec<_>, Vec<_>) = in_turn.filter(has_work).partition(|replica| replica.raft.is_awake());
        let is_crowded = replicas.values().filter(|replica| replica.raft.is_awake()).count() > 2 * CROWD;
        let working = awake.iter().filter(|replica| replica.raft.is_preferred()).count();
        let room = (if is_crowded { MAX_WORKING.1 } else { MAX_WORKING.0 }).saturating_sub(working);
        for replica in asleep.iter().filter(|replica| replica.raft.is_preferred()).take(room) {
            self.replicas.wake_soon(replica);
            *cursor = GroupId::from_number(replica.log.group.number() + 1);
        }
        !awake.is_empty()
            || !asleep.is_empty()
            || unstarted.any(|(id, group)| group.replica_on(self.peers.own_id).is_some() && !replicas.contains_key(&id))
    }
}
