//! Backups of a cluster, and restores into one.

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server, wait_until};

use super::restores::{SCHEMA, probe, writes};
use super::{Folder, TABLE, assert_fails, fill, read, run};
use crate::support::{admin_json, connect, lines};

pub const CREATE_SHOP: &str =
    "CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 3}";

#[test]
fn one_copy_is_stored_with_a_node_down_and_comes_back_on_any_number_of_nodes() -> Result<()> {
    let store = Folder::new()?;
    // A scheduled backup could take the files of the node that is then killed, and the store would have two backups.
    let mut old = Cluster::start(3, &[&store.setting, "backup.period=0", "cluster.slices=3"])?;
    Connection::start(old.nodes[0].address(), 4)?.run_all([CREATE_SHOP, "USE shop", TABLE].iter().chain(&SCHEMA))?;
    fill(&old.nodes[0], 0..400)?;
    connect(&old.nodes[0])?.run_all(writes(0))?;
    old.nodes[0].kill()?;
    run(&old.nodes[1], &["backup"])?;
    assert!((250_000..450_000).contains(&store.size_of("files")?), "400 rows of 1,000 letters");
    connect(&old.nodes[1])?.run_all(writes(10))?;
    run(&old.nodes[2], &["restore", "shop.n", "--as", "beside.n"])?;
    assert_eq!(read(&old.nodes[1], "SELECT * FROM beside.n")?, ["1, 10".into()].into());

    let (alone, mut new) = (Server::start(&[])?, Cluster::start(3, &["cluster.slices=5"])?);
    new.nodes[2].kill()?;
    for node in [&alone, &new.nodes[1]] {
        run(node, &["restore", "--from", &store.url, "shop"])?;
    }
    let rows = read(&old.nodes[1], "SELECT * FROM shop.t")?;
    let right = probe(&mut connect(&old.nodes[1])?, &[0, 10])?;
    for node in [&alone, &new.nodes[0]] {
        assert_eq!(
            (probe(&mut connect(node)?, &[0, 10])?, read(node, "SELECT * FROM shop.t")?),
            (right.clone(), rows.clone())
        );
    }

    // The node that was down gets the rows from the others.
    new.nodes[2].restart()?;
    new.settle()?;
    let report = admin_json(&new.nodes[2], &["repair"])?;
    assert_eq!((&report["rebuilt"], &report["problems"]), (&serde_json::json!([]), &serde_json::json!([])));
    assert!(new.nodes[2].metric("terrace_cluster_loads_fetched_total")? > 0.0);
    let is_clean =
        |node: &Server| std::fs::read_dir(node.folder().join("data/loads")).into_iter().flatten().count() == 0;
    wait_until("the loads' folders to go", || Ok(new.nodes.iter().all(is_clean)))?;
    new.nodes[..2].iter_mut().try_for_each(Server::kill)?;
    wait_until("a read on the last node", || {
        Ok(connect(&new.nodes[2])?.run_at(Level::One, "SELECT * FROM t").is_ok_and(|it| lines(&it).len() == 400))
    })
}

#[test]
fn nodes_that_see_different_stores_are_refused() -> Result<()> {
    let (stores, mut cluster) =
        ([Folder::new()?, Folder::new()?], Cluster::empty(None, &std::env::temp_dir(), &["cluster.slices=2"]));
    stores.iter().try_for_each(|store| cluster.add(&[&store.setting]))?;
    cluster.settle()?;
    Connection::start(cluster.nodes[0].address(), 4)?.run_all([crate::support::CREATE_SHOP, "USE shop", TABLE])?;
    fill(&cluster.nodes[0], 0..20)?;
    assert_fails(&cluster.nodes[0], &["backup"], "all need the same store");
    Ok(())
}
