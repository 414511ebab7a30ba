//! Nodes that are sick but not dead. A link that is cut needs a network namespace, and is in `drivers/go/linearizability`.

use std::fs;

use anyhow::{Context, Result};
use terrace_conformance::client::Level;
use terrace_conformance::harness::{Cluster, Server, wait_until};

use super::{TABLE, assert_filled, copies, fill, of_each_node, start};
use crate::support::disk::Disk;
use crate::support::{self, admin, admin_json, connect, lines, stdout_of};

const UNCACHED: [&str; 3] = ["cache.ram_size=0", "cache.ssd_size=0", "cluster.slices=3"];
const REBUILDS: &str = "terrace_cluster_rebuilds_total";

/// Three nodes, of which the last has its files on `disk`.
fn start_with_last_on(disk: &Disk) -> Result<Cluster> {
    let mut cluster = start(
        2,
        &["cluster.slices=6", "cluster.capacity=1GiB", "memtable.size=1MiB"],
        &[TABLE, "CREATE TABLE n (k int PRIMARY KEY, v counter)"],
    )?;
    cluster.add(&[&disk.as_data_dir()])?;
    cluster.settle()?;
    fill(&cluster.nodes[0], Level::All, 0..60)?;
    wait_until("even leadership", || Ok(of_each_node(&cluster.nodes[0], "leads")? == [2; 3]))?;
    Ok(cluster)
}

/// Why a node is not ready, if it is not.
fn obstacle(node: &Server) -> Option<String> {
    node.admin().request("GET", "/ready").err().map(|error| error.to_string())
}

/// Waits until the others lead in place of the last node, and then sends each of them every kind of request.
fn assert_others_serve(cluster: &Cluster, state: &str) -> Result<()> {
    for node in &cluster.nodes[..2] {
        wait_until("the others to notice", || Ok(of_each_node(node, "state")?[2] == state))?;
        wait_until("the others to lead", || {
            Ok(of_each_node(node, "leads")?[..2].iter().filter_map(|it| it.as_u64()).sum::<u64>() == 6)
        })?;
    }
    for (node, round) in cluster.nodes[..2].iter().zip(1..) {
        fill(node, Level::Quorum, 0..60 + 30 * round)?;
        let mut connection = connect(node)?;
        for k in 0..20 {
            let (insert, other) = (|k| format!("INSERT INTO t (k, v) VALUES ({k}, {k});"), k + 30);
            connection.run_at(Level::Quorum, &format!("BEGIN BATCH {} {} APPLY BATCH", insert(k), insert(other)))?;
            connection.run_at(Level::Quorum, &format!("UPDATE n SET v = v + 1 WHERE k = {k}"))?;
            assert_eq!(
                lines(&connection.run_at(Level::Quorum, &format!("UPDATE t SET v = {k} WHERE k = {k} IF v = {k}"))?),
                ["true"]
            );
        }
        connection.run_all([format!("CREATE TABLE t{round} (k int PRIMARY KEY)"), format!("DROP TABLE t{round}")])?;
        assert_filled(node, Level::Quorum, 60 + 30 * round);
        assert_eq!(obstacle(node), None);
    }
    Ok(())
}

fn assert_last_recovers(cluster: &Cluster) -> Result<()> {
    wait_until("the node to lead again", || Ok(of_each_node(&cluster.nodes[0], "leads")? == [2; 3]))?;
    cluster.settle()?;
    assert_eq!(obstacle(&cluster.nodes[2]), None);
    assert_filled(&cluster.nodes[2], Level::Quorum, 120);
    assert_eq!(lines(&connect(&cluster.nodes[2])?.run_at(Level::Quorum, "SELECT sum(v) FROM n")?), ["40"]);
    Ok(())
}

#[test]
fn the_others_serve_while_one_disk_is_full() -> Result<()> {
    let Some(disk) = Disk::small()? else { return Ok(()) };
    let cluster = start_with_last_on(&disk)?;
    let filler = disk.fill()?;
    assert_others_serve(&cluster, "full")?;
    assert!(obstacle(&cluster.nodes[2]).is_some_and(|it| it.contains("503") && it.contains("is full")));
    assert!(stdout_of(admin(&cluster.nodes[0])?.arg("status"))?.contains("A DISK IS FULL"));
    // A replica that has no room to work out its digest is not damaged.
    let report = admin(&cluster.nodes[0])?.arg("repair").output()?.stdout;
    assert!(String::from_utf8(report)?.contains("replicas rebuilt: 0"));
    fs::remove_file(filler)?;
    assert_last_recovers(&cluster)
}

#[test]
fn the_others_serve_while_one_disk_hangs_and_its_admin_port_answers() -> Result<()> {
    let Some(disk) = Disk::freezable()? else { return Ok(()) };
    let cluster = start_with_last_on(&disk)?;
    let frozen = disk.freeze()?;
    assert_others_serve(&cluster, "stalled")?;
    let sick = &cluster.nodes[2];
    assert!(obstacle(sick).is_some_and(|it| it.contains("hangs")));
    assert_eq!(sick.metric("terrace_cluster_disk_stalled")?, 1.0);
    assert!(stdout_of(admin(sick)?.arg("status"))?.contains("A DISK HANGS"));
    assert_filled(sick, Level::Quorum, 120);
    drop(frozen);
    assert_last_recovers(&cluster)
}

/// Flushes a node, and changes a byte in the first block of each of its SSTables.
fn damage(node: &Server) -> Result<()> {
    node.admin().flush()?;
    for entry in fs::read_dir(node.folder().join("data"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "sst") {
            let mut bytes = fs::read(&path)?;
            *bytes.get_mut(40).context("an SSTable has a block")? ^= 0x55;
            fs::write(path, bytes)?;
        }
    }
    Ok(())
}

#[test]
fn a_damaged_replica_fails_no_request_and_is_rebuilt_unasked() -> Result<()> {
    let mut cluster = start(3, &UNCACHED, &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..90)?;
    damage(&cluster.nodes[0])?;
    let mut connection = connect(&cluster.nodes[0])?;
    for k in 0..90 {
        assert_eq!(lines(&connection.run(&format!("UPDATE t SET v = {k} WHERE k = {k} IF v = {k}"))?), ["true"]);
        assert_eq!(lines(&connection.run(&format!("SELECT v FROM t WHERE k = {}", 89 - k))?), [(89 - k).to_string()]);
    }
    wait_until("the rebuilds", || Ok(cluster.nodes[0].metric(REBUILDS)? == 3.0))?;
    wait_until("the files to go", || Ok(cluster.nodes[0].metric("terrace_damaged_sstables")? == 0.0))?;
    // The node serves alone, from its own files.
    cluster.nodes.iter_mut().try_for_each(Server::kill)?;
    cluster.nodes[0].restart()?;
    assert_filled(&cluster.nodes[0], Level::One, 90);
    Ok(())
}

#[test]
fn a_node_joins_although_two_of_three_sources_are_damaged() -> Result<()> {
    let mut cluster = start(3, &[&UNCACHED[..], &["cluster.slices=16"]].concat(), &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..200)?;
    cluster.nodes[..2].iter().try_for_each(damage)?;
    cluster.add(&[])?;
    cluster.settle()?;
    assert_filled(&cluster.nodes[3], Level::All, 200);
    Ok(())
}

#[test]
fn a_scrub_finds_damage_that_nothing_reads() -> Result<()> {
    let cluster = start(3, &[&UNCACHED[..], &["scrub.period=2s"]].concat(), &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..90)?;
    damage(&cluster.nodes[1])?;
    wait_until("the rebuilds", || Ok(cluster.nodes[1].metric(REBUILDS)? >= 3.0))?;
    wait_until("the comparisons", || Ok(cluster.sum("terrace_cluster_comparisons_total")? >= 3.0))?;
    assert_eq!(cluster.sum("terrace_cluster_mismatches_total")?, 0.0);
    Ok(())
}

#[test]
fn repair_rebuilds_what_is_damaged_and_says_what_it_could_not_compare() -> Result<()> {
    let mut cluster = start(3, &UNCACHED, &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..90)?;
    connect(&cluster.nodes[0])?.run_all(["DELETE FROM t WHERE k = 89", "INSERT INTO t (k) VALUES (89) USING TTL 1"])?;
    cluster.nodes[0].admin().flush().and_then(|()| cluster.nodes[0].admin().compact())?;
    let repair = |cluster: &Cluster| stdout_of(admin(&cluster.nodes[0])?.args(["repair", "shop"]));
    assert_eq!(repair(&cluster)?, "slices compared: 3; replicas rebuilt: 0; problems: 0\n");

    damage(&cluster.nodes[1])?;
    let report = admin_json(&cluster.nodes[0], &["repair"])?;
    assert_eq!((report["rebuilt"].as_array().map(Vec::len), &report["problems"]), (Some(3), &serde_json::json!([])));
    assert_eq!(cluster.nodes[1].metric(REBUILDS)?, 3.0);

    cluster.nodes[2].kill()?;
    assert!(repair(&cluster).is_err_and(|error| error.to_string().contains("left problems")));
    assert!(stdout_of(admin(&cluster.nodes[0])?.args(["repair", "absent"])).is_err());
    Ok(())
}

#[test]
fn repair_on_a_standalone_node_names_damaged_files() -> Result<()> {
    let server = support::start(&[], &[TABLE, "INSERT INTO t (k, v) VALUES (1, 1)"])?;
    server.admin().flush()?;
    assert_eq!(stdout_of(admin(&server)?.arg("repair"))?, "read every SSTable; damaged: 0\n");
    assert_eq!(obstacle(&server), None);
    damage(&server)?;
    assert!(stdout_of(admin(&server)?.arg("repair")).is_err());
    assert_eq!(server.metric("terrace_damaged_sstables")?, 1.0);
    Ok(())
}

#[test]
fn all_nodes_come_back_on_new_addresses() -> Result<()> {
    let mut cluster = start(4, &[], &[TABLE])?;
    fill(&cluster.nodes[0], Level::Quorum, 0..60)?;
    cluster.move_all()?;
    cluster.settle()?;
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address().to_string()).collect();
    wait_until("the layout to have them", || Ok(of_each_node(&cluster.nodes[3], "cql_address")? == addresses))?;
    cluster.nodes.iter().for_each(|node| assert_filled(node, Level::All, 60));

    cluster.nodes[1..].iter_mut().try_for_each(Server::kill)?;
    wait_until("the last node to be unready", || {
        Ok(obstacle(&cluster.nodes[0]).is_some_and(|it| it.contains("no majority")))
    })
}

#[test]
fn a_node_is_reached_where_it_announces_by_name_and_not_where_it_binds() -> Result<()> {
    let mut cluster = start(1, &[], &[TABLE])?;
    let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
    cluster.add(&[&format!("cluster.listen=0.0.0.0:{port}"), &format!("cluster.announce=localhost:{port}")])?;
    connect(&cluster.nodes[0])?.run(&format!("ALTER KEYSPACE shop {}", copies(2)))?;
    cluster.settle()?;
    assert_eq!(of_each_node(&cluster.nodes[0], "address")?[1], format!("127.0.0.1:{port}"));
    fill(&cluster.nodes[0], Level::All, 0..20)
}
