//! Sends one replica's Raft messages, and remembers what it has told the other members and what they have acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use crate::entry::{EntryId, Term};
use crate::ids::{GroupId, ReplicaId};
use crate::message::{RaftRequest, RaftResponse, Request};
use crate::net::{ConnectionKind, Peers};

pub struct Transport {
    group: GroupId,
    pub peers: Arc<Peers>,
    announced_commit: AtomicU64,
    /// The latest term in which this replica has led, and the last entry that each member has acknowledged in it.
    acknowledged: Mutex<(Term, BTreeMap<ReplicaId, Option<EntryId>>)>,
}

impl Transport {
    pub fn new(group: GroupId, peers: Arc<Peers>) -> Self {
        Self { group, peers, announced_commit: 0.into(), acknowledged: Mutex::default() }
    }

    /// The highest commit index that has been sent to another member.
    pub fn announced_commit(&self) -> u64 {
        self.announced_commit.load(SeqCst)
    }

    pub(super) fn acknowledged(&self, term: Term, by: ReplicaId) -> Option<EntryId> {
        let (latest, members) = &*self.acknowledged.lock();
        *members.get(&by).filter(|_| *latest == term)?
    }

    pub(super) fn set_acknowledged(&self, term: Term, by: ReplicaId, last: Option<EntryId>) {
        let (latest, members) = &mut *self.acknowledged.lock();
        if term > *latest {
            (*latest, *members) = (term, BTreeMap::new());
        }
        members.extend((term == *latest).then_some((by, last)));
    }

    /// Returns the member's response, if one comes within `limit`.
    pub(super) async fn send(
        &self,
        to: ReplicaId,
        kind: ConnectionKind,
        message: RaftRequest,
        limit: Duration,
    ) -> Option<RaftResponse> {
        if let RaftRequest::Append { committed: Some(committed), .. } = &message {
            self.announced_commit.fetch_max(committed.index, SeqCst);
        }
        let request = Request::Raft(self.group, to, message);
        timeout(limit, self.peers.call(to.node, kind, &request)).await.ok()?.ok()?
    }
}
