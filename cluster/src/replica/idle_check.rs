//! A linearizable read on a replica that is asleep, which wakes nobody.
//!
//! Whatever has been committed is in the logs of a majority of the voters, and so is any change of those. So if a majority
//! have no entry beyond what this replica has applied, it has all that was committed before they were asked.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::entry::{EntryId, Membership};
use crate::ids::ReplicaId;
use crate::message::{LogEnd, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::net::{ConnectionKind, Peers};
use crate::raft_log::RaftLog;

/// A replica's last entry and its members, if it has applied its whole log.
pub struct IdleState {
    own: ReplicaId,
    pub last: EntryId,
    pub membership: Membership,
}

impl IdleState {
    pub fn of(log: &RaftLog) -> Option<Self> {
        let (last, membership) =
            log.with_hard_state(|it| Some((it.last.filter(|_| it.last == it.applied)?, it.membership.1.clone())))?;
        (log.first_unapplied() > last.index).then_some(Self { own: log.replica_id, last, membership })
    }

    /// Whether these ends of other members' logs show the replica to be current. One that is awake does not count, since it
    /// may have cut its log for a moment to install a snapshot.
    pub fn is_confirmed_by(&self, ends: &[LogEnd]) -> bool {
        let confirms = |end: &LogEnd| end.is_asleep && end.last.is_none_or(|last| last.index <= self.last.index);
        self.membership
            .has_majority(|id| id == self.own || ends.iter().any(|end| end.replica_id == id && confirms(end)))
    }
}

/// An index that covers all committed entries, if the group is idle.
pub async fn read_index(log: &RaftLog, peers: &Peers) -> Option<u64> {
    let (state, mut ends) = (IdleState::of(log)?, Vec::new());
    if !state.is_confirmed_by(&ends) {
        let request = &Request::Replica(log.group, ReplicaRequest::LogEnd);
        let voters = state.membership.members.iter().filter(|&&id| id != state.own && state.membership.has_voter(id));
        let mut responses: FuturesUnordered<_> =
            voters.map(|id| peers.call::<ReplicaResult>(id.node, ConnectionKind::Raft, request)).collect();
        while !state.is_confirmed_by(&ends) {
            if let Ok(Ok(ReplicaResponse::LogEnd(end))) = responses.next().await? {
                end.is_asleep.then(|| ends.push(end))?;
            }
        }
    }
    Some(state.last.index)
}
