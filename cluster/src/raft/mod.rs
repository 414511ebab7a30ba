//! The journal, the depot and the links as openraft wants them: a `log`, a state `machine` and a `network`.
//!
//! `convert` goes between its types and ours.

mod convert;
mod log;
mod machine;
mod network;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use log::Log;
pub use machine::Machine;
pub use network::Network;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::impls::{BoxedErrorSource, InlineBatch};
use openraft::raft::responder::Responder;
use openraft::{Config, EmptyNode, EntryPayload, RaftTypeConfig, SnapshotPolicy, TokioRuntime, Vote};
use tokio::sync::oneshot;

use crate::entry::{Op, Verdict};
use crate::ids::Seat;

pub type Raft = openraft::Raft<Types, Machine>;
type Leader = LeaderId<u64, Seat>;
type LogId = openraft::LogId<Leader>;
type Membership = openraft::Membership<Seat, EmptyNode>;
type StoredMembership = openraft::StoredMembership<Leader, Seat, EmptyNode>;
type SnapshotMeta = openraft::SnapshotMeta<Leader, Seat, EmptyNode>;
pub type Snapshot = openraft::Snapshot<Leader, Seat, EmptyNode, crate::message::Image>;
pub type RaftEntry = openraft::Entry<Leader, EntryPayload<Op, Seat, EmptyNode>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl RaftTypeConfig for Types {
    type D = Op;
    type R = Verdict;
    type NodeId = Seat;
    type Node = EmptyNode;
    type Term = u64;
    type LeaderId = Leader;
    type Vote = Vote<Leader>;
    type Payload = EntryPayload<Op, Seat, EmptyNode>;
    type Entry = RaftEntry;
    type AsyncRuntime = TokioRuntime;
    type Responder<T: Send + 'static> = Reply<T>;
    type Batch<T: Send + 'static> = InlineBatch<T>;
    type ErrorSource = BoxedErrorSource;
}

/// Hears the outcome of a proposal, and holds on to something until then, whatever becomes of the proposer.
pub struct Reply<T> {
    sender: oneshot::Sender<T>,
    _held: Box<dyn Send>,
}

impl<T> Reply<T> {
    pub fn holding(held: impl Send + 'static) -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self { sender, _held: Box::new(held) }, receiver)
    }
}

impl<T: Send + 'static> Responder<Types, T> for Reply<T> {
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
