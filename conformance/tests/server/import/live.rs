//! Moves a live Cassandra that is being written to.
//!
//! `CASSANDRA_NODES` has `ADDRESS,DATA DIRECTORY,NODETOOL COMMAND` for each node, separated by semicolons. The nodes need
//! `incremental_backups` and `materialized_views_enabled`. The keyspace `moved` is dropped in them, and created anew.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::Cluster;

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
        threads.into_iter().try_for_each(|thread| thread.join().unwrap())
    })
}

/// Writes through one node until it is stopped, and returns the number of statements.
fn write(address: SocketAddr, seed: u64, is_stopped: &AtomicBool) -> Result<usize> {
    let mut connection = Connection::start(address, 4)?;
    connection.run("USE moved")?;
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
    cassandra.run_all(ALTERATIONS)?;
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

    let mut connection = Connection::start(terrace.nodes[1].address(), 4)?;
    connection.run("USE moved")?;
    println!("{} rows of answers are the same", answers::assert_same(&mut connection, &answers::record(cassandra)?)?);
    Ok(())
}
