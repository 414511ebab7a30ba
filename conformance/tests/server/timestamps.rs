//! A write that the server stamped must lose to the client's next write, even if that one's timestamp has only whole
//! milliseconds.

use std::time::SystemTime;

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server};

use crate::support::{CREATE_SHOP, connect, lines, start};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v text)";

fn take_and_release_locks(takes: &Server, releases: &Server) -> Result<()> {
    let (mut taker, mut releaser) = (connect(takes)?, connect(releases)?);
    for k in 0..600 {
        let condition = ["IF NOT EXISTS", ""][k % 2];
        taker.run(&format!("INSERT INTO t (k, v) VALUES ({k}, 'x') {condition}"))?;
        let timestamp = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() * 1000;
        releaser.run(&format!("DELETE FROM t USING TIMESTAMP {timestamp} WHERE k = {k}"))?;
    }
    assert_eq!(lines(&taker.run_at(Level::Quorum, "SELECT k FROM t")?), [""; 0]);
    Ok(())
}

#[test]
fn no_lock_stays_held_on_one_node() -> Result<()> {
    let server = start(&["commitlog.sync=periodic"], &[TABLE])?;
    take_and_release_locks(&server, &server)
}

#[test]
fn no_lock_stays_held_through_two_nodes_of_a_cluster() -> Result<()> {
    let cluster = Cluster::start(2, &["cluster.slices=2"])?;
    Connection::start(cluster.nodes[0].address(), 4)?.run(CREATE_SHOP)?;
    connect(&cluster.nodes[0])?.run(TABLE)?;
    take_and_release_locks(&cluster.nodes[0], &cluster.nodes[1])
}
