//! Settings, and `terrace admin`.

use std::fs;
use std::net::SocketAddr;
use std::process::Output;

use anyhow::{Context, Result};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Server, terrace, wait_until};

use crate::fixtures::NODE;
use crate::support::{CREATE_SHOP, LOGINS, connect, lines, random_text, start, stdout_of, superuser};

fn admin(server: &Server, arguments: &[&str]) -> Result<Output> {
    Ok(crate::support::admin(server)?.args(arguments).output()?)
}

#[test]
fn set_beats_the_environment_which_beats_the_file() -> Result<()> {
    let files = tempfile::tempdir()?;
    let toml = "data_dir = 'data-file'\n[commitlog]\ndir = 'log-file'\n[catalogue]\ndir = 'catalogue-file'\n";
    let yaml = "data_dir: data-file\ncommitlog:\n  dir: log-file\ncatalogue:\n  dir: catalogue-file\n";
    for (name, text) in [("terrace.toml", toml), ("terrace.yaml", yaml)] {
        let file = files.path().join(name);
        fs::write(&file, text)?;
        let mut command = terrace()?;
        command.arg("serve").arg("--config").arg(file).args(["--set", "data_dir=data-set"]);
        command.env("TERRACE_DATA_DIR", "data-env").env("TERRACE_COMMITLOG__DIR", "log-env");
        let server = Server::start_with(command)?;
        let mut made =
            fs::read_dir(server.folder())?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
        made.sort();
        assert_eq!(made, ["catalogue-file", "data-set", "log-env", "terrace.log"]);
    }
    Ok(())
}

#[test]
fn a_bad_setting_stops_the_start_and_is_named() -> Result<()> {
    let refusal = |result: Result<Server>| anyhow::Ok(result.err().context("the server started")?.to_string());
    for setting in
        ["colour=red", "cache.colour=red", "memtable.size=large", "cache.ram_size=-1MiB", "commitlog.sync=never"]
    {
        let message = refusal(Server::start(&[setting]))?;
        let key = setting.split('=').next().unwrap_or_default();
        assert!(message.contains(key) && !message.contains("panicked"), "{setting}: {message}");
    }

    let mut command = terrace()?;
    command.env("TERRACE_MEMTABLE__SIZE", "large");
    assert!(refusal(Server::start_with(command))?.contains("memtable.size"));
    let mut command = terrace()?;
    command.args(["--config", "missing.toml"]);
    assert!(refusal(Server::start_with(command))?.contains("missing.toml"));
    Ok(())
}

#[test]
fn the_files_of_a_cassandra_cluster_form_one_here_once_they_have_a_secret() -> Result<()> {
    let block = format!("127.{}.{}", fastrand::u8(1..255), fastrand::u8(..));
    let files = tempfile::tempdir()?;
    let start = |node: u8, settings: &[&str]| {
        let folder = files.path().join(node.to_string());
        fs::create_dir_all(&folder)?;
        fs::write(folder.join("cassandra-rackdc.properties"), format!("dc=east\nrack=r{node}\n"))?;
        // Each lists itself first.
        let yaml = format!(
            "seed_provider: [{{class_name: SimpleSeedProvider, parameters: [{{seeds: '{block}.{node},{block}.1'}}]}}]
listen_address: {block}.{node}
storage_port: 17000
endpoint_snitch: GossipingPropertyFileSnitch
server_encryption_options: {{internode_encryption: all}}
drop_truncate_table_enabled: no
batch_size_fail_threshold: 1KiB"
        );
        fs::write(folder.join("cassandra.yaml"), yaml)?;
        let mut command = terrace()?;
        command.arg("--config").arg(folder.join("cassandra.yaml"));
        command.args(settings.iter().flat_map(|setting| ["--set", setting]));
        Server::start_at(command, files.path(), format!("{block}.{node}:0").parse::<SocketAddr>()?)
    };
    assert!(start(2, &[]).err().context("the server started")?.to_string().contains("cluster.secret"));
    let settings = ["cluster.secret=one", "cluster.slices=2"];
    let (first, second) = (start(1, &settings)?, start(2, &settings)?);
    let mut connection = Connection::start(first.address(), 4)?;
    wait_until("the peer", || {
        Ok(lines(&connection.run("SELECT data_center, rack FROM system.peers")?) == ["'east', 'r2'"])
    })?;
    connection.run_all(&[CREATE_SHOP, "CREATE TABLE shop.t (k int PRIMARY KEY, v text)"])?;
    connection.run_at(Level::Quorum, "INSERT INTO shop.t (k) VALUES (1)")?;
    assert_eq!(lines(&Connection::start(second.address(), 4)?.run_at(Level::Quorum, "SELECT k FROM shop.t")?), ["1"]);

    let insert = |k| format!("INSERT INTO shop.t (k, v) VALUES ({k}, '{}');", random_text(k, 1000));
    assert!(connection.run(&format!("BEGIN BATCH {} {} APPLY BATCH", insert(1), insert(2))).is_err());
    assert!(connection.run("TRUNCATE shop.t").is_err());
    Ok(())
}

#[test]
fn a_node_keeps_its_place_whatever_its_snitch_says_and_admin_needs_only_its_file() -> Result<()> {
    let files = tempfile::tempdir()?;
    let (yaml, data) = (files.path().join("cassandra.yaml"), files.path().join("data"));
    let keys = "endpoint_snitch: GossipingPropertyFileSnitch\nauthenticator: PasswordAuthenticator\ncdc_enabled: true";
    fs::write(&yaml, format!("{keys}\ndata_file_directories: [{}]", data.display()))?;
    fs::write(files.path().join("cassandra-rackdc.properties"), "dc=east\nrack=r1")?;
    let mut command = terrace()?;
    command.arg("--config").arg(&yaml);
    let settings = [&NODE[..], &LOGINS, &["cassandra.ignore=cdc_enabled,endpoint_snitch"]].concat();
    command.args(settings.iter().flat_map(|setting| ["--set", setting]));
    let mut server = Server::start_with(command)?;
    server.stop()?;
    server.set("cassandra.ignore=cdc_enabled");
    server.restart()?;
    assert_eq!(
        lines(&superuser(&server)?.run("SELECT data_center, rack FROM system.local")?),
        ["'datacenter1', 'rack1'"]
    );
    assert!(server.log().contains("endpoint_snitch gives the datacenter \"east\""));
    stdout_of(crate::support::admin(&server)?.arg("--config").arg(&yaml).arg("flush"))?;

    server.stop()?;
    server.set("rack=r1");
    assert!(server.restart().is_err());
    Ok(())
}

#[test]
fn two_servers_cannot_share_a_data_folder() -> Result<()> {
    let first = Server::start(&[])?;
    let setting = format!("data_dir={}", first.folder().join("data").display());
    assert!(Server::start(&[&setting]).is_err());
    first.admin().request("GET", "/health").map(drop)
}

#[test]
fn admin_reports_flushes_and_compacts() -> Result<()> {
    let server = start(&[], &["CREATE TABLE t (k int PRIMARY KEY, v text)"])?;
    let status = admin(&server, &["status"])?;
    assert!(status.status.success() && String::from_utf8(status.stdout)?.contains(&server.address().to_string()));

    let bytes = || server.metric("terrace_sstable_bytes");
    let mut connection = connect(&server)?;
    let mut flushed = 0.0;
    for (seed, scope) in (0..).zip([&["flush"][..], &["flush", "shop"], &["flush", "shop", "t"]]) {
        connection.run(&format!("INSERT INTO t (k, v) VALUES (1, '{}')", random_text(seed, 50_000)))?;
        assert!(admin(&server, scope)?.status.success());
        assert!(bytes()? > flushed + 30_000.0, "{scope:?} wrote nothing");
        flushed = bytes()?;
    }
    assert!(admin(&server, &["compact", "shop", "t"])?.status.success());
    assert!(bytes()? < flushed / 2.0, "overwritten values are still on disk");
    assert_eq!(lines(&connection.run("SELECT v FROM t")?), [format!("'{}'", random_text(2, 50_000))]);
    Ok(())
}

#[test]
fn admin_fails_and_says_why() -> Result<()> {
    let mut server = start(&[], &[])?;
    for arguments in [&["flush", "missing"][..], &["compact", "shop", "missing"]] {
        let output = admin(&server, arguments)?;
        assert!(!output.status.success() && String::from_utf8(output.stderr)?.contains("missing"), "{arguments:?}");
    }
    server.stop()?;
    let output = admin(&server, &["status"])?;
    assert!(!output.status.success() && String::from_utf8(output.stderr)?.contains(&server.admin().0.to_string()));
    Ok(())
}
