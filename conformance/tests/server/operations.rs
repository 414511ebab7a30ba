//! What an operator sees: reports, metrics of tables, the log, a drain, and the reasons why a start fails.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;
use terrace_conformance::client::{Bound, Parameters};
use terrace_conformance::harness::{Server, terrace};

use crate::support::{LOGINS, admin, admin_json, connect, lines, start, stdout_of, superuser};

const SCHEMA: [&str; 3] =
    ["CREATE TABLE t (k int PRIMARY KEY, v int)", "CREATE INDEX by_v ON t (v)", "CREATE TABLE tt (k int PRIMARY KEY)"];

#[test]
fn reports_and_metrics_follow_a_table_until_it_goes() -> Result<()> {
    let server = start(&[], &SCHEMA)?;
    let mut connection = connect(&server)?;
    connection.run_all((0..5).map(|k| format!("INSERT INTO tt (k) VALUES ({k})")))?;
    server.admin().flush()?;
    connection.run_all((0..3).map(|k| format!("SELECT * FROM tt WHERE k = {k}")))?;

    let stats = &admin_json(&server, &["tablestats", "shop.tt"])?[0];
    assert_eq!(["writes", "reads", "sstables", "partitions"].map(|key| stats[key].as_u64()), [5, 3, 1, 5].map(Some));
    let text = stdout_of(admin(&server)?.args(["tablestats", "shop", "t"]))?;
    assert_eq!(text.lines().filter_map(|line| line.split(' ').next()).collect::<Vec<_>>(), ["table", "shop.t"]);
    assert!(stdout_of(admin(&server)?.args(["tablestats", "sho"])).is_err());
    let host_id = lines(&connection.run("SELECT host_id FROM system.local")?).concat();
    for verb in ["status", "info"] {
        assert!(stdout_of(admin(&server)?.arg(verb))?.contains(&host_id), "{verb}");
        assert_eq!(admin_json(&server, &[verb])?["connections"], 1);
    }
    assert_eq!(admin_json(&server, &["compactionstats"])?, serde_json::json!({"pending": 0, "running": []}));

    let writes = |labels: &str| server.metric(&format!("terrace_table_writes_total{{{labels}}}"));
    assert_eq!((writes(r#"keyspace="shop",table="tt""#)?, writes(r#"table="t""#)?), (5.0, 0.0));
    connection.run("DROP TABLE tt")?;
    assert!(!server.admin().request("GET", "/metrics")?.contains(r#"table="tt""#));
    Ok(())
}

#[test]
fn a_drain_flushes_and_leaves_only_the_admin_port() -> Result<()> {
    let mut server = start(&[], &[SCHEMA[0], "INSERT INTO t (k) VALUES (1)"])?;
    assert_eq!(stdout_of(admin(&server)?.arg("health"))?, "ok\n");
    for _ in 0..2 {
        assert!(stdout_of(admin(&server)?.arg("drain"))?.starts_with("drained"));
    }
    assert!(TcpStream::connect(server.address()).is_err() && stdout_of(admin(&server)?.arg("health")).is_err());
    let status = admin_json(&server, &["status"])?;
    assert_eq!((&status["state"], &status["tables"][0]["sstables"]), (&"drained".into(), &1.into()));
    admin_json(&server, &["snapshot"])?;
    assert!(server.stop()?.success());
    server.restart()?;
    assert_eq!(lines(&connect(&server)?.run("SELECT k FROM t")?), ["1"]);
    Ok(())
}

#[test]
fn slow_queries_are_logged_as_json_without_values_or_passwords() -> Result<()> {
    let server = Server::start(&[&LOGINS[..], &["log_format=json", "slow_query_threshold=1ms"]].concat())?;
    let mut connection = superuser(&server)?;
    connection.run("CREATE ROLE app WITH PASSWORD = 'hunter2'")?;
    connection.run("CREATE KEYSPACE k WITH replication = {'class': 'SimpleStrategy'}")?;
    connection.run("CREATE TABLE k.t (k int PRIMARY KEY, v text)")?;
    // Twenty thousand partitions take over a millisecond on any machine.
    let keys = (0..20_000).map(|key| key.to_string()).collect::<Vec<_>>().join(",");
    let text = format!("SELECT k /* \"\n */ FROM k.t WHERE v = ? AND k IN ({keys}) ALLOW FILTERING");
    let prepared = connection.prepared(&text)?;
    connection
        .execute(&prepared, &Parameters { values: vec![Bound::Value(b"hunter2".into())], ..Parameters::default() })?;

    let log = server.log();
    let entries = log.lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    let slow: Vec<_> = entries.iter().filter(|entry| entry["message"] == "slow query").collect();
    assert!(slow.len() == 1 && slow[0]["query"] == text[..1000] && !log.contains("hunter2"), "{log}");
    assert_eq!(server.metric("terrace_slow_queries_total")?, 1.0);
    Ok(())
}

#[test]
fn what_stops_a_start_is_said_plainly() -> Result<()> {
    let (folder, taken, running) = (tempfile::tempdir()?, TcpListener::bind("127.0.0.1:0")?, Server::start(&[])?);
    std::fs::write(folder.path().join("file"), "")?;
    for (files, setting, words) in [
        (1024, format!("listen={}", taken.local_addr()?), "the port is in use"),
        (1024, format!("admin_listen={}", taken.local_addr()?), "change `admin_listen`"),
        (1024, format!("data_dir={}", running.folder().join("data").display()), "in use by another Terrace; stop"),
        (1024, "data_dir=file/data".into(), "a file is where a directory should be"),
        (100, "data_dir=data".into(), "open files (file descriptors) is 100"),
    ] {
        let mut command = Command::new("sh");
        command
            .args(["-c", &format!("ulimit -n {files} && exec timeout 60 \"$@\""), "sh"])
            .arg(terrace()?.get_program());
        command.args(["--set", "listen=127.0.0.1:0", "--set", "admin_listen=127.0.0.1:0", "--set", &setting]);
        let message = stdout_of(command.current_dir(&folder)).err().context("the server started")?.to_string();
        assert!(message.contains(words), "{message}");
    }
    Ok(())
}

#[test]
fn completions_know_the_verbs() -> Result<()> {
    for shell in ["bash", "zsh", "fish"] {
        let script = stdout_of(terrace()?.args(["completions", shell]))?;
        assert!(
            ["compactionstats", "clearsnapshot", "from-tls-ca"].iter().all(|word| script.contains(word)),
            "{shell}"
        );
    }
    Ok(())
}
