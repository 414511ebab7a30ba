//! Decides which callers may connect, and hands each request of another node to the component that serves it.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use terrace_storage::diagnostics::Profile;

use crate::archive::BackupSource;
use crate::bulk_load::LoadReceiver;
use crate::coordinator::{AdminChannel, CatchUp, Estimator};
use crate::encode;
use crate::engine_handle::EngineHandle;
use crate::hint_exchange::HintReceiver;
use crate::ids::NodeId;
use crate::lifecycle::Lifecycle;
use crate::maintenance::{Discovery, FailureDetector, SchemaFollower};
use crate::message::{RemoteError, ReplicaError, ReplicaRequest, ReplicaResult, Request};
use crate::net::{Backlog, Handler, Hello, HelloReply, Peers};
use crate::node_store::NodeStore;
use crate::replica_set::ReplicaSet;
use crate::status::StatusReporter;
use crate::topology::{Admission, check_not_created_by_mistake};
use crate::transfer::Exports;

pub struct RequestHandler {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
    pub status: Arc<StatusReporter>,
    pub failure_detector: Arc<FailureDetector>,
    pub schema_follower: Arc<SchemaFollower>,
    pub catch_up: Arc<CatchUp>,
    pub hint_receiver: Arc<HintReceiver>,
    pub discovery: Arc<Discovery>,
    pub exports: Arc<Exports>,
    pub estimator: Arc<Estimator>,
    pub backup_source: Arc<BackupSource>,
    pub load_receiver: Arc<LoadReceiver>,
    pub admin: Arc<AdminChannel>,
    pub admission: Admission,
}

impl Handler for RequestHandler {
    fn check_hello(&self, hello: Hello) -> HelloReply {
        let layout = self.store.layout();
        match hello {
            _ if hello == Hello::default() => HelloReply::Accepted,
            Hello { cluster, from, .. } if cluster == layout.cluster && layout.has_removed(from) => HelloReply::Removed,
            Hello { cluster, to, .. }
                if cluster == layout.cluster && [self.peers.own_id, NodeId::ANY].contains(&to) =>
            {
                HelloReply::Accepted
            }
            Hello { cluster, .. } => {
                if cluster != layout.cluster
                    && let Err(error) = check_not_created_by_mistake(&layout)
                {
                    self.lifecycle.end_with(error);
                }
                HelloReply::WrongNode
            }
        }
    }

    fn address_of(&self, node: NodeId) -> Option<SocketAddr> {
        self.peers.get(node).filter(|peer| peer.is_up() && peer.relay().is_none()).map(|peer| peer.address())
    }

    /// A request that does not decode gets an empty response, which does not decode either.
    async fn handle(self: Arc<Self>, request: Bytes, backlog: Backlog) -> Vec<u8> {
        let decoded = postcard::from_bytes(&request);
        drop(request);
        match decoded {
            Ok(Request::Raft(group, id, message)) => encode(&Box::pin(self.replicas.receive(group, id, message)).await),
            Ok(Request::Replica(group, request @ ReplicaRequest::Query(..))) => {
                let profile = Profile::default();
                let result = profile.scope(Box::pin(self.replicas.handle(group, request)).as_mut()).await;
                let response = encode(&(result, profile.breakdown()));
                // Rows that wait for a slow link are in no budget, so the coordinator is told to read them again later.
                match backlog.is_too_long_for(response.len()) {
                    true => encode(&(ReplicaResult::Err(ReplicaError::Redirect(None)), profile.breakdown())),
                    false => response,
                }
            }
            Ok(Request::Replica(group, request)) => encode(&Box::pin(self.replicas.handle(group, request)).await),
            Ok(rare) => Box::pin(self.handle_rare(rare)).await,
            Err(_) => Vec::new(),
        }
    }
}

impl RequestHandler {
    async fn handle_rare(&self, request: Request) -> Vec<u8> {
        match request {
            Request::Ping(node, _) if self.store.layout().has_removed(node) => encode(&None::<()>),
            Request::Ping(node, report) => {
                self.failure_detector.on_ping(node, report);
                encode(&Some(self.status.node_report()))
            }
            Request::Join(request) => encode(&self.admission.admit(request).await),
            Request::WaitForSchema(index) => {
                self.schema_follower.wait_for(index).await;
                encode(&self.status.node_report())
            }
            Request::AutoSnapshot(cause, tables) => {
                encode(&self.catch_up.auto_snapshot(cause, tables).await.map_err(RemoteError::from))
            }
            Request::Trace(trace) => encode(&self.engine.get().map(|engine| engine.store_trace(&trace)).unwrap_or(())),
            Request::Hints(batches) => encode(&self.hint_receiver.receive(batches).await),
            Request::Locate(node, address) => encode(&self.discovery.on_locate(node, address)),
            Request::CompareLogs(ends) => encode(&self.replicas.compare_logs(ends)),
            Request::ReadExport { export, table, file, offset, length } => {
                encode(&self.exports.read((export, table, file), offset, length).await)
            }
            Request::EndExport(id) => encode(&self.exports.close(id)),
            Request::Estimates => encode(&self.estimator.all()),
            Request::SurveyLogs(archived) => encode(&self.backup_source.survey_own_logs(archived)),
            Request::Backup(message) => {
                encode(&self.backup_source.handle(message.into()).await.map(Bytes::from).map_err(RemoteError::from))
            }
            Request::Load(id, request) => {
                encode(&self.load_receiver.handle(id, request).await.map_err(RemoteError::from))
            }
            Request::Admin(message) => {
                encode(&self.admin.handle(message.into()).await.map(Bytes::from).map_err(RemoteError::from))
            }
            Request::Raft(..) | Request::Replica(..) => Vec::new(),
        }
    }
}
