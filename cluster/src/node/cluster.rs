//! The public face of a node, and its life: start, serve, retire, close.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use terrace_storage::store::{self, Archivable, BulkLoader, MessageHandler, QueryEngine};
use terrace_storage::{TableId, Token};
use tokio::net::TcpSocket;
use tokio::time::{Instant, sleep, timeout};
use uuid::Uuid;

use super::components::{self, Components};
use crate::coordinator::RepairReport;
use crate::error::refuse;
use crate::host::{Host, TcpHost};
use crate::ids::GroupId;
use crate::layout::{Node, Tier};
use crate::maintenance::can_transfer_leadership;
use crate::net::{self, Credentials};
use crate::node_store::Durability;
use crate::raft_log::RecoveredNode;
use crate::status::Status;
use crate::{Error, Options, Result, Tuning, topology};

/// How long a start waits to hear from the other nodes.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(5);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(60);
const RESOLVE_RETRY: Duration = Duration::from_secs(1);
/// How long a close waits for the last records to reach the commit log.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// One node's part in a cluster.
pub struct Cluster {
    /// This node as it is now, which the layout may not know yet.
    pub(super) own: Node,
    pub(super) components: Components,
    /// Whether `cluster.replace` is set.
    is_replacement: bool,
    scrub_period: Option<Duration>,
}

impl Cluster {
    /// Creates a cluster, joins one or rejoins its own, and returns once it has the schema. It waits without limit for
    /// a seed to respond. `socket` is bound to [`Options::listen`], and `cql_address` is where CQL will be served.
    pub async fn start(
        files: RecoveredNode,
        options: Options,
        socket: TcpSocket,
        cql_address: SocketAddr,
    ) -> Result<Arc<Self>> {
        Self::start_on(Arc::new(TcpHost::new(socket).map_err(failed)?), files, options, Tuning::default(), cql_address)
            .await
    }

    /// Like [`Cluster::start`], on any network and with all settings.
    pub async fn start_on(
        host: Arc<dyn Host>,
        files: RecoveredNode,
        options: Options,
        tuning: Tuning,
        cql_address: SocketAddr,
    ) -> Result<Arc<Self>> {
        let credentials = Arc::new(Credentials::new(host.clone(), &options.secret, options.tls).map_err(failed)?);
        let (address, (store, logs)) = (announced_address(&*host, &tuning).await?, files.start(host.clone()));
        let on_own_ip = (address.ip(), cql_address.port()).into();
        let cql_address =
            options.client_address.unwrap_or(if cql_address.ip().is_unspecified() { on_own_ip } else { cql_address });
        let (id, own, logs) =
            topology::bootstrap(&store, logs, (&options, &tuning), &credentials, [address, cql_address]).await?;
        let metadata_log = logs.iter().find(|log| log.group == GroupId::META).cloned();
        let metadata_log =
            metadata_log.ok_or_else(|| Error::Failed("the commit log has no replica of the schema".into()))?;

        let (components, handler, tasks) =
            components::build((&options, &tuning), id, &own, store, metadata_log.clone(), credentials.clone());
        let Components { store, replicas, lifecycle, metadata, failure_detector, .. } = &components;
        replicas.resume(logs).await?;
        lifecycle.spawn(net::listen(host.listen().await.map_err(failed)?, credentials, Arc::new(handler)));
        failure_detector.start(&store.layout_owned()).await;
        tasks.into_iter().for_each(|task| lifecycle.spawn(task));
        tokio::select! {
            biased;
            end = lifecycle.ended() => return Err(end),
            () = metadata_log.wait_applied(0) => {}
        }
        // A node that has been away should not show clients an old schema, if it can help it.
        let _ = timeout(CATCH_UP_TIMEOUT, metadata.catch_up()).await;
        Ok(Arc::new(Self {
            own,
            components,
            is_replacement: options.replace.is_some(),
            scrub_period: tuning.scrub_period,
        }))
    }

    /// Keeps this engine in step with the schema, and tells the other nodes that this one serves clients.
    pub fn serve(&self, engine: &Arc<impl QueryEngine + 'static>) {
        let (components, lifecycle) = (&self.components, &self.components.lifecycle);
        components.engine.set(engine);
        lifecycle.spawn(components.schema_follower.clone().run());
        lifecycle.spawn(components.batch_log.clone().run_replays());
        lifecycle.spawn(components.hint_sender.clone().run());
        if self.is_replacement {
            lifecycle.spawn(components.recovery.clone().finish_replacement());
        }
        if self.own.tier == Tier::Ssd {
            lifecycle.spawn(components.estimator.clone().run_borrowing());
        }
        self.scrub_period.inspect(|&period| lifecycle.spawn(components.repairer.clone().run_schedule(period)));
        components.hint_receiver.start_workers(lifecycle);
        lifecycle.start_serving();
        components.peers.ping_all_now();
    }

    /// This node's tier.
    pub fn tier(&self) -> Tier {
        self.own.tier
    }

    /// The state of the cluster.
    pub fn status(&self) -> Status {
        self.components.status.cluster_status()
    }

    /// Why this node should not be sent requests, if it should not: it is not well, or a slice could take no write.
    pub fn obstacle(&self) -> Option<String> {
        self.components.status.obstacle()
    }

    /// Compares the replicas of every slice of a keyspace or of all keyspaces, on whichever nodes they are. It returns once
    /// those that are damaged, or that differ from a majority, have been rebuilt.
    pub async fn repair(&self, keyspace: Option<&str>) -> RepairReport {
        self.components.repairer.repair(keyspace).await
    }

    /// The cluster as backups see it.
    pub fn archivable(&self) -> Arc<dyn Archivable> {
        self.components.backup_source.clone()
    }

    /// Adds SSTables to the cluster's tables.
    pub fn bulk_loader(&self) -> Arc<dyn BulkLoader> {
        self.components.loader.clone()
    }

    /// Has `handler` answer what other nodes send with [`Cluster::ask_others`]. Only the first call counts.
    pub fn answer_others(&self, handler: MessageHandler) {
        self.components.admin.handler.get_or_init(|| handler);
    }

    /// Sends a message to every other node. Returns each one's CQL address, and its answer if it gives one within `limit`.
    pub async fn ask_others(&self, message: Vec<u8>, limit: Duration) -> Vec<(SocketAddr, store::Result<Vec<u8>>)> {
        self.components.admin.ask_others(message, limit).await
    }

    /// Where drivers are told to reach this node.
    pub fn cql_address(&self) -> SocketAddr {
        self.own.cql_address
    }

    /// The CQL addresses of the nodes that keep a table's partitions with this token, and then of the one that mirrors them.
    pub fn endpoints(&self, table: TableId, token: Token) -> Vec<SocketAddr> {
        let layout = self.components.store.layout();
        let Some((_, group)) = layout.locate(table, token) else { return Vec::new() };
        let nodes = group.settled_voters.iter().map(|voter| voter.node).chain(group.mirror().map(|mirror| mirror.node));
        nodes.filter_map(|node| Some(layout.nodes.get(&node)?.cql_address)).collect()
    }

    /// Changes [`Tuning::transfer_rate`], also for the transfers that are under way.
    pub fn set_transfer_rate(&self, bytes_per_second: Option<u64>) {
        let context = &self.components.context;
        [&context.exports.rate, &context.downloader.rate].into_iter().for_each(|rate| rate.set(bytes_per_second));
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn report_gauges(&self) {
        self.components.status.update_gauges();
    }

    /// Waits until this node has the schema, and every write to its slices of a keyspace or of all keyspaces, that was
    /// acknowledged before the call. Refuses if that takes longer than `limit`, or if a majority is down.
    pub async fn catch_up_replicas(&self, keyspace: Option<&str>, limit: Duration) -> Result<()> {
        self.components.catch_up.keyspace(keyspace, limit).await?;
        Ok(self.components.engine.get()?.reload_schema().await?)
    }

    /// Takes this node off the ring, and returns once it has [ended](Self::ended). That goes on if the future is
    /// dropped, and after a restart. Without `force`, it leaves no keyspace with fewer nodes than its replication
    /// factor.
    pub async fn decommission(&self, force: bool) -> Result<()> {
        self.components.removal.start_decommission(force).await?;
        match self.ended().await {
            Error::Removed => Ok(()),
            failure => Err(failure),
        }
    }

    /// Removes dead nodes. Their replicas are then made anew from the others. With `force`, it does so even where they
    /// were a majority, which loses the writes that only they had.
    pub async fn remove_nodes(&self, host_ids: &[Uuid], force: bool) -> Result<()> {
        self.components.removal.remove_dead(host_ids, force).await
    }

    /// Returns when the node cannot go on, or has been [removed](Error::Removed).
    pub async fn ended(&self) -> Error {
        self.components.lifecycle.ended().await
    }

    /// Has drivers told that this node is down, and transfers its leaderships. The node still takes requests.
    pub async fn retire(&self) {
        let Components { lifecycle, peers, replicas, .. } = &self.components;
        lifecycle.start_retiring();
        peers.ping_all_now();
        replicas.wait_for_all(|replica| !can_transfer_leadership(peers, replica)).await;
    }

    /// Stops all replicas and connections. The database is then ready to be closed.
    pub async fn close(&self) {
        let Components { store, lifecycle, peers, replicas, .. } = &self.components;
        self.retire().await;
        replicas.wait_for_all(|replica| !replica.proposer.has_pending() || !replica.raft.is_majority_up()).await;
        let _lock = replicas.lock().await;
        lifecycle.stop_tasks().await;
        for peer in peers.all().values() {
            peer.set_up(false);
        }
        replicas.stop_all().await;
        // If the log writer has stopped, closing the database will say why.
        let _ = timeout(DRAIN_TIMEOUT, store.log_writer.write(Vec::new(), None, Durability::Applied)).await;
    }
}

fn failed(error: std::io::Error) -> Error {
    Error::Failed(format!("cannot start the node: {error}"))
}

/// Where other nodes are told to reach this one. A name may take a moment to exist, as that of a new container does.
async fn announced_address(host: &dyn Host, tuning: &Tuning) -> Result<SocketAddr> {
    let (Some(name), bound) = (&tuning.announce, host.address()) else { return Ok(host.address()) };
    let deadline = Instant::now() + RESOLVE_TIMEOUT;
    while Instant::now() < deadline {
        if let Some(address) = host.resolve(name).await.into_iter().min_by_key(|it| it.is_ipv4() != bound.is_ipv4()) {
            return Ok(address);
        }
        sleep(RESOLVE_RETRY).await;
    }
    refuse!("cluster.announce is {name:?}, and that name is not known");
}
