//! A whole node in this process, on a file system in memory that forgets what was not synced. Links are real, on loopback.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use terrace_cluster::{Cluster, HintOptions, HintRecipients, RecoveredNode, Tier, convert_to_standalone};
use terrace_cql::schema::Schema;
use terrace_cql::types::packed;
use terrace_cql::{Consistency, Engine, NodeInfo, Options, Outcome, Result, Session};
use terrace_storage::{Database, Env, MemoryFs, SyncMode};
use tokio::net::TcpSocket;
use tokio::runtime::{Builder, Runtime};

const TIMEOUT: Duration = Duration::from_secs(120);

pub struct Node {
    address: SocketAddr,
    seeds: Vec<String>,
    fs: Arc<MemoryFs>,
    running: Option<Running>,
}

struct Running {
    runtime: Runtime,
    database: Database,
    cluster: Arc<Cluster>,
    engine: Arc<Engine>,
}

/// They ask for periodic syncs, as a stock `cassandra.yaml` does, with a period that no test reaches.
fn storage_options() -> terrace_storage::Options {
    let (sync, defaults) = (SyncMode::Periodic(Duration::from_secs(3600)), terrace_storage::Options::new("data"));
    terrace_storage::Options { sync, ssd_cache_size: 0, log_segment_size: 1 << 20, ..defaults }
}

/// Calls `probe` until it succeeds.
#[track_caller]
pub fn eventually<T, E: std::fmt::Debug>(mut probe: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Ok(value) => return value,
            Err(error) => assert!(start.elapsed() < TIMEOUT, "{error:?}"),
        }
        sleep(Duration::from_millis(20));
    }
}

/// Starts nodes on a random block of loopback addresses, with a table `ks.t` of which each has a copy.
pub fn start<const N: usize>() -> [Node; N] {
    let (a, b) = (fastrand::u8(1..255), fastrand::u8(..));
    let addresses: [SocketAddr; N] = std::array::from_fn(|n| (Ipv4Addr::new(127, a, b, n as u8 + 1), 17_001).into());
    let seeds = addresses.map(|address| address.to_string()).to_vec();
    let mut nodes = addresses.map(|address| Node { address, seeds: seeds.clone(), fs: Arc::default(), running: None });
    nodes.iter_mut().for_each(Node::start);
    let replication = format!("{{'class': 'SimpleStrategy', 'replication_factor': {N}}}");
    let keyspace = format!("CREATE KEYSPACE IF NOT EXISTS ks WITH replication = {replication}");
    for statement in [&keyspace, "CREATE TABLE IF NOT EXISTS ks.t (k int PRIMARY KEY)"] {
        eventually(|| nodes[0].run(Consistency::Quorum, statement));
    }
    // Only then do the nodes vote in all groups.
    for node in &nodes {
        let status = || node.running().cluster.status();
        eventually(|| Some(status()).filter(|it| it.moving > 0 || it.nodes.len() < N).map_or(Ok(()), Err));
        eventually(|| node.keys(Consistency::All));
    }
    nodes
}

impl Node {
    /// Founds a cluster on the files of a standalone database, after these statements.
    pub fn found_after(statements: &[&str]) -> Node {
        let (address, fs) =
            ((Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), 1), 17_001).into(), Arc::default());
        let mut node = Node { address, seeds: vec![address.to_string()], fs, running: None };
        let database = Database::open(storage_options(), Env { fs: node.fs.clone(), ..Env::system() }).unwrap();
        Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let engine = Engine::open(Arc::new(database.clone()), NodeInfo::default()).await.unwrap();
            for statement in statements {
                engine.query(&Session::new(address, address), statement, &Options::default()).await.unwrap();
            }
        });
        node.fs = Arc::new(node.fs.power_cut(|| true));
        node.start();
        node
    }

    /// Stops it, and makes its files a standalone database.
    pub fn into_standalone(mut self) -> Database {
        self.cut_power(|| true);
        let database = RecoveredNode::open(storage_options(), Env { fs: self.fs, ..Env::system() }).unwrap().database;
        Builder::new_current_thread().build().unwrap().block_on(convert_to_standalone(&database)).unwrap();
        database
    }

    fn running(&self) -> &Running {
        self.running.as_ref().expect("the node is up")
    }

    /// Starts one more node, at the address after this one's.
    pub fn start_next(&self) -> Node {
        let SocketAddr::V4(address) = self.address else { panic!("nodes have IPv4 addresses") };
        let address = (Ipv4Addr::from_bits(address.ip().to_bits() + 1), address.port()).into();
        let mut node = Node { address, seeds: self.seeds.clone(), fs: Arc::default(), running: None };
        node.start();
        node
    }

    pub fn is_up(&self) -> bool {
        self.running.is_some()
    }

    pub fn start(&mut self) {
        let storage = storage_options();
        let second = Duration::from_secs(1);
        let options = terrace_cluster::Options {
            listen: self.address,
            client_address: None,
            seeds: self.seeds.clone(),
            secret: self.seeds[0].clone(),
            tls: false,
            tier: Tier::Hdd,
            capacity: Some(1 << 30),
            hints: HintOptions {
                to: HintRecipients::None,
                period: second,
                entries: 1,
                share: 0,
                warm_up: Duration::ZERO,
            },
            slices: 3,
            replace: None,
            log_size: 1 << 30,
            request_timeout: 2 * second,
            max_mutation_size: storage.max_mutation_size,
            node: NodeInfo::default(),
        };
        let files = RecoveredNode::open(storage, Env { fs: self.fs.clone(), ..Env::system() }).unwrap();
        let (database, runtime) =
            (files.database.clone(), Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());
        let (cluster, engine) = runtime.block_on(async {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseaddr(true).and_then(|()| socket.bind(self.address)).unwrap();
            let cluster = Cluster::start(files, options, socket, self.address).await.unwrap();
            let engine = Engine::open(cluster.clone(), NodeInfo::default()).await.unwrap();
            cluster.serve(&engine);
            (cluster, engine)
        });
        self.running = Some(Running { runtime, database, cluster, engine });
    }

    /// Stops it at once. Of what it has not synced, each sector stays if `survives` says so.
    pub fn cut_power(&mut self, survives: impl FnMut() -> bool) {
        let Running { runtime, database, .. } = self.running.take().expect("the node is up");
        runtime.shutdown_timeout(TIMEOUT);
        self.fs = Arc::new(self.fs.power_cut(survives));
        drop(database);
    }

    pub fn run(&self, consistency: Consistency, statement: &str) -> Result<Outcome> {
        let (Running { runtime, engine, .. }, session) = (self.running(), Session::new(self.address, self.address));
        Ok(runtime.block_on(engine.query(&session, statement, &Options { consistency, ..Options::default() }))?.outcome)
    }

    pub fn database(&self) -> &Database {
        &self.running().database
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.running().engine.schema().current()
    }

    /// The keys in `ks.t`.
    pub fn keys(&self, consistency: Consistency) -> Result<BTreeSet<i32>> {
        let Outcome::Rows(rows) = self.run(consistency, "SELECT k FROM ks.t")? else { panic!("a SELECT gives rows") };
        Ok(packed::components(&rows.cells).map(|cell| i32::from_be_bytes(cell.unwrap().try_into().unwrap())).collect())
    }
}
