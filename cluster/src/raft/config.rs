//! The types and the timers that openraft is configured with.

use std::sync::Arc;

use openraft::impls::leader_id_adv::LeaderId;
use openraft::impls::{BoxedErrorSource, InlineBatch};
use openraft::raft::responder::Responder;
use openraft::{
    ChangeMembers, Config, EmptyNode, EntryPayload, RaftTypeConfig, SnapshotPolicy, TokioRuntime, Vote as RaftVote,
};
use tokio::sync::oneshot;

use crate::entry::{ApplyResult, Proposal};
use crate::ids::ReplicaId;

pub type Leader = LeaderId<u64, ReplicaId>;
pub type LogId = openraft::LogId<Leader>;
pub type RaftMembership = openraft::Membership<ReplicaId, EmptyNode>;
pub type StoredMembership = openraft::StoredMembership<Leader, RaftMembership>;
pub type SnapshotMeta = openraft::SnapshotMeta<Leader, RaftMembership>;
pub type Snapshot = openraft::Snapshot<Leader, RaftMembership, crate::message::SnapshotContent>;
pub type RaftEntry = openraft::Entry<Leader, EntryPayload<Proposal, RaftMembership>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl RaftTypeConfig for Types {
    type D = Proposal;
    type R = ApplyResult;
    type NodeId = ReplicaId;
    type Node = EmptyNode;
    type Term = u64;
    type LeaderId = Leader;
    type Vote = RaftVote<Leader>;
    type Membership = RaftMembership;
    type MembershipEdit = ChangeMembers<ReplicaId, EmptyNode>;
    type Payload = EntryPayload<Proposal, RaftMembership>;
    type Entry = RaftEntry;
    type AsyncRuntime = TokioRuntime;
    type Responder<T: Send + 'static> = ProposalResponder<T>;
    type Batch<T: Send + 'static> = InlineBatch<T>;
    type ErrorSource = BoxedErrorSource;
}

/// Passes on the outcome of a proposal, and keeps a guard until then, whatever becomes of the proposer.
pub struct ProposalResponder<T> {
    sender: oneshot::Sender<T>,
    _guard: Box<dyn Send>,
}

impl<T> ProposalResponder<T> {
    pub fn holding(guard: impl Send + 'static) -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self { sender, _guard: Box::new(guard) }, receiver)
    }
}

impl<T: Send + 'static> Responder<Types, T> for ProposalResponder<T> {
    fn on_complete(self, outcome: T) {
        // The proposer may have given up.
        let _ = self.sender.send(outcome);
    }
}

/// The settings of every group. A follower refuses other candidates for 1.5 s after it last heard from its leader, and
/// campaigns after 2.5 to 3 s.
pub fn config() -> Arc<Config> {
    let config = Config {
        heartbeat_interval: 400,
        heartbeat_min_interval: Some(300),
        election_timeout_min: 1000,
        election_timeout_max: 1500,
        backoff: Some("10ms 20ms ...250ms".into()),
        // This limits each message of a snapshot, and not the whole transfer.
        install_snapshot_timeout: 60_000,
        enable_pre_vote: Some(true),
        // `maintenance::retention` purges, when the commit log as a whole calls for it.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        enable_leader_restore: Some(false),
        ..Config::default()
    };
    Arc::new(config.validate().expect("the timers are constants that fit together"))
}
