//! Builds the components of a node, and gives each the others that it needs.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use terrace_storage::store::NodeChange;
use tokio::sync::{broadcast, watch};
use tokio::time::Instant;

use super::handler::RequestHandler;
use crate::archive::{ArchivedLog, BackupSource};
use crate::bulk_load::{LoadReceiver, Loader};
use crate::coordinator::{
    AdminChannel, BatchLog, Broadcaster, CatchUp, Estimator, Fencer, GroupWriter, MetadataClient, ReadCoordinator,
    Repairer, Router, Truncator, WriteCoordinator,
};
use crate::engine_handle::EngineHandle;
use crate::hint_exchange::{HintReceiver, HintSender};
use crate::hints::SharedHints;
use crate::ids::NodeId;
use crate::layout::Node;
use crate::lifecycle::Lifecycle;
use crate::maintenance::{
    DamageWatcher, Discovery, DiskMonitor, FailureDetector, LeaderBalancer, LogRetention, NodeEvents, OwnEntry,
    Reconciler, Reconfigurer, SchemaFollower, Sleepers, SliceSizes, Supervisor,
};
use crate::net::{Credentials, Peers};
use crate::node_store::NodeStore;
use crate::raft_log::RaftLog;
use crate::replica::ReplicaContext;
use crate::replica_set::ReplicaSet;
use crate::status::StatusReporter;
use crate::topology::{Admission, NodeRemoval, QuorumRecovery};
use crate::{Options, Tuning};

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
    pub estimator: Arc<Estimator>,
    pub repairer: Arc<Repairer>,
    pub broadcaster: Arc<Broadcaster>,
    pub backup_source: Arc<BackupSource>,
    pub admin: Arc<AdminChannel>,
    pub context: Arc<ReplicaContext>,
    pub loader: Arc<Loader>,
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

/// Starts no task. The handler is for the listener to own, and the futures are the maintenance tasks.
pub fn build(
    (options, tuning): (&Options, &Tuning),
    id: NodeId,
    own: &Node,
    store: Arc<NodeStore>,
    metadata_log: Arc<RaftLog>,
    credentials: Arc<Credentials>,
) -> (Components, RequestHandler, Vec<BoxFuture<'static, ()>>) {
    let (database, Node { address, cql_address, tier, .. }) = (&store.database, own);
    let (Options { max_mutation_size, seeds, .. }, Tuning { feature_level, sleep_after, .. }) = (options, tuning);
    let peers = Arc::new(Peers::new(id));
    let context =
        Arc::new(ReplicaContext::new(&store, peers.clone(), SharedHints::new(options.hints), tuning.transfer_rate));
    let ReplicaContext { lifecycle, engine, hints, exports, .. } = &*context;
    let replicas = ReplicaSet::new(store.clone(), context.clone(), *tier);

    let router = Arc::new(Router::new(store.clone(), peers.clone(), replicas.clone(), options.request_timeout));
    let metadata = Arc::new(MetadataClient::new(router.clone(), metadata_log.clone()));
    let writer = Arc::new(wire!(GroupWriter { router, metadata }));
    let batch_log = Arc::new(wire!(BatchLog { router, metadata, writer }));
    let catch_up = Arc::new(wire!(CatchUp { store, peers, replicas, cql_address }));
    let estimator = Arc::new(wire!(Estimator { store, peers, replicas; borrowed: Default::default() }));
    let hint_receiver = Arc::new(wire!(HintReceiver { database, replicas, hints }));
    let recovery = Arc::new(wire!(QuorumRecovery { store, peers, replicas, router, metadata }));
    let broadcaster = Arc::new(wire!(Broadcaster { peers, metadata_log, catch_up }));
    let archived = Arc::new(ArchivedLog::new(tuning.archive_log_size));
    let backup_source = Arc::new(
        wire!(BackupSource { store, peers, replicas, metadata, broadcaster, archived; handler: Default::default() }),
    );
    let load_receiver =
        Arc::new(wire!(LoadReceiver { store, replicas, catch_up, lifecycle; loads: Default::default() }));

    let status = Arc::new(wire!(StatusReporter {
        store, peers, replicas, lifecycle, engine, address, feature_level;
        of_replicas: Default::default()
    }));
    let failure_detector =
        Arc::new(wire!(FailureDetector { peers, credentials, status, lifecycle; listed: Default::default() }));
    let discovery = Arc::new(wire!(Discovery { store, peers, credentials, seeds, address }));
    let loaded = watch::Sender::new(0);
    let schema_follower = Arc::new(wire!(SchemaFollower { metadata_log, peers, replicas, lifecycle, engine, loaded }));
    let reconfigurer =
        Arc::new(wire!(Reconfigurer { peers, router, metadata, lifecycle; hint_recipients: options.hints.to }));
    let node_events = broadcast::Sender::new(EVENT_BACKLOG);

    let supervisor = wire!(Supervisor {
        store, metadata_log, replicas, lifecycle, failure_detector;
        node_events: NodeEvents::new(peers.clone(), node_events.clone()),
        leaders: wire!(LeaderBalancer { peers, replicas, reconfigurer, sleep_after; groups: Default::default() }),
        own_entry: wire!(OwnEntry { peers, replicas, metadata, lifecycle, id, address, cql_address, feature_level })
    });
    let reconciler = wire!(Reconciler {
        store, metadata_log, replicas, router, lifecycle;
        retention: wire!(LogRetention { store, peers, replicas, archived; max_bytes: options.log_size }),
        slice_sizes: wire!(SliceSizes {
            store, replicas, metadata, lifecycle;
            max_bytes: tuning.slice_size, measured: Instant::now()
        })
    });
    let tasks = vec![
        supervisor.run().boxed(),
        reconciler.run().boxed(),
        discovery.clone().run().boxed(),
        load_receiver.clone().run_sweeps().boxed(),
        wire!(Sleepers { store, peers, replicas }).run().boxed(),
        wire!(DiskMonitor { store, peers, lifecycle }).run().boxed(),
        wire!(DamageWatcher { store, peers, replicas, lifecycle }).run().boxed(),
    ];
    let admin = Arc::new(wire!(AdminChannel { store, peers; handler: Default::default() }));
    let handler = wire!(RequestHandler {
        store, peers, replicas, lifecycle, engine, status, failure_detector, discovery, schema_follower, catch_up,
        hint_receiver, exports, estimator, backup_source, load_receiver, admin;
        admission: wire!(Admission { store, peers, replicas, metadata })
    });
    let components = wire!(Components {
        store, peers, replicas, lifecycle, engine, metadata, batch_log, catch_up, hint_receiver, status, estimator,
        failure_detector, schema_follower, node_events, recovery, broadcaster, backup_source, admin, context;
        reads: wire!(ReadCoordinator { store, peers, replicas, router }),
        writes: wire!(WriteCoordinator { router, writer, batch_log, max_mutation_size }).into(),
        truncator: wire!(Truncator { router, metadata, writer, engine }),
        fencer: wire!(Fencer { router, writer }),
        repairer: wire!(Repairer { router }).into(),
        loader: wire!(Loader { store, peers, router, writer, broadcaster, load_receiver }).into(),
        hint_sender: wire!(HintSender { store, peers, replicas, hints }).into(),
        removal: wire!(NodeRemoval { store, peers, metadata, recovery })
    });
    (components, handler, tasks)
}
