//! What this node does with the requests of others.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use crate::ids::{GroupId, Seat};
use crate::link::{Greeting, Host, Welcome};
use crate::message::{Answer, Ask, Fault, Miss, Notice, Outcome, Request};
use crate::replica::Replica;
use crate::{Cluster, encode};

/// Nodes hear of a new seat or schema at about the same time, so a request that comes too early waits this long.
const HEAD_START: Duration = Duration::from_millis(300);
const FOLLOW_PATIENCE: Duration = Duration::from_secs(2);

impl Host for Cluster {
    fn welcome(&self, greeting: Greeting) -> Welcome {
        let layout = self.depot.layout();
        match greeting {
            _ if greeting == Greeting::default() => Welcome::Enter,
            Greeting { cluster, from, .. } if cluster == layout.cluster && layout.has_removed(from) => Welcome::Removed,
            Greeting { cluster, to, .. } if cluster == layout.cluster && to == self.id() => Welcome::Enter,
            Greeting { cluster, .. } => {
                if cluster != layout.cluster {
                    self.stop_if_founded_by_mistake(&layout);
                }
                Welcome::Mistaken
            }
        }
    }

    /// What does not decode gets an empty answer, which does not either.
    async fn answer(self: Arc<Self>, request: Bytes) -> Vec<u8> {
        let decoded = postcard::from_bytes(&request);
        drop(request);
        match decoded {
            Ok(Request::Raft(group, seat, notice)) => encode(&Box::pin(self.receive(group, seat, notice)).await),
            Ok(Request::Ask(group, ask)) => encode(&Box::pin(self.answer_here(group, ask)).await),
            Ok(rare) => Box::pin(self.answer_rare(rare)).await,
            Err(_) => Vec::new(),
        }
    }
}

impl Cluster {
    async fn answer_rare(&self, request: Request) -> Vec<u8> {
        match request {
            Request::Ping(node, _) if self.depot.layout().has_removed(node) => encode(&None::<()>),
            Request::Ping(node, report) => {
                self.hear(node, report);
                encode(&Some(self.report()))
            }
            Request::Join(application) => encode(&self.admit(application).await),
            Request::Follow(index) => {
                let _ =
                    timeout(FOLLOW_PATIENCE, self.followed.subscribe().wait_for(|&followed| followed >= index)).await;
                encode(&self.report())
            }
            Request::Safeguard(cause, tables) => encode(&self.safeguard_here(cause, tables).await.map_err(Fault::from)),
            Request::Trace(trace) => encode(&self.engine().map(|engine| engine.adopt_trace(&trace)).unwrap_or(())),
            Request::Hints(batches) => encode(&self.take_hints(batches).await),
            Request::Raft(..) | Request::Ask(..) => Vec::new(),
        }
    }

    async fn receive(&self, group: GroupId, seat: Seat, notice: Notice) -> Option<crate::message::Acknowledgement> {
        let replica = match self.replica(group).filter(|replica| replica.book.seat == seat) {
            Some(replica) => replica,
            None => timeout(HEAD_START, Box::pin(self.await_replica(group, seat))).await.ok()?,
        };
        replica.receive(notice).await
    }

    async fn await_replica(&self, group: GroupId, seat: Seat) -> Arc<Replica> {
        loop {
            let started = self.replicas_changed.notified();
            match self.replica(group).filter(|replica| replica.book.seat == seat) {
                Some(replica) => return replica,
                None => started.await,
            }
        }
    }

    pub(super) async fn answer_here(&self, group: GroupId, ask: Ask) -> Outcome {
        match ask {
            Ask::Seize => Box::pin(self.seize(group)).await.map(|()| Answer::Done).map_err(|_| Miss::InDoubt),
            ask => self.replica(group).ok_or(Miss::Elsewhere(None))?.answer(ask).await,
        }
    }
}
