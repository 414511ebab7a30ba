//! SSTables that Cassandra wrote from the `workload`, with its answers.
//!
//! An archive has the snapshot `first` and the incremental backups of the keyspace `moved`, without their indexes. Its
//! `answers.json` has the answers at the snapshot and at the end, then statements that show what tombstones and row markers
//! there are, and the answers after those.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, thread};

use anyhow::Result;
use serde_json::{Value, json};
use tempfile::TempDir;
use terrace_conformance::client::Connection;

use super::answers;
use super::live::Node;
use super::workload::{self, ALTERATIONS, Workload};

pub const VERSIONS: [&str; 5] = ["3.11", "4.0", "4.1", "5.0-big", "5.0-bti"];
const KEPT: [&str; 6] = ["Data.db", "Statistics.db", "CompressionInfo.db", "CRC.db", "Digest.crc32", "schema.cql"];

pub struct Fixture {
    pub folder: TempDir,
    pub answers: Value,
}

fn archive(version: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/cassandra/{version}.tar.zst"))
}

/// All files below a folder.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("it can be read").map(|entry| entry.expect("it can be read").path());
    let mut files: Vec<_> = entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

impl Fixture {
    pub fn open(version: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        tar::Archive::new(zstd::Decoder::new(File::open(archive(version))?)?).unpack(folder.path())?;
        Ok(Self { answers: serde_json::from_slice(&fs::read(folder.path().join("answers.json"))?)?, folder })
    }

    /// The files whose paths have all these parts.
    pub fn files(&self, parts: &[&str]) -> Vec<PathBuf> {
        let has_parts = |path: &PathBuf| parts.iter().all(|part| path.to_string_lossy().contains(part));
        files_in(self.folder.path()).into_iter().filter(has_parts).collect()
    }

    /// Checks a Terrace that has been given all files.
    pub fn assert_whole(&self, connection: &mut Connection) -> Result<()> {
        connection.run("USE moved")?;
        assert!(answers::assert_same(connection, &self.answers["at_end"])? > 1_000);
        connection.run_all(
            self.answers["probes"]
                .as_array()
                .expect("`record` has made it")
                .iter()
                .map(|it| it.as_str().expect("`record` has made it")),
        )?;
        // Some of them get their timestamps from the server.
        let values = self.answers["after_probes"]
            .as_array()
            .expect("`record` has made it")
            .iter()
            .filter(|it| it["query"].to_string().contains('*'));
        answers::assert_same(connection, &values.cloned().collect()).map(drop)
    }
}

/// `FIXTURE` is one of [`VERSIONS`], and `CASSANDRA_NODES` one node with `incremental_backups` and an empty data directory.
#[test]
#[ignore = "needs Cassandra"]
fn record() -> Result<()> {
    let (node, version) = (Node::all()?.remove(0), env::var("FIXTURE")?);
    let connection = &mut workload::create(node.address, 1)?;
    let mut workload = Workload::new(connection, 1);
    let mut write_and_flush = |connection: &mut Connection, more: &[&str]| {
        connection.run_all(std::iter::repeat_with(|| workload.next()).take(500))?;
        connection.run_all(more)?;
        node.nodetool(&["flush", "moved"])
    };
    node.nodetool(&["disableautocompaction", "moved"])?;
    connection.run_all(Workload::large_partition())?;
    let counters =
        ["a", "b", "c"].map(|name| format!("UPDATE counts SET a = a + 1, b = b + 2 WHERE name = '{name}' AND n = 0"));
    let expiring =
        "INSERT INTO lz4 (k, a, b, c, v, s) VALUES (-2, 0, '', 0, 'expired', {'x'}) USING TIMESTAMP 150 AND TTL 1";
    write_and_flush(connection, &[&counters[0], &counters[1], &counters[2], expiring])?;
    thread::sleep(Duration::from_secs(2));
    write_and_flush(connection, &ALTERATIONS)?;
    node.nodetool(&["snapshot", "-t", "first", "moved"])?;
    let at_snapshot = answers::record(connection)?;
    write_and_flush(
        connection,
        &["DELETE a FROM counts WHERE name = 'a' AND n = 0", "DELETE FROM counts WHERE name = 'b'"],
    )?;
    write_and_flush(
        connection,
        &[
            "DELETE FROM counts WHERE name = 'c' AND n >= 0",
            "DELETE FROM lz4 USING TIMESTAMP 101 WHERE k = -1 AND a >= 90",
        ],
    )?;
    let at_end = answers::record(connection)?;

    // What expires would depend on when it is run.
    let is_lasting = |statement: &String| !statement.contains("TTL") || statement.contains("TTL 0");
    let mut probes: Vec<_> = std::iter::repeat_with(|| workload.next()).filter(is_lasting).take(600).collect();
    probes.extend(
        (0..150)
            .step_by(3)
            .map(|a| format!("INSERT INTO lz4 (k, a, b, c) VALUES (-1, {a}, 'a', 1) USING TIMESTAMP 100")),
    );
    probes.push("INSERT INTO lz4 (k, a, b, c, v, s) VALUES (-2, 0, '', 0, 'older', {'x'}) USING TIMESTAMP 149".into());
    connection.run_all(&probes)?;
    let answers = json!({ "at_snapshot": at_snapshot, "at_end": at_end, "probes": probes, "after_probes": answers::record(connection)? });

    let mut out = tar::Builder::new(zstd::Encoder::new(File::create(archive(&version))?, 19)?.auto_finish());
    let mut add = |path: &Path, bytes: &[u8]| {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o644);
        out.append_data(&mut header, path, bytes)
    };
    add(Path::new("answers.json"), &serde_json::to_vec(&answers)?)?;
    for path in files_in(&node.data.join("moved")) {
        let name = path.to_string_lossy();
        let is_saved = (name.contains("/snapshots/first/") || name.contains("/backups/")) && !name.contains("/.");
        if is_saved && KEPT.iter().any(|end| name.ends_with(end)) {
            add(path.strip_prefix(&node.data)?, &fs::read(&path)?)?;
        }
    }
    Ok(out.finish()?)
}
