//! What has been loaded, so that the same command resumes. Beside its file is a folder for marks and unsent SSTables.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use terrace_import::wire::TableName;

use crate::import::state_file;

const VERSION: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    sstables_version: u32,
    tables: BTreeMap<String, TableState>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TableState {
    /// False while its `schema.cql` runs.
    pub is_created: bool,
    /// The table's id in Terrace's storage.
    pub id: Option<u64>,
    /// The identities of the files that have been loaded.
    pub loaded: BTreeSet<String>,
    /// How many sets of files have begun to load.
    pub rounds: i64,
    /// The files of the set that has begun, and the first token of each of their ranges that is done.
    pub loading: BTreeSet<String>,
    pub done: BTreeSet<i64>,
}

pub struct State {
    path: PathBuf,
    folder: PathBuf,
    saved: Mutex<Saved>,
}

impl State {
    pub fn open(path: &Path) -> Result<Self> {
        let saved: Option<Saved> =
            state_file::read(path).with_context(|| format!("cannot resume from {}", path.display()))?;
        saved.iter().for_each(|_| eprintln!("resuming from {}", path.display()));
        let saved = saved.unwrap_or(Saved { sstables_version: VERSION, ..Saved::default() });
        ensure!(
            saved.sstables_version == VERSION,
            "{} is of another release; remove it to start again",
            path.display()
        );
        let this = Self { path: path.into(), folder: path.with_added_extension("d"), saved: saved.into() };
        // It need not exist.
        let _ = fs::remove_dir_all(this.scratch());
        fs::create_dir_all(this.scratch())
            .with_context(|| format!("cannot create {}; see --state", this.folder.display()))?;
        Ok(this)
    }

    /// Where the marks of a file are, once it has been checked.
    pub fn marks(&self, identity: &str) -> PathBuf {
        self.folder.join(identity)
    }

    pub fn scratch(&self) -> PathBuf {
        self.folder.join("scratch")
    }

    /// `None` if nothing is known of the table.
    pub fn read<T>(&self, name: &TableName, read: impl FnOnce(&TableState) -> T) -> Option<T> {
        self.saved.lock().unwrap_or_else(PoisonError::into_inner).tables.get(&key(name)).map(read)
    }

    /// Changes what is known of a table, and saves it.
    pub fn edit<T>(&self, name: &TableName, edit: impl FnOnce(&mut TableState) -> T) -> Result<T> {
        let mut saved = self.saved.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = edit(saved.tables.entry(key(name)).or_default());
        state_file::write(&self.path, &*saved).map(|()| outcome)
    }

    pub fn remove(&self) -> Result<()> {
        let file = if self.path.exists() { fs::remove_file(&self.path) } else { Ok(()) };
        file.and_then(|()| fs::remove_dir_all(&self.folder))
            .with_context(|| format!("cannot remove {}", self.path.display()))
    }
}

fn key((keyspace, table): &TableName) -> String {
    format!("{keyspace}.{table}")
}
