//! One simulated machine: its disk, its clock and its network, and the node that runs on it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use terrace_cluster::{Cluster, Error, Host, Listener, Options, RecoveredNode, Socket, Tuning};
use terrace_cql::{Engine, NodeInfo};
use terrace_storage::{Clock, Database, Env, MemoryFs, Timestamp};
use tokio::runtime::Handle;
use tokio::time::sleep;
use turmoil::net::{TcpListener, TcpStream};

/// The time of day at which a simulation starts.
const EPOCH: Timestamp = 1_800_000_000_000_000;
const STEP_PERIOD: Duration = Duration::from_millis(100);

/// The address of each machine, as a name server has them.
pub type Names = Arc<Mutex<Vec<SocketAddr>>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskSpeed {
    Normal,
    /// Each call takes this long.
    Slow(Duration),
    Hung,
}

pub struct Machine {
    pub number: usize,
    names: Names,
    pub state: Mutex<State>,
}

pub struct State {
    pub fs: Arc<MemoryFs>,
    /// The files as they were when the node last started.
    pub fs_at_start: MemoryFs,
    pub disk: DiskSpeed,
    pub clock_offset: Timestamp,
    pub settings: (Options, Tuning),
    pub running: Option<Running>,
    /// Why the node has stopped by itself.
    pub end: Option<Error>,
}

#[derive(Clone)]
pub struct Running {
    pub runtime: Handle,
    pub database: Database,
    pub cluster: Arc<Cluster>,
    pub engine: Arc<Engine>,
}

impl Machine {
    pub fn new(ip: IpAddr, names: &Names, settings: (Options, Tuning)) -> Arc<Self> {
        let (fs, fs_at_start, number) = (Arc::default(), MemoryFs::default(), names.lock().len());
        names.lock().push((ip, 7000).into());
        let state =
            State { fs, fs_at_start, disk: DiskSpeed::Normal, clock_offset: 0, settings, running: None, end: None };
        Arc::new(Self { number, names: names.clone(), state: state.into() })
    }

    pub fn running(&self) -> Option<Running> {
        self.state.lock().running.clone()
    }

    /// Gives the node another address from its next start on.
    pub fn change_address(&self) {
        let address = &mut self.names.lock()[self.number];
        address.set_port(address.port() + 1);
    }

    /// Runs the node until it stops by itself. `on_start` is called once it serves.
    pub async fn run(self: Arc<Self>, on_start: impl FnOnce(Running)) {
        let end = self.serve(on_start).await.unwrap_or_else(|error| error);
        let running = self.state.lock().running.take();
        if let Some(running) = running {
            running.cluster.close().await;
        }
        self.state.lock().end = Some(end);
    }

    async fn serve(self: &Arc<Self>, on_start: impl FnOnce(Running)) -> Result<Error, Error> {
        let (fs, (options, tuning)) = {
            let mut state = self.state.lock();
            state.fs_at_start = state.fs.power_cut(|| true);
            (state.fs.clone(), state.settings.clone())
        };
        let storage = terrace_storage::Options {
            background: false,
            log_segment_size: 64 << 10,
            memtable_size: 256 << 10,
            ram_cache_size: 64 << 10,
            ssd_cache_size: 0,
            block_size: 1 << 10,
            ..terrace_storage::Options::new("data")
        };
        let files = RecoveredNode::open(storage, Env { fs, clock: self.clone(), seed: fastrand::u64(..) })?;
        let database = files.database.clone();
        database.set_scrub_period(tuning.scrub_period.map_or(0, |period| period.as_secs().cast_signed()));
        tokio::spawn(self.clone().do_background_work(database.clone()));
        let cluster = Cluster::start_on(self.clone(), files, options, tuning, self.address()).await?;
        let engine = Engine::open(cluster.clone(), NodeInfo::default()).await?;
        cluster.serve(&engine);
        let running = Running { runtime: Handle::current(), database, cluster: cluster.clone(), engine };
        self.state.lock().running = Some(running.clone());
        on_start(running);
        Ok(cluster.ended().await)
    }

    /// What fails here, as on a full or damaged disk, is tried again, and the database reports it by itself.
    async fn do_background_work(self: Arc<Self>, database: Database) {
        loop {
            self.wait_for_disk().await;
            if !matches!(database.step(), Ok(true)) {
                sleep(STEP_PERIOD).await;
            }
        }
    }
}

impl Clock for Machine {
    fn now(&self) -> Timestamp {
        EPOCH + crate::world::now().as_micros() as Timestamp + self.state.lock().clock_offset
    }

    fn wait_until(&self, time: Timestamp) -> BoxFuture<'_, ()> {
        Box::pin(sleep(Duration::from_micros((time - self.now()).clamp(0, 100_000).unsigned_abs())))
    }
}

impl Host for Machine {
    fn address(&self) -> SocketAddr {
        self.names.lock()[self.number]
    }

    fn listen(&self) -> BoxFuture<'_, io::Result<Box<dyn Listener>>> {
        Box::pin(async {
            Ok(Box::new(Port(TcpListener::bind((Ipv4Addr::UNSPECIFIED, self.address().port())).await?)) as _)
        })
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Box<dyn Socket>>> {
        Box::pin(async move { Ok(Box::new(TcpStream::connect(address).await?) as _) })
    }

    /// A name is a machine's number.
    fn resolve<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<SocketAddr>> {
        Box::pin(async { self.names.lock().get(name.parse::<usize>().unwrap()).copied().into_iter().collect() })
    }

    fn wait_for_disk(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            while self.state.lock().disk == DiskSpeed::Hung {
                sleep(STEP_PERIOD).await;
            }
            let speed = self.state.lock().disk;
            match speed {
                DiskSpeed::Slow(delay) => sleep(delay).await,
                _ if fastrand::bool() => sleep(Duration::from_millis(fastrand::u64(1..8))).await,
                _ => {}
            }
        })
    }
}

struct Port(TcpListener);

impl Listener for Port {
    fn accept(&mut self) -> BoxFuture<'_, io::Result<(Box<dyn Socket>, SocketAddr)>> {
        Box::pin(async { self.0.accept().await.map(|(socket, caller)| (Box::new(socket) as _, caller)) })
    }
}
