//! Restores to random moments of a cluster's life under load, with nodes killed and a store that fails, against a model.
//!
//! `BACKUP_SOAK_SECONDS` makes that life longer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server};

use super::clusters::CREATE_SHOP;
use super::s3::{self, S3};
use super::{Folder, read, run};
use crate::support::{admin_json, random_text};

const CLIENTS: i64 = 3;
/// Each client has so many pairs of rows, which a logged batch writes or deletes, and one counter.
const PAIRS: i64 = 6;
const OTHER_HALF: i64 = 1000;
const SCHEMA: [&str; 5] = [
    CREATE_SHOP,
    "CREATE TABLE shop.t (k bigint PRIMARY KEY, v bigint, filler text)",
    "CREATE TABLE shop.n (k bigint PRIMARY KEY, v counter)",
    "CREATE TABLE shop.ballast (k bigint PRIMARY KEY, v text)",
    "CREATE MATERIALIZED VIEW shop.by_v AS SELECT k, v FROM shop.t WHERE k IS NOT NULL AND v IS NOT NULL PRIMARY KEY (v, k)",
];

/// A request of a client. Its version is its timestamp.
struct Write {
    /// `None` for an addition to the counter.
    pair: Option<i64>,
    version: i64,
    is_deletion: bool,
    started: Timestamp,
    acknowledged: Option<Timestamp>,
}

fn run_client(client: i64, nodes: &[SocketAddr], is_running: &AtomicBool) -> Vec<Write> {
    let (mut writes, mut connection) = (Vec::new(), None);
    for version in (1..).take_while(|_| is_running.load(Relaxed)) {
        sleep(Duration::from_millis(5));
        connection = connection.or_else(|| Connection::start(nodes[fastrand::usize(..nodes.len())], 4).ok());
        let Some(open) = &mut connection else { continue };
        let (pair, is_deletion) =
            (fastrand::bool().then(|| client * PAIRS + fastrand::i64(0..PAIRS)), fastrand::u8(..6) == 0);
        let edit = |k| match is_deletion {
            true => format!("DELETE FROM shop.t WHERE k = {k};"),
            false => format!(
                "INSERT INTO shop.t (k, v, filler) VALUES ({k}, {version}, '{}');",
                random_text(version as u64, 200)
            ),
        };
        let statement = match pair {
            Some(k) => {
                format!("BEGIN BATCH USING TIMESTAMP {version} {} {} APPLY BATCH", edit(k), edit(k + OTHER_HALF))
            }
            None => format!("UPDATE shop.n SET v = v + 1 WHERE k = {client}"),
        };
        let started = Timestamp::now();
        let acknowledged = open.run_at(Level::Quorum, &statement).ok().map(|_| Timestamp::now());
        connection.take_if(|_| acknowledged.is_none());
        writes.push(Write { pair, version, is_deletion, started, acknowledged });
    }
    writes
}

fn numbers(server: &Server, table: &str) -> Result<BTreeMap<i64, i64>> {
    let parse = |line: String| line.split_once(", ").map_or(Ok((-1, -1)), |(k, v)| Ok((k.parse()?, v.parse()?)));
    read(server, &format!("SELECT k, v FROM {table}"))?.into_iter().map(parse).collect()
}

/// A restored keyspace has what was acknowledged before the moment, and nothing that began after it.
fn check(server: &Server, keyspace: &str, moment: Timestamp, histories: &[Vec<Write>]) -> Result<()> {
    let [rows, view, counters] = ["t", "by_v", "n"].map(|table| numbers(server, &format!("{keyspace}.{table}")));
    let (rows, counters) = (rows?, counters?);
    let view = view?;
    ensure!(rows == view, "the table has {rows:?}, and its view {view:?}");
    let is_acknowledged = |write: &&Write| write.acknowledged.is_some_and(|time| time < moment);
    for (client, writes) in (0..).zip(histories) {
        let begun = |pair| writes.iter().filter(move |write| write.pair == pair && write.started <= moment);
        let (total, range) = (
            counters.get(&client).copied().unwrap_or(0),
            begun(None).filter(is_acknowledged).count()..=begun(None).count(),
        );
        ensure!(range.contains(&(total as usize)), "counter {client} is {total}, and not in {range:?}");
        for k in client * PAIRS..(client + 1) * PAIRS {
            let (found, floor) = (rows.get(&k), begun(Some(k)).rfind(is_acknowledged).map(|write| write.version));
            ensure!(found == rows.get(&(k + OTHER_HALF)), "the batch of {k} is half applied");
            let mut possible = begun(Some(k))
                .filter(|write| Some(write.version) >= floor)
                .map(|it| (!it.is_deletion).then_some(it.version));
            ensure!(
                possible.any(|it| it.as_ref() == found) || (found, floor) == (None, None),
                "{k} is {found:?}, after {floor:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_restore_to_any_moment_has_what_the_model_has() -> Result<()> {
    let (folder, s3) = (Folder::new()?, S3::start()?);
    let url = s3.as_ref().map_or(folder.url.as_str(), |_| s3::URL);
    let mut shared =
        vec!["cluster.slices=3".to_owned(), "memtable.size=8MiB".into(), "commitlog.segment_size=1MiB".into()];
    shared.extend(s3.as_ref().map(S3::endpoint_setting));
    let start = |nodes, own: &[&str]| {
        let settings: Vec<_> = shared.iter().map(String::as_str).chain(own.iter().copied()).collect();
        let mut cluster = Cluster::empty(None, &std::env::temp_dir(), &settings).with_environment(&s3::CREDENTIALS);
        (0..nodes).try_for_each(|_| cluster.add(&[])).and_then(|()| cluster.settle()).map(|()| cluster)
    };
    let mut cluster = start(3, &[&format!("backup.url={url}"), "backup.archive_period=500ms", "backup.period=8s"])?;
    let mut connection = Connection::start(cluster.nodes[0].address(), 4)?;
    connection.run_all(SCHEMA)?;
    // An SSTable that takes several parts to upload.
    let ballast = random_text(0, 13 << 20);
    connection.run(&format!("INSERT INTO shop.ballast (k, v) VALUES (0, '{ballast}')"))?;
    run(&cluster.nodes[0], &["backup"])?;

    let seconds = std::env::var("BACKUP_SOAK_SECONDS").map_or(Ok(15), |seconds| seconds.parse())?;
    let (nodes, is_running, began) =
        (Vec::from_iter(cluster.nodes.iter().map(Server::address)), AtomicBool::new(true), Timestamp::now());
    s3.iter().for_each(|s3| s3.cut_connections(3));
    let histories = thread::scope(|scope| {
        let (nodes, is_running, end) = (&nodes, &is_running, Instant::now() + Duration::from_secs(seconds));
        let clients: Vec<_> =
            (0..CLIENTS).map(|client| scope.spawn(move || run_client(client, nodes, is_running))).collect();
        let set_down =
            |is_down| s3.as_ref().map(|s3| s3.set_down(is_down)).map_or_else(|| folder.set_down(is_down), Ok);
        let pause = || sleep(Duration::from_millis(fastrand::u64(300..2000)));
        let faults = (0..).take_while(|_| Instant::now() < end).try_for_each(|round| {
            pause();
            let node = &mut cluster.nodes[round / 2 % 3];
            match round % 2 {
                0 => node.kill().map(|()| pause()).and_then(|()| node.restart()),
                _ => set_down(true).map(|()| pause()).and_then(|()| set_down(false)),
            }
        });
        is_running.store(false, Relaxed);
        faults.map(|()| clients.into_iter().flat_map(|client| client.join()).collect::<Vec<_>>())
    })?;
    let (ended, acknowledged) =
        (Timestamp::now(), histories.iter().flatten().filter(|it| it.acknowledged.is_some()).count());
    assert!(histories.len() == CLIENTS as usize && acknowledged > 100, "only {acknowledged} writes were acknowledged");
    cluster.settle()?;
    run(&cluster.nodes[1], &["backup"])?;
    assert_eq!(admin_json(&cluster.nodes[2], &["verifybackup"])?["problems"], serde_json::json!([]));
    drop(cluster);

    let target = start(2, &[])?;
    for number in 0..seconds / 3 {
        // Every other moment lies within a batch.
        let batch =
            fastrand::choice(histories[0].iter().filter(|it| it.pair.is_some() && number % 2 == 0).collect::<Vec<_>>());
        let (from, until) = batch.map_or((began, ended), |it| (it.started, it.acknowledged.unwrap_or(it.started)));
        let moment = Timestamp::from_microsecond(fastrand::i64(from.as_microsecond()..=until.as_microsecond()))?;
        let keyspace = format!("at{number}");
        run(&target.nodes[0], &["restore", "--from", url, "--at", &moment.to_string(), "shop", "--as", &keyspace])?;
        check(&target.nodes[1], &keyspace, moment, &histories)
            .map_err(|error| error.context(format!("at {moment}")))?;
        let found = read(&target.nodes[1], &format!("SELECT v FROM {keyspace}.ballast"))?;
        assert!(found.first().is_some_and(|it| it.contains(&ballast)));
        Connection::start(target.nodes[0].address(), 4)?.run(&format!("DROP KEYSPACE {keyspace}"))?;
    }
    println!("{acknowledged} writes were acknowledged, and {} moments restored", seconds / 3);
    Ok(())
}
