//! The journal, the depot and the links as openraft wants them: a `log`, a state `machine` and a `network`.
//!
//! `convert` goes between its types and ours.

mod convert;
mod log_storage;
mod network;
mod state_machine;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use log_storage::LogStorage;
pub use network::NetworkFactory;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::impls::{BoxedErrorSource, InlineBatch};
use openraft::raft::responder::Responder;
use openraft::{Config, EmptyNode, EntryPayload, RaftTypeConfig, SnapshotPolicy, TokioRuntime, Vote as RaftVote};
pub use state_machine::StateMachine;
use tokio::sync::oneshot;

use crate::entry::{ApplyResult, Op};
use crate::ids::ReplicaId;

pub type Raft = openraft::Raft<Types, StateMachine>;
type Leader = LeaderId<u64, ReplicaId>;
type LogId = openraft::LogId<Leader>;
type RaftMembership = openraft::Membership<ReplicaId, EmptyNode>;
type StoredMembership = openraft::StoredMembership<Leader, ReplicaId, EmptyNode>;
type SnapshotMeta = openraft::SnapshotMeta<Leader, ReplicaId, EmptyNode>;
pub type Snapshot = openraft::Snapshot<Leader, ReplicaId, EmptyNode, crate::message::SnapshotContent>;
pub type RaftEntry = openraft::Entry<Leader, EntryPayload<Op, ReplicaId, EmptyNode>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl RaftTypeConfig for Types {
    type D = Op;
    type R = ApplyResult;
    type NodeId = ReplicaId;
    type Node = EmptyNode;
    type Term = u64;
    type LeaderId = Leader;
    type Vote = RaftVote<Leader>;
    type Payload = EntryPayload<Op, ReplicaId, EmptyNode>;
    type Entry = RaftEntry;
    type AsyncRuntime = TokioRuntime;
    type Responder<T: Send + 'static> = ProposalResponder<T>;
    type Batch<T: Send + 'static> = InlineBatch<T>;
    type ErrorSource = BoxedErrorSource;
}

/// Hears the outcome of a proposal, and holds on to something until then, whatever becomes of the proposer.
pub struct ProposalResponder<T> {
    sender: oneshot::Sender<T>,
    _held: Box<dyn Send>,
}

impl<T> ProposalResponder<T> {
    pub fn holding(held: impl Send + 'static) -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self { sender, _held: Box::new(held) }, receiver)
    }
}

impl<T: Send + 'static> Responder<Types, T> for ProposalResponder<T> {
    fn on_complete(self, outcome: T) {
        // The proposer may have given up.
        let _ = self.sender.send(outcome);
    }
}

/// The settings of every group. A follower keeps faith with a silent leader for 1.5 s, and stands after 2.5 to 3 s.
pub fn config() -> Arc<Config> {
    let config = Config {
        heartbeat_interval: 400,
        heartbeat_min_interval: Some(300),
        election_timeout_min: 1000,
        election_timeout_max: 1500,
        backoff: "10ms 20ms ...250ms".into(),
        // It limits each message of a snapshot, and not the whole transfer.
        install_snapshot_timeout: 60_000,
        enable_pre_vote: Some(true),
        // `upkeep::retention` purges, when the commit log as a whole calls for it.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        enable_leader_restore: Some(false),
        ..Config::default()
    };
    Arc::new(config.validate().expect("the timers are constants that fit together"))
}
