//! Nodes that start on empty directories, or on an earlier copy of their own, and snapshots of nodes that have been away.

use std::fs;
use std::path::Path;

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server, wait_until};

use super::{TABLE, assert_filled, await_down, copies, fill, host_id, start};
use crate::support::{admin, admin_json, connect, lines, restore, stdout_of};

fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let (from, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
        if from.is_dir() { copy_tree(&from, &to)? } else { fs::copy(from, to).map(drop)? }
    }
    Ok(())
}

/// Keeps a copy of a running node's files, as a snapshot of its virtual machine would, in the folder `earlier`.
fn keep_copy(node: &Server) -> Result<()> {
    node.set_paused(true)?;
    copy_tree(&node.folder().join("data"), &node.folder().join("earlier"))?;
    node.set_paused(false)
}

/// Waits until a node has stopped by itself, and has said this.
fn await_refusal(node: &Server, words: &str) -> Result<()> {
    wait_until(words, || Ok(node.log().contains(words) && node.admin().metrics().is_err()))
}

#[test]
fn an_empty_folder_does_not_evict_a_node_whose_copies_are_needed() -> Result<()> {
    for factor in [1, 2] {
        let mut cluster =
            start(3, &["cluster.slices=3"], &[&format!("ALTER KEYSPACE shop {}", copies(factor)), TABLE])?;
        fill(&cluster.nodes[0], Level::All, 0..60)?;
        let id = host_id(&cluster.nodes[1])?;
        cluster.nodes[1].kill()?;

        cluster.nodes[1].set("data_dir=unmounted");
        let refusal = cluster.nodes[1].restart().expect_err("it is refused").to_string();
        assert!(refusal.contains(&format!("cluster.replace={id}")), "{refusal}");

        cluster.nodes[1].set("data_dir=data");
        cluster.nodes[1].restart()?;
        cluster.settle()?;
        assert_filled(&cluster.nodes[1], Level::All, 60);

        // When cluster.replace names the old node, it is replaced. Every slice then serves again, with the rows that
        // another node had.
        cluster.nodes[1].kill()?;
        cluster.nodes[1].set("data_dir=unmounted");
        cluster.nodes[1].set(&format!("cluster.replace={id}"));
        cluster.nodes[1].restart()?;
        cluster.settle()?;
        let left = lines(&connect(&cluster.nodes[1])?.run_at(Level::All, "SELECT k FROM t")?).len();
        assert!(if factor == 1 { (20..60).contains(&left) } else { left == 60 }, "{left} rows of {factor} copies");
        fill(&cluster.nodes[1], Level::All, 0..60)?;
    }
    Ok(())
}

#[test]
fn one_of_two_nodes_is_not_replaced_by_its_address() -> Result<()> {
    let mut cluster = start(2, &["cluster.slices=2"], &[TABLE])?;
    cluster.nodes[1].kill()?;
    cluster.nodes[1].set("data_dir=unmounted");
    let refusal = cluster.nodes[1].restart().expect_err("it is refused").to_string();
    assert!(refusal.contains("cluster.replace"), "{refusal}");
    Ok(())
}

#[test]
fn an_only_seed_on_an_empty_folder_stops_when_its_cluster_calls() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=3"], &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..20)?;
    let (seeds, seed) = (format!("cluster.seeds={}", cluster.link_address(0)), &mut cluster.nodes[0]);
    seed.kill()?;
    seed.set(&seeds);
    seed.set("data_dir=unmounted");
    drop(seed.restart());
    await_refusal(seed, "cluster.replace")?;

    seed.set("data_dir=data");
    seed.restart()?;
    cluster.settle()?;
    assert_filled(&cluster.nodes[0], Level::All, 20);
    Ok(())
}

#[test]
fn a_node_on_earlier_files_stops_and_the_others_go_on() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=3"], &[TABLE])?;
    keep_copy(&cluster.nodes[2])?;
    fill(&cluster.nodes[0], Level::All, 0..40)?;
    cluster.nodes[2].kill()?;
    cluster.nodes[2].set("data_dir=earlier");
    drop(cluster.nodes[2].restart());
    await_refusal(&cluster.nodes[2], "lost entries that it had acknowledged")?;
    fill(&cluster.nodes[0], Level::Quorum, 40..60)?;

    cluster.wipe(2)?;
    cluster.settle()?;
    assert_filled(&cluster.nodes[2], Level::All, 60);
    Ok(())
}

#[test]
fn the_only_node_with_some_writes_stops_and_can_be_made_to_keep_them() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=3"], &[TABLE])?;
    let others = [host_id(&cluster.nodes[0])?, host_id(&cluster.nodes[2])?];
    cluster.nodes[2].kill()?;
    fill(&cluster.nodes[0], Level::Quorum, 0..20)?;
    keep_copy(&cluster.nodes[0])?;
    fill(&cluster.nodes[1], Level::Quorum, 20..60)?;
    assert_filled(&cluster.nodes[1], Level::Quorum, 60);
    cluster.nodes[1].set_paused(true)?;
    cluster.nodes[0].kill()?;
    cluster.nodes[0].set("data_dir=earlier");
    cluster.nodes[0].restart()?;
    cluster.nodes[2].restart()?;
    wait_until("new leaders", || Ok(connect(&cluster.nodes[0])?.run_at(Level::Quorum, "SELECT k FROM t").is_ok()))?;

    cluster.nodes[1].set_paused(false)?;
    await_refusal(&cluster.nodes[1], "applied writes that its leader lacks")?;

    let mut survivor = cluster.nodes.remove(1);
    cluster.nodes.clear();
    survivor.restart()?;
    stdout_of(admin(&survivor)?.args(["removenode", "--force"]).args(others))?;
    cluster.nodes.push(survivor);
    cluster.settle()?;
    assert_filled(&cluster.nodes[0], Level::All, 60);
    Ok(())
}

#[test]
fn a_node_that_has_been_away_catches_up_for_a_snapshot_or_refuses() -> Result<()> {
    let mut cluster = start(3, &["cluster.slices=3"], &[TABLE])?;
    let restored = |snapshot: &serde_json::Value| restore(snapshot["path"].as_str().unwrap_or_default(), &[]);
    fill(&cluster.nodes[0], Level::All, 0..20)?;
    cluster.nodes[2].kill()?;
    fill(&cluster.nodes[0], Level::Quorum, 20..600)?;
    connect(&cluster.nodes[0])?
        .run_all(["CREATE TABLE later (k int PRIMARY KEY)", "INSERT INTO later (k) VALUES (7)"])?;

    set_others_paused(&cluster, true)?;
    cluster.nodes[2].restart()?;
    await_down(&cluster.nodes[2], 2)?;
    let refusal = stdout_of(admin(&cluster.nodes[2])?.arg("snapshot")).expect_err("it is refused").to_string();
    assert!(refusal.contains("no majority") && refusal.contains("--force"), "{refusal}");
    assert_eq!(admin_json(&cluster.nodes[2], &["listsnapshots"])?, serde_json::json!([]));
    let forced = admin_json(&cluster.nodes[2], &["snapshot", "--force"])?;
    assert!(forced["warning"].as_str().is_some_and(|it| it.contains("may lack")), "{forced}");
    assert_filled(&restored(&forced)?.0, Level::One, 20);

    set_others_paused(&cluster, false)?;
    await_down(&cluster.nodes[2], 0)?;
    let current = admin_json(&cluster.nodes[2], &["snapshot"])?;
    let (copy, _folder) = restored(&current)?;
    assert!(current["warning"].is_null());
    assert_filled(&copy, Level::One, 600);
    assert_eq!(lines(&Connection::start(copy.address(), 4)?.run("SELECT k FROM shop.later")?), ["7"]);
    Ok(())
}

fn set_others_paused(cluster: &Cluster, is_paused: bool) -> Result<()> {
    cluster.nodes[..2].iter().try_for_each(|node| node.set_paused(is_paused))
}
