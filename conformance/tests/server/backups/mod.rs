//! Backups and restores. The store is a folder, but for `moments`, which uses S3 if `SEAWEEDFS` names that server's binary.

mod clusters;
mod damage;
mod moments;
mod restores;
mod s3;
mod store;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tempfile::TempDir;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{admin, lines, random_text, stdout_of};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v text)";
const LAST_BACKUP: &str = "terrace_backup_last_timestamp_seconds";
const UPLOADED: &str = r#"terrace_backup_uploaded_bytes_total{of="sstables"}"#;

/// A store in a folder.
struct Folder {
    dir: TempDir,
    url: String,
    setting: String,
}

impl Folder {
    fn new() -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let url = format!("file://{}/store", dir.path().display());
        Ok(Self { setting: format!("backup.url={url}"), url, dir })
    }

    /// The objects of one kind, of all databases, in the order of their names.
    fn objects(&self, kind: &str) -> Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for database in fs::read_dir(self.dir.path().join("store"))? {
            paths.extend(fs::read_dir(database?.path().join(kind)).into_iter().flatten().flatten().map(|it| it.path()));
        }
        paths.sort();
        Ok(paths)
    }

    fn size_of(&self, kind: &str) -> Result<u64> {
        self.objects(kind)?.iter().map(|path| Ok(fs::metadata(path)?.len())).sum()
    }

    /// Makes every request fail, or work again.
    fn set_down(&self, is_down: bool) -> Result<()> {
        let [store, aside] = ["store", "aside"].map(|name| self.dir.path().join(name));
        // A request may create the folder anew at any moment, so the two are swapped in one step.
        if is_down {
            fs::write(&aside, "")?;
        }
        let (here, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
        Ok(rustix::fs::renameat_with(here, &store, here, &aside, exchange)?)
    }
}

fn run(server: &Server, arguments: &[&str]) -> Result<String> {
    stdout_of(admin(server)?.args(arguments))
}

#[track_caller]
fn assert_fails(server: &Server, arguments: &[&str], phrase: &str) {
    match run(server, arguments) {
        Ok(output) => panic!("{arguments:?} has succeeded: {output}"),
        Err(error) => assert!(error.to_string().contains(phrase), "{arguments:?}: {error}"),
    }
}

fn now() -> String {
    jiff::Timestamp::now().to_string()
}

fn await_first_backup(server: &Server) -> Result<()> {
    wait_until("the first backup", || Ok(server.metric(LAST_BACKUP)? > 0.0))
}

/// Waits until the archive has all that has been written.
fn await_archive(server: &Server) -> Result<()> {
    let now = jiff::Timestamp::now().as_microsecond() as f64 / 1e6;
    wait_until("the log to be archived", || Ok(server.metric("terrace_backup_archived_timestamp_seconds")? > now))
}

fn read(server: &Server, statement: &str) -> Result<BTreeSet<String>> {
    Ok(lines(&Connection::start(server.address(), 4)?.run_at(Level::Quorum, statement)?).into_iter().collect())
}

/// Gives these rows of `shop.t` a thousand letters each.
fn fill(server: &Server, keys: std::ops::Range<u64>) -> Result<()> {
    let insert = |k| format!("INSERT INTO shop.t (k, v) VALUES ({k}, '{}')", random_text(k, 1000));
    Connection::start(server.address(), 4)?.run_all(keys.map(insert))
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
