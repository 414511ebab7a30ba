//! Moves a live Cassandra that is being written to.
//!
//! `CASSANDRA_NODES` has `ADDRESS,DATA DIRECTORY,NODETOOL COMMAND` for each node, separated by semicolons. The nodes need
//! `incremental_backups`, `materialized_views_enabled` and `sasi_indexes_enabled`. The keyspace `moved` is dropped in them, and
//! created anew.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, wait_for};

use super::answers;
use super::files::{Follower, import_files};
use super::workload::{self, ALTERATIONS, Workload};
use crate::support::stdout_of;

const FLUSHES: usize = 4;

pub struct Node {
    pub address: SocketAddr,
    pub data: PathBuf,
    nodetool: String,
}

impl Node {
    pub fn all() -> Result<Vec<Self>> {
        let node = |text: &str| {
            let [address, data, nodetool] = text.split(',').collect::<Vec<_>>()[..] else { bail!("{text} is no node") };
            Ok(Self { address: address.parse()?, data: data.into(), nodetool: nodetool.into() })
        };
        env::var("CASSANDRA_NODES").context("CASSANDRA_NODES")?.split(';').map(node).collect()
    }

    pub fn nodetool(&self, arguments: &[&str]) -> Result<()> {
        let mut words = self.nodetool.split_whitespace();
        stdout_of(Command::new(words.next().context("no nodetool")?).args(words).args(arguments)).map(drop)
    }
}

fn on_all(nodes: &[Node], arguments: &[&str]) -> Result<()> {
    thread::scope(|scope| {
        let threads: Vec<_> = nodes.iter().map(|node| scope.spawn(|| node.nodetool(arguments))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
    })
}

fn connect(address: SocketAddr) -> Result<Connection> {
    let mut connection = Connection::start(address, 4)?;
    connection.run("USE moved").map(|_| connection)
}

/// Writes through one node until it is stopped, and returns the number of statements.
fn write(address: SocketAddr, seed: u64, is_stopped: &AtomicBool) -> Result<usize> {
    let mut connection = connect(address)?;
    let (mut workload, mut count) = (Workload::new(&mut connection, seed), 0);
    (workload.timestamps, workload.partitions) = (None, 60);
    while !is_stopped.load(Relaxed) {
        // What times out has had its effect or not. Either way both sides must agree.
        count += usize::from(connection.run_at(Level::Quorum, &workload.next()).is_ok());
    }
    Ok(count)
}

#[test]
#[ignore = "needs Cassandra"]
fn a_cluster_under_writes_is_moved_with_a_short_pause() -> Result<()> {
    let (nodes, terrace, is_stopped) = (Node::all()?, Cluster::start(3, &[])?, &AtomicBool::new(false));
    let (cassandra, tag) =
        (&mut workload::create(nodes[0].address, nodes.len())?, format!("move{}", fastrand::u32(..)));
    on_all(&nodes, &["flush", "moved"])?;
    ALTERATIONS.iter().try_for_each(|statement| workload::run_everywhere(cassandra, statement))?;
    let (follower, stopped, count) = thread::scope(|scope| {
        let writers: Vec<_> = nodes
            .iter()
            .zip(0..)
            .map(|(node, seed)| scope.spawn(move || write(node.address, seed, is_stopped)))
            .collect();
        let follow = || {
            thread::sleep(Duration::from_secs(10));
            on_all(&nodes, &["snapshot", "-t", &tag, "moved"])?;
            let mut command = import_files(terrace.nodes[0].folder(), terrace.nodes[0].address())?;
            command.args(["moved", "--from", &nodes[0].address.to_string(), "--snapshot", &tag, "--sstables"]);
            let mut follower = Follower::start(command.args(nodes.iter().map(|node| &node.data)))?;
            println!("{}", follower.catch_up()?);
            for _ in 0..FLUSHES {
                thread::sleep(Duration::from_secs(5));
                on_all(&nodes, &["flush", "moved"])?;
            }
            anyhow::Ok(follower)
        };
        let (follower, stopped) = (follow(), Instant::now());
        is_stopped.store(true, Relaxed);
        (follower, stopped, writers.into_iter().map(|writer| writer.join().unwrap()).sum::<Result<usize>>())
    });
    on_all(&nodes, &["flush", "moved"])?;
    let (flushed, printed) = (stopped.elapsed(), follower?.finish()?);
    println!(
        "{printed}\n{} statements; a pause of {:.1?}, of which {flushed:.1?} for nodetool",
        count?,
        stopped.elapsed()
    );

    let connection = &mut connect(terrace.nodes[1].address())?;
    println!("{} rows of answers are the same", answers::assert_same(connection, &answers::record(cassandra)?)?);

    // The way back, after Terrace has taken writes of its own.
    let mut workload = Workload::new(connection, 99);
    (workload.timestamps, workload.partitions) = (None, 60);
    (0..3_000).try_for_each(|_| connection.run_at(Level::Quorum, &workload.next()).map(drop))?;
    let mut back = import_files(terrace.nodes[0].folder(), nodes[0].address)?;
    back.args(["moved", "--delete", "--state", "back.json", "--from", &terrace.nodes[0].address().to_string()]);
    println!("{}", stdout_of(&mut back)?);
    answers::assert_same(cassandra, &answers::without_ttls(answers::record(connection)?)).map(drop)
}

/// DataStax's zdm-proxy. Dropping it ends the process.
struct Proxy(Child);

impl Drop for Proxy {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

/// `ZDM_PROXY` names its binary.
#[test]
#[ignore = "needs Cassandra and zdm-proxy"]
fn a_proxy_writes_to_both_sides_while_the_files_load() -> Result<()> {
    let (nodes, terrace, is_stopped) = (Node::all()?, Cluster::start(3, &[])?, &AtomicBool::new(false));
    let ([from, to], tag) = ([nodes[0].address, terrace.nodes[0].address()], format!("move{}", fastrand::u32(..)));
    let cassandra = &mut workload::create(from, nodes.len())?;
    let import = || anyhow::Ok(import_files(terrace.nodes[0].folder(), to)?);
    let mut workload = Workload::new(cassandra, 5);
    (workload.timestamps, workload.partitions) = (Some(1_000_000), 60);
    (0..3_000).try_for_each(|_| cassandra.run_at(Level::Quorum, &workload.next()).map(drop))?;
    stdout_of(import()?.args(["moved", "--schema-only", "--from", &from.to_string()]))?;

    let (address, mut command) =
        (TcpListener::bind("127.0.0.1:0")?.local_addr()?, Command::new(env::var("ZDM_PROXY")?));
    for (side, at) in [("ORIGIN", from), ("TARGET", to)] {
        let settings = [
            ("CONTACT_POINTS", at.ip().to_string()),
            ("PORT", at.port().to_string()),
            ("USERNAME", "none".into()),
            ("PASSWORD", "none".into()),
        ];
        command.envs(settings.map(|(name, value)| (format!("ZDM_{side}_{name}"), value)));
    }
    command.envs([("ZDM_PROXY_LISTEN_ADDRESS", "127.0.0.1"), ("ZDM_PROXY_LISTEN_PORT", &address.port().to_string())]);
    let _proxy = Proxy(command.envs([("ZDM_METRICS_PORT", "0"), ("ZDM_LOG_LEVEL", "WARN")]).spawn()?);
    let mut through = wait_for("the proxy", || Ok(connect(address).ok()))?;
    // These have the same effect on both sides, whatever each has so far.
    let is_safe =
        |it: &String| it.contains("TIMESTAMP") && !it.contains("l = ") && (it.contains("TTL 0") || !it.contains("TTL"));
    let count = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let statements =
                std::iter::repeat_with(|| workload.next()).filter(is_safe).take_while(|_| !is_stopped.load(Relaxed));
            statements.map(|statement| through.run_at(Level::Quorum, &statement).map(|_| 1)).sum::<Result<usize>>()
        });
        let loaded = on_all(&nodes, &["snapshot", "-t", &tag, "moved"]).and_then(|()| {
            let arguments = ["moved", "--from", &from.to_string(), "--snapshot", &tag, "--sstables"];
            stdout_of(import()?.args(arguments).args(nodes.iter().map(|node| &node.data)))
        });
        is_stopped.store(true, Relaxed);
        loaded.and(writer.join().unwrap())
    })?;
    let rows = answers::assert_same(&mut connect(to)?, &answers::record(cassandra)?)?;
    println!("{count} statements through the proxy, and {rows} rows of answers are the same");
    Ok(())
}
