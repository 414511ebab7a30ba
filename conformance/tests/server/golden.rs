//! Replays every golden script, in each of the ways in which a statement can reach its data.

use anyhow::{Result, ensure};
use terrace_conformance::golden::{Difference, Mode, replay, scripts_for};
use terrace_conformance::harness::{Cluster, Server};

fn replay_all(mode: impl FnOnce(&Server) -> Mode) -> Result<()> {
    let server = Server::start(&["commitlog.sync=periodic"])?;
    replay_on(&server, mode(&server))
}

/// Replays the scripts that suit the server.
fn replay_on(server: &Server, mode: Mode) -> Result<()> {
    replay_ignoring(server, mode, |_| false)
}

/// Replays the scripts that suit the server, and ignores the differences that are `is_expected`.
fn replay_ignoring(server: &Server, mode: Mode, is_expected: fn(&Difference) -> bool) -> Result<()> {
    let mut differences = Vec::new();
    for script in &scripts_for(server.address())? {
        differences.extend(
            replay(script, server.address(), mode)?.iter().filter(|it| !is_expected(it)).map(ToString::to_string),
        );
    }
    ensure!(differences.is_empty(), "{} statements differ:\n{}", differences.len(), differences.join("\n"));
    Ok(())
}

#[test]
fn from_memtables() -> Result<()> {
    replay_all(|_| Mode::default())
}

#[test]
fn prepared_with_a_flush_after_every_write() -> Result<()> {
    replay_all(|server| Mode { prepare: true, flush: Some(server.admin()), ..Mode::default() })
}

#[test]
fn in_pages_of_one_row() -> Result<()> {
    replay_all(|_| Mode { page_size: Some(1), ..Mode::default() })
}

#[test]
fn prepared_in_pages_of_two_rows() -> Result<()> {
    replay_all(|_| Mode { page_size: Some(2), prepare: true, ..Mode::default() })
}

#[test]
fn with_logins_as_queries_and_prepared() -> Result<()> {
    let settings = ["auth.enabled=true", "auth.superuser_password=cassandra", "auth.hash_cost=4"];
    [false, true]
        .into_iter()
        .try_for_each(|prepare| replay_on(&Server::start(&settings)?, Mode { prepare, ..Mode::default() }))
}

/// Whether a difference is due only to the cluster: the scripts were recorded on one node, with one copy.
fn is_due_to_cluster(Difference { command, expected, actual, .. }: &Difference) -> bool {
    let with_three_copies =
        expected.replace("factor'': ''1", "factor'': ''3").replace(r#"factor": "1"#, r#"factor": "3"#);
    *actual == with_three_copies || command.text.contains("system.peers") && actual.matches("\n'127.").count() == 2
}

/// The second node leads a third of the slices, and forwards the rest.
#[test]
fn on_three_nodes() -> Result<()> {
    let cluster = Cluster::start(3, &["commitlog.sync=periodic", "cluster.slices=3", "snapshot.auto=false"])?;
    replay_ignoring(&cluster.nodes[1], Mode { quorum: true, page_size: Some(2), ..Mode::default() }, is_due_to_cluster)
}

#[test]
fn with_logins_on_three_nodes() -> Result<()> {
    let settings = ["auth.enabled=true", "auth.superuser_password=cassandra", "auth.hash_cost=4", "cluster.slices=3"];
    replay_ignoring(&Cluster::start(3, &settings)?.nodes[1], Mode::default(), is_due_to_cluster)
}
