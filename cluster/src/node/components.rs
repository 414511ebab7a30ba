//! Builds the components of a node, and gives each the others that it needs.

use std::sync::Arc;

use terrace_storage::store::NodeChange;
use tokio::sync::{broadcast, watch};

use super::handler::RequestHandler;
use crate::Options;
use crate::coordinator::{
    BatchLog, Broadcaster, CatchUp, Fencer, GroupWriter, MetadataClient, ReadCoordinator, Router, Truncator,
    WriteCoordinator,
};
use crate::engine_handle::EngineHandle;
use crate::hint_exchange::{HintReceiver, HintSender};
use crate::hints::SharedHints;
use crate::ids::NodeId;
use crate::layout::Node;
use crate::lifecycle::Lifecycle;
use crate::maintenance::{
    FailureDetector, LeaderBalancer, LogRetention, NodeEvents, OwnEntry, Reconciler, Reconfigurer, SchemaFollower,
};
use crate::net::{Credentials, Peers};
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;
use crate::replica::ReplicaContext;
use crate::replica_set::ReplicaSet;
use crate::status::StatusReporter;
use crate::topology::{Admission, NodeRemoval, QuorumRecovery};

const EVENT_BACKLOG: usize = 1024;

/// The components that a `Cluster` calls.
pub struct Components {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub lifecycle: Arc<Lifecycle>,
    pub engine: Arc<EngineHandle>,
    pub metadata: Arc<MetadataClient>,
    pub reads: ReadCoordinator,
    pub writes: Arc<WriteCoordinator>,
    pub batch_log: Arc<BatchLog>,
    pub truncator: Truncator,
    pub fencer: Fencer,
    pub broadcaster: Broadcaster,
    pub catch_up: Arc<CatchUp>,
    pub hint_sender: Arc<HintSender>,
    pub hint_receiver: Arc<HintReceiver>,
    pub status: Arc<StatusReporter>,
    pub failure_detector: Arc<FailureDetector>,
    pub schema_follower: Arc<SchemaFollower>,
    pub node_events: broadcast::Sender<NodeChange>,
    pub removal: NodeRemoval,
    pub recovery: Arc<QuorumRecovery>,
}

/// Builds a struct whose leading fields are clones of the variables with the same names.
macro_rules! wire {
    ($name:ident { $($shared:ident),* $(; $($field:ident: $value:expr),*)? }) => {
        $name { $($shared: $shared.clone(),)* $($($field: $value,)*)? }
    };
}

/// Starts no task. The handler is for the listener to own, and the reconciler for the maintenance task.
pub fn build(
    options: &Options,
    id: NodeId,
    own: &Node,
    store: Arc<NodeStore>,
    metadata_log: Arc<RaftLog>,
    credentials: Arc<Credentials>,
) -> (Components, RequestHandler, Reconciler) {
    let (database, Node { address, cql_address, tier, .. }) = (&store.database, own);
    let max_mutation_size = options.max_mutation_size;
    let peers = Arc::new(Peers::new(id));
    let lifecycle = Arc::new(Lifecycle::default());
    let engine = Arc::new(EngineHandle::default());
    let hints = Arc::new(SharedHints::new(options.hints));
    let context = ReplicaContext::new(peers.clone(), engine.clone(), hints.clone());
    let replicas = Arc::new(ReplicaSet::new(store.clone(), lifecycle.clone(), context, *tier));

    let router = Arc::new(Router::new(store.clone(), peers.clone(), replicas.clone(), options.request_timeout));
    let metadata = Arc::new(wire!(MetadataClient { router; log: metadata_log.clone() }));
    let writer = Arc::new(wire!(GroupWriter { router, metadata }));
    let batch_log = Arc::new(wire!(BatchLog { router, metadata, writer }));
    let catch_up = Arc::new(wire!(CatchUp { store, peers, replicas, cql_address }));
    let hint_receiver = Arc::new(wire!(HintReceiver { database, replicas, hints }));
    let recovery = Arc::new(wire!(QuorumRecovery { store, peers, replicas, router, metadata }));

    let status = Arc::new(wire!(StatusReporter { store, peers, replicas, lifecycle, engine }));
    let failure_detector = Arc::new(wire!(FailureDetector { peers, credentials, status, lifecycle }));
    let loaded = watch::Sender::new(0);
    let schema_follower = Arc::new(wire!(SchemaFollower { metadata_log, peers, replicas, lifecycle, engine, loaded }));
    let reconfigurer = wire!(Reconfigurer { peers, router, metadata, lifecycle; hint_recipients: options.hints.to });
    let node_events = broadcast::Sender::new(EVENT_BACKLOG);

    let reconciler = wire!(Reconciler {
        store, metadata_log, replicas, router, lifecycle, failure_detector;
        node_events: NodeEvents::new(peers.clone(), node_events.clone()),
        leaders: LeaderBalancer::new(peers.clone(), replicas.clone(), lifecycle.clone(), reconfigurer.into()),
        own_entry: wire!(OwnEntry { replicas, metadata, lifecycle, id, address, cql_address }),
        retention: wire!(LogRetention { database, peers, replicas; max_bytes: options.log_size })
    });
    let handler = wire!(RequestHandler {
        store, replicas, lifecycle, engine, status, failure_detector, schema_follower, catch_up, hint_receiver;
        own_id: id,
        admission: wire!(Admission { store, peers, replicas, metadata })
    });
    let components = wire!(Components {
        store, peers, replicas, lifecycle, engine, metadata, batch_log, catch_up, hint_receiver, status,
        failure_detector, schema_follower, node_events, recovery;
        reads: wire!(ReadCoordinator { store, peers, replicas, router }),
        writes: wire!(WriteCoordinator { router, writer, batch_log, max_mutation_size }).into(),
        truncator: wire!(Truncator { router, metadata, writer, engine }),
        fencer: wire!(Fencer { router, writer }),
        broadcaster: wire!(Broadcaster { peers, metadata_log, catch_up }),
        hint_sender: wire!(HintSender { store, peers, replicas, hints }).into(),
        removal: wire!(NodeRemoval { store, peers, metadata, recovery })
    });
    (components, handler, reconciler)
}
