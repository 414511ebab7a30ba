//! This node's member of one group.
//!
//! - Any replica can `query` its rows, after a `barrier` if they must be current, for which the members `attest`.
//!   It `receive`s Raft's messages, checks them for `divergence`, and keeps track of its `lag`.
//! - A leader can `propose`, gives out each `lease` on latches, and sends through its `outlet`.
//! - `warmth` is its part in read hints. One on an SSD node is a `mirror`.
//! - `control` is how upkeep steers it, and the `site` is what all replicas of a node share.

mod attest;
mod barrier;
mod control;
mod divergence;
mod lag;
mod lease;
mod mirror;
mod outlet;
mod propose;
mod query;
mod receive;
mod site;
mod warmth;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub use attest::Attestation;
use barrier::Rounds;
pub use control::Change;
use divergence::Divergence;
use lag::Lag;
use lease::Leases;
use openraft::ServerState;
use openraft::async_runtime::watch::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use openraft::type_config::alias;
pub use outlet::Outlet;
pub use site::Site;
use terrace_storage::Area;
use tokio::sync::{Mutex, Semaphore};

use crate::entry::Term;
use crate::hints::{Pad, Sieve};
use crate::ids::{NodeId, Seat};
use crate::journal::Book;
use crate::message::{Answer, Ask, Miss, Outcome};
use crate::raft::{self, Log, Machine, Network, Raft, Types};
use crate::{Error, Result};

pub struct Replica {
    pub book: Arc<Book>,
    pub outlet: Arc<Outlet>,
    raft: Raft,
    role: alias::WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    rounds: Rounds,
    leases: Leases,
    lag: Lag,
    /// Its reads, for hints.
    pad: parking_lot::Mutex<Pad>,
    sieve: Sieve,
    /// Room for proposals whose outcome is not known.
    room: Arc<Semaphore>,
    /// The area that a snapshot is arriving in.
    staging: Mutex<Option<Area>>,
    /// Set once its log is known not to fit its leader's. The node then stops.
    divergence: OnceLock<Divergence>,
    /// Whether a task of upkeep is busy with its members.
    pub is_tended: AtomicBool,
}

impl Replica {
    pub async fn start(book: Arc<Book>, site: Arc<Site>) -> Result<Arc<Self>> {
        let outlet = Arc::new(Outlet::new(book.clone(), site));
        let (network, log, machine) = (Network(outlet.clone()), Log(book.clone()), Machine::new(book.clone()));
        let raft = Raft::new(book.seat, raft::config(), network, log, machine).await;
        let raft = raft.map_err(|error| Error::Failed(format!("a replica cannot start: {error}")))?;
        Ok(Arc::new(Self {
            book,
            outlet,
            role: raft.server_metrics(),
            raft,
            rounds: Rounds::new(),
            leases: Leases::new(),
            lag: Lag::new(),
            pad: Default::default(),
            sieve: Sieve::default(),
            room: Arc::new(Semaphore::new(propose::ROOM)),
            staging: Mutex::default(),
            divergence: OnceLock::new(),
            is_tended: AtomicBool::default(),
        }))
    }

    /// Its term, if it takes itself for the leader. Another may have been elected meanwhile.
    #[inline]
    pub fn term(&self) -> Option<Term> {
        let role = self.role.borrow_watched();
        (role.state == ServerState::Leader).then(|| role.vote.leader_id.into())
    }

    /// The leader that it last heard of, if that node is up.
    pub fn leader(&self) -> Option<NodeId> {
        let role = self.role.borrow_watched();
        let is_live = |leader: &Seat| match *leader == self.book.seat {
            true => role.state == ServerState::Leader,
            false => self.outlet.site.peers.is_up(leader.node),
        };
        role.current_leader.filter(is_live).map(|leader| leader.node)
    }

    fn elsewhere(&self) -> Miss {
        Miss::Elsewhere(self.leader())
    }

    pub async fn answer(self: &Arc<Self>, ask: Ask) -> Outcome {
        match ask {
            Ask::Propose(op, lease) => Box::pin(self.propose(op, lease)).await.map(Answer::Number),
            Ask::Query(query, freshness) => self.query(query, freshness).await,
            Ask::ReadIndex if self.term().is_some() => self.barrier().await.map(Answer::Number),
            Ask::ReadIndex | Ask::Seize => Err(self.elsewhere()),
            Ask::Latch(partitions) => Box::pin(self.latch(&partitions)).await.map(Answer::Number),
            Ask::Confirm(lease) => self.confirm(lease).await.map(|()| Answer::Done),
            Ask::Release(lease) => self.leases.take(lease).map(|_| Answer::Done),
            Ask::Applied(index) => self.apply_durably(index).await.map(|()| Answer::Trusted(self.book.trusted())),
            Ask::Attest => self.attest().map(Answer::Attestation).ok_or(Miss::Elsewhere(None)),
            Ask::IsWarm => self.is_warm().then_some(Answer::Done).ok_or(Miss::Elsewhere(None)),
            Ask::Inspect => Ok(Answer::Log(self.book.standing().last, self.roster())),
        }
    }
}
