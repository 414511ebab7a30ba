//! Data directories that earlier code wrote, which every later release must open whole.
//!
//! Each was left by `kill -9`, so it has SSTables, a commit log to replay, a catalogue, an SSD tier and a snapshot. Never
//! change one that has been released. When a format changes, add another, or record the unreleased one again:
//! `cargo test --test server fixtures::record -- --ignored`.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{LOGINS, lines, restore, stdout_of, superuser};

const SMALL: [&str; 2] = ["cache.ssd_size=256KiB", "commitlog.segment_size=64KiB"];
pub const NODE: [&str; 3] = ["cluster.listen=127.0.0.1:0", "cluster.secret=none", "cluster.slices=2"];
/// The folder of the current formats.
const LATEST: &str = "2";
/// The keys of `shop.tokens`, which version 1 lacks.
const TOKENS: Range<u32> = 0..16;
const VIEW: &str = "CREATE MATERIALIZED VIEW shop.by_token AS SELECT * FROM shop.tokens \
                    WHERE k IS NOT NULL AND v IS NOT NULL PRIMARY KEY (v, k)";

/// The statements, in stages. A flush follows each stage but the last, and a compaction the second.
const STAGES: [&[&str]; 4] = [
    &[
        "CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
        "CREATE TYPE shop.place (city text, zip int)",
        "CREATE TABLE shop.t (k text, c decimal, s int STATIC, gone int, l list<int>, m map<text, date>, u place, PRIMARY KEY (k, c))",
        "CREATE TABLE shop.n (k int PRIMARY KEY, v counter)",
        "CREATE INDEX ON shop.t (keys(m)) USING 'sai'",
        "CREATE ROLE reader WITH PASSWORD = 'old password' AND LOGIN = true",
        "GRANT SELECT ON KEYSPACE shop TO reader",
        "INSERT INTO shop.t (k, c, s, gone, l, m) VALUES ('a', 1.50, 7, 1, [1, 2], {'x': '2026-12-24'}) USING TIMESTAMP 10",
        "INSERT INTO shop.t (k, c, u) VALUES ('a', 2, {city: 'Oslo', zip: 150})",
        "INSERT INTO shop.t (k, c) VALUES ('a', 3)",
        "INSERT INTO shop.t (k, c) VALUES ('b', 1)",
    ],
    &["INSERT INTO shop.t (k, c) VALUES ('a', 0) USING TTL 1", "UPDATE shop.n SET v = v + 5 WHERE k = 1"],
    &["DELETE FROM shop.t WHERE k = 'a' AND c > 2", "ALTER TABLE shop.t DROP gone"],
    &[
        "UPDATE shop.t SET l = l + [3] WHERE k = 'a' AND c = 1.50",
        "DELETE FROM shop.t WHERE k = 'b'",
        "UPDATE shop.n SET v = v - 2 WHERE k = 1",
    ],
];

/// Queries, with the rows that those statements should leave.
const ANSWERS: [(&str, &[&str]); 4] = [
    (
        "SELECT c, s, l, m, u FROM shop.t WHERE k IN ('a', 'b')",
        &["1.50, 7, [1, 2, 3], {'x': '2026-12-24'}, null", "2, 7, null, null, {city: 'Oslo', zip: 150}"],
    ),
    ("SELECT k, writetime(s) FROM shop.t WHERE m CONTAINS KEY 'x'", &["'a', 10"]),
    ("SELECT count(*) FROM shop.t", &["2"]),
    ("SELECT v FROM shop.n", &["3"]),
];

/// Text without repeats, which from version 2 is stored in the Huffman code.
fn token(key: u32) -> String {
    const SYMBOLS: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_";
    let states =
        std::iter::successors(Some(key), |state| Some(state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223)));
    states.skip(2).take(400).map(|state| char::from(SYMBOLS[state as usize >> 26])).collect()
}

fn kinds() -> [(&'static str, Vec<&'static str>); 2] {
    [("standalone", [&LOGINS[..], &SMALL].concat()), ("node", [&LOGINS[..], &SMALL, &NODE].concat())]
}

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// Copies a data directory, without the files that hold nothing and without the admin token.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let (name, from) = entry.map(|entry| (entry.file_name(), entry.path()))?;
        if from.is_dir() {
            copy(&from, &to.join(name))?;
        } else if !["lock", "reserve", "spare", "token", "probe"]
            .iter()
            .any(|end| name.to_string_lossy().ends_with(end))
        {
            fs::write(to.join(name), fs::read(from)?)?;
        }
    }
    Ok(())
}

fn answers(server: &Server, query: &str) -> Result<Vec<String>> {
    Ok(lines(&Connection::start_as(server.address(), 4, "reader", "old password")?.run_at(Level::Quorum, query)?))
}

#[test]
fn every_fixture_opens_whole_and_its_snapshot_restores() -> Result<()> {
    assert!(fixtures().join(LATEST).is_dir());
    for version in fs::read_dir(fixtures())? {
        let version = version?.path();
        if version.ends_with("cassandra") {
            continue;
        }
        for (kind, settings) in kinds() {
            let folder = tempfile::tempdir()?;
            let data = format!("data_dir={}", folder.path().join("data").display());
            copy(&version.join(kind), &folder.path().join("data"))?;
            let server = Server::start(&[&settings[..], &[&data]].concat())?;
            assert!(server.metric("terrace_ssd_cache_entries")? > 0.0, "{kind}");
            for (query, rows) in ANSWERS {
                assert_eq!(answers(&server, query)?, rows, "{}: {kind}: {query}", version.display());
            }
            for key in TOKENS.filter(|_| !version.ends_with("1")) {
                let query = format!("SELECT v FROM shop.tokens WHERE k = {key}");
                assert_eq!(answers(&server, &query)?, [format!("'{}'", token(key))]);
                let query = format!("SELECT k FROM shop.by_token WHERE v = '{}'", token(key));
                assert_eq!(answers(&server, &query)?, [key.to_string()]);
            }
            let (restored, _folder) = restore(folder.path().join("data/snapshots/kept"), &LOGINS)?;
            assert_eq!(answers(&restored, "SELECT v FROM shop.n")?, ["5"]);
        }
    }
    Ok(())
}

#[test]
#[ignore = "writes new fixtures"]
fn record() -> Result<()> {
    anyhow::ensure!(!fixtures().join(LATEST).exists(), "raise LATEST first");
    for (kind, settings) in kinds() {
        let mut server = Server::start(&[&settings[..], &["auth.admin_token=a-token-for-the-fixtures"]].concat())?;
        let mut connection = superuser(&server)?;
        let admin = |verb: &[&str]| {
            let mut command = crate::support::admin(&server)?;
            stdout_of(command.env("TERRACE_AUTH__ADMIN_TOKEN", "a-token-for-the-fixtures").args(verb))
        };
        let maintenance: [&[&[&str]]; 4] =
            [&[&["flush"]], &[&["flush"], &["compact"]], &[&["snapshot", "-t", "kept"]], &[]];
        for (stage, (statements, verbs)) in STAGES.into_iter().zip(maintenance).enumerate() {
            connection.run_all(statements)?;
            if stage == 0 {
                connection.run("CREATE TABLE shop.tokens (k int PRIMARY KEY, v text) WITH caching = {'rows_per_partition': 'NONE'}")?;
                connection.run(VIEW)?;
            }
            for key in TOKENS.filter(|key| key % 2 == stage as u32) {
                connection.run(&format!("INSERT INTO shop.tokens (k, v) VALUES ({key}, '{}')", token(key)))?;
            }
            verbs.iter().try_for_each(|verb| admin(verb).map(drop))?;
        }
        connection.run(ANSWERS[0].0)?;
        let written = || server.metric("terrace_ssd_cache_written_bytes_total");
        let before = written()?;
        wait_until("the SSD tier", || Ok(written()? > before))?;
        std::thread::sleep(std::time::Duration::from_secs(2));
        server.kill()?;
        copy(&server.folder().join("data"), &fixtures().join(LATEST).join(kind))?;
    }
    Ok(())
}
