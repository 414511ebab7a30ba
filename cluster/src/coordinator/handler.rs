//! What this node does with the requests of others.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use crate::ids::{GroupId, ReplicaId};
use crate::message::{RaftRequest, RemoteError, ReplicaError, ReplicaRequest, ReplicaResponse, ReplicaResult, Request};
use crate::net::{Handler, Hello, HelloReply};
use crate::replica::Replica;
use crate::{Cluster, encode};

/// Nodes hear of a new seat or schema at about the same time, so a request that comes too early waits this long.
const HEAD_START: Duration = Duration::from_millis(300);
const FOLLOW_PATIENCE: Duration = Duration::from_secs(2);

impl Handler for Cluster {
    fn check_hello(&self, hello: Hello) -> HelloReply {
        let layout = self.store.layout();
        match hello {
            _ if hello == Hello::default() => HelloReply::Accepted,
            Hello { cluster, from, .. } if cluster == layout.cluster && layout.has_removed(from) => HelloReply::Removed,
            Hello { cluster, to, .. } if cluster == layout.cluster && to == self.id() => HelloReply::Accepted,
            Hello { cluster, .. } => {
                if cluster != layout.cluster {
                    self.stop_if_founded_by_mistake(&layout);
                }
                HelloReply::WrongNode
            }
        }
    }

    /// What does not decode gets an empty answer, which does not either.
    async fn answer(self: Arc<Self>, request: Bytes) -> Vec<u8> {
        let decoded = postcard::from_bytes(&request);
        drop(request);
        match decoded {
            Ok(Request::Raft(group, replica_id, message)) => {
                encode(&Box::pin(self.receive(group, replica_id, message)).await)
            }
            Ok(Request::Replica(group, ask)) => encode(&Box::pin(self.answer_here(group, ask)).await),
            Ok(rare) => Box::pin(self.answer_rare(rare)).await,
            Err(_) => Vec::new(),
        }
    }
}

impl Cluster {
    async fn answer_rare(&self, request: Request) -> Vec<u8> {
        match request {
            Request::Ping(node, _) if self.store.layout().has_removed(node) => encode(&None::<()>),
            Request::Ping(node, report) => {
                self.hear(node, report);
                encode(&Some(self.report()))
            }
            Request::Join(application) => encode(&self.admit(application).await),
            Request::WaitForSchema(index) => {
                let _ =
                    timeout(FOLLOW_PATIENCE, self.followed.subscribe().wait_for(|&followed| followed >= index)).await;
                encode(&self.report())
            }
            Request::AutoSnapshot(cause, tables) => {
                encode(&self.safeguard_here(cause, tables).await.map_err(RemoteError::from))
            }
            Request::Trace(trace) => encode(&self.engine().map(|engine| engine.adopt_trace(&trace)).unwrap_or(())),
            Request::Hints(batches) => encode(&self.take_hints(batches).await),
            Request::Raft(..) | Request::Replica(..) => Vec::new(),
        }
    }

    async fn receive(
        &self,
        group: GroupId,
        replica_id: ReplicaId,
        message: RaftRequest,
    ) -> Option<crate::message::RaftResponse> {
        let replica = match self.replica(group).filter(|replica| replica.log.replica_id == replica_id) {
            Some(replica) => replica,
            None => timeout(HEAD_START, Box::pin(self.await_replica(group, replica_id))).await.ok()?,
        };
        replica.receive(message).await
    }

    async fn await_replica(&self, group: GroupId, replica_id: ReplicaId) -> Arc<Replica> {
        loop {
            let started = self.replicas_changed.notified();
            match self.replica(group).filter(|replica| replica.log.replica_id == replica_id) {
                Some(replica) => return replica,
                None => started.await,
            }
        }
    }

    pub(super) async fn answer_here(&self, group: GroupId, ask: ReplicaRequest) -> ReplicaResult {
        match ask {
            ReplicaRequest::ForceSoleVoter => {
                Box::pin(self.seize(group)).await.map(|()| ReplicaResponse::Done).map_err(|_| ReplicaError::InDoubt)
            }
            ask => self.replica(group).ok_or(ReplicaError::Redirect(None))?.answer(ask).await,
        }
    }
}
