//! The life of a node: start, serve, retire, close.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use terrace_cql::{Engine, NodeChange};
use tokio::net::TcpSocket;
use tokio::sync::{Notify, broadcast, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::ids::{GroupId, NodeId};
use crate::layout::{Node, Tier};
use crate::net::{self, Credentials, Peers};
use crate::node_store::NodeStore;
use crate::raft_log::{Durability, RaftLog, RecoveredNode};
use crate::replica::{Replica, ReplicaContext};
use crate::{Error, Options, Result, topology};

const BACKLOG: u32 = 1024;
const EVENT_BACKLOG: usize = 1024;
/// How long a start waits to hear from the others, and a stop for them to take over.
const PATIENCE: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(10);

/// One node's part in a cluster.
pub struct Cluster {
    this: Weak<Self>,
    pub(crate) options: Options,
    /// This node as it is now, which the layout may not know yet.
    pub(crate) own: Node,
    pub(crate) store: Arc<NodeStore>,
    pub(crate) context: Arc<ReplicaContext>,
    pub(crate) credentials: Arc<Credentials>,
    /// The book of the metadata group.
    pub(crate) meta: Arc<RaftLog>,
    pub(crate) replicas: ArcSwap<BTreeMap<GroupId, Arc<Replica>>>,
    pub(crate) replicas_changed: Notify,
    /// Held while replicas are started, stopped or purged.
    pub(crate) hosting: tokio::sync::Mutex<()>,
    /// The node that last answered for a group, where the first guess was wrong.
    pub(crate) leaders: Mutex<BTreeMap<GroupId, NodeId>>,
    engine: OnceLock<Weak<Engine>>,
    /// The last entry of the metadata group that the engine has taken up.
    pub(crate) followed: watch::Sender<u64>,
    pub(crate) events: broadcast::Sender<NodeChange>,
    /// Has upkeep look at once.
    pub(crate) stir: Notify,
    pub(crate) is_serving: AtomicBool,
    pub(crate) is_retiring: AtomicBool,
    end: watch::Sender<Option<Error>>,
    tasks: Mutex<JoinSet<()>>,
}

impl Cluster {
    /// Founds a cluster, joins one or takes up its place again, and returns once it has the schema. Until a seed
    /// answers, that does not end. `socket` is bound to [`Options::listen`], and `cql_address` is where CQL will be served.
    pub async fn start(
        files: RecoveredNode,
        options: Options,
        socket: TcpSocket,
        cql_address: SocketAddr,
    ) -> Result<Arc<Self>> {
        let failed = |error: std::io::Error| Error::Failed(format!("cannot start the node: {error}"));
        let credentials =
            Arc::new(Credentials::new(options.listen.ip(), &options.secret, options.tls).map_err(failed)?);
        let (address, (store, logs)) = (socket.local_addr().map_err(failed)?, files.start().map_err(failed)?);
        let by_name = (address.ip(), cql_address.port()).into();
        let cql_address =
            options.client_address.unwrap_or(if cql_address.ip().is_unspecified() { by_name } else { cql_address });
        let (id, own, logs) = topology::enter(&store, logs, &options, &credentials, [address, cql_address]).await?;
        let meta = logs.iter().find(|log| log.group == GroupId::META).cloned();
        let meta = meta.ok_or_else(|| Error::Failed("the commit log has no replica of the schema".into()))?;
        let cluster = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            own,
            store,
            context: Arc::new(ReplicaContext::new(Peers::new(id), options.hints)),
            options,
            credentials: credentials.clone(),
            meta,
            replicas: ArcSwap::default(),
            replicas_changed: Notify::new(),
            hosting: Default::default(),
            leaders: Mutex::default(),
            engine: OnceLock::new(),
            followed: watch::Sender::new(0),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            stir: Notify::new(),
            is_serving: false.into(),
            is_retiring: false.into(),
            end: watch::Sender::new(None),
            tasks: Mutex::default(),
        });
        cluster.resume(logs).await?;
        cluster.spawn(net::listen(socket.listen(BACKLOG).map_err(failed)?, credentials, cluster.clone()));
        cluster.meet_peers().await;
        cluster.spawn(cluster.clone().keep_up());
        tokio::select! {
            biased;
            end = cluster.ended() => return Err(end),
            () = cluster.meta.wait_applied(0) => {}
        }
        // A node that has been away should not show clients an old schema, if it can help it.
        let _ = tokio::time::timeout(PATIENCE, cluster.catch_up_on_layout()).await;
        Ok(cluster)
    }

    /// Keeps this engine in step with the schema, and tells the other nodes that this one serves clients.
    pub fn serve(&self, engine: &Arc<Engine>) {
        self.engine.get_or_init(|| Arc::downgrade(engine));
        self.spawn(self.shared().follow_schema());
        self.spawn(self.shared().finish_batches());
        self.spawn(self.shared().send_hints());
        if self.options.replace.is_some() {
            self.spawn(self.shared().finish_replacement());
        }
        self.shared().start_replaying();
        self.is_serving.store(true, Relaxed);
        self.peers().ping_all_now();
    }

    /// The ring that it is on.
    pub fn tier(&self) -> Tier {
        self.own.tier
    }

    /// Ends when the node cannot go on, or has been [removed](Error::Removed).
    pub async fn ended(&self) -> Error {
        let end = self.end.subscribe().wait_for(Option::is_some).await.ok().and_then(|end| end.clone());
        end.unwrap_or(Error::Removed)
    }

    /// Has drivers told that this node is down, and gives away its leaderships. It still takes requests.
    pub async fn retire(&self) {
        self.is_serving.store(false, Relaxed);
        self.is_retiring.store(true, Relaxed);
        self.peers().ping_all_now();
        self.wait_for_replicas(|replica| !self.can_hand_over(replica)).await;
    }

    /// Stops all replicas and links. The database is then ready to be closed.
    pub async fn close(&self) {
        self.retire().await;
        let has_majority =
            |replica: &Replica| replica.membership().has_majority(|replica_id| self.peers().is_up(replica_id.node));
        self.wait_for_replicas(|replica| !replica.has_open_proposals() || !has_majority(replica)).await;
        let _hosting = self.hosting.lock().await;
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        for peer in self.peers().all().values() {
            peer.set_up(false);
        }
        join_all(self.replicas.load_full().values().map(|replica| replica.stop())).await;
        // If it has stopped, closing the database will say why.
        let _ =
            tokio::time::timeout(PATIENCE, self.store.log_writer.record(Vec::new(), None, Durability::Applied)).await;
    }

    /// Waits, for a while, until every replica passes a test.
    pub(crate) async fn wait_for_replicas(&self, test: impl Fn(&Replica) -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !self.replicas.load_full().values().all(|it| test(it))
            && Instant::now() < deadline
            && self.end.borrow().is_none()
        {
            self.stir.notify_one();
            sleep(POLL).await;
        }
    }

    pub(crate) fn end_with(&self, error: Error) {
        self.end.send_modify(|end| *end = end.take().or(Some(error)));
    }

    /// Runs a task until the node closes.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
    }

    pub(crate) fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("a cluster is only ever in an Arc")
    }

    #[inline]
    pub(crate) fn id(&self) -> NodeId {
        self.context.peers.own
    }

    #[inline]
    pub(crate) fn peers(&self) -> &Peers {
        &self.context.peers
    }

    #[inline]
    pub(crate) fn replica(&self, group: GroupId) -> Option<Arc<Replica>> {
        self.replicas.load().get(&group).cloned()
    }

    pub(crate) fn engine(&self) -> terrace_cql::Result<Arc<Engine>> {
        let engine = self.engine.get().and_then(Weak::upgrade);
        engine.ok_or_else(|| terrace_cql::Error::Overloaded("the node is starting or stopping".into()))
    }
}
