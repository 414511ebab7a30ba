//! Finds SSTables, and the table of each.
//!
//! ```text
//! KEYSPACE/TABLE-ID/                    the files in use
//! KEYSPACE/TABLE-ID/backups/            incremental backups
//! KEYSPACE/TABLE-ID/snapshots/TAG/      with a schema.cql, which names the table wherever the folder is
//! KEYSPACE/TABLE/                       as for sstableloader
//! ```

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use terrace_import::Problem;
use terrace_import::sstable::{DATA, SsTable};
use terrace_import::wire::TableName;
use uuid::Uuid;

use super::script;
use crate::import::selection::Selection;

/// How long a file that is still being linked or copied is waited for.
const PATIENCE: Duration = Duration::from_secs(30);
/// The snapshots that Cassandra takes by itself, of rows that were then removed.
const AUTOMATIC: [&str; 3] = ["dropped-", "truncated-", "pre-scrub-"];
const MAX_DEPTH: usize = 32;

#[derive(Clone)]
pub struct FoundFile {
    pub path: PathBuf,
    /// As [`SsTable::identity`], in hexadecimal.
    pub identity: String,
    pub size: u64,
    /// The id that its table had in Cassandra, if its folder says.
    pub table_id: Option<Uuid>,
}

#[derive(Default)]
pub struct FoundTable {
    pub files: Vec<FoundFile>,
    /// The `schema.cql` files.
    pub scripts: Vec<PathBuf>,
}

pub type Found = BTreeMap<TableName, FoundTable>;

pub struct Discovery<'a> {
    roots: Vec<PathBuf>,
    snapshot: Option<&'a str>,
    selection: Selection,
    follows: bool,
    /// Whether [`Discovery::find`] has been called.
    has_run: bool,
    /// The table that each `schema.cql` names.
    names: HashMap<PathBuf, Option<TableName>>,
    known: HashMap<PathBuf, FoundFile>,
    /// The files that cannot be opened yet, and since when.
    waiting: HashMap<PathBuf, Instant>,
}

struct Folder {
    name: TableName,
    table_id: Option<Uuid>,
    files: Vec<PathBuf>,
    script: Option<PathBuf>,
    /// Whether it has the files in use, among which compactions make new ones.
    is_live: bool,
}

impl<'a> Discovery<'a> {
    pub fn new(roots: &[PathBuf], snapshot: Option<&'a str>, selection: &Selection, follows: bool) -> Result<Self> {
        let absolute = |root: &PathBuf| root.canonicalize().with_context(|| format!("cannot read {}", root.display()));
        let (roots, (names, known, waiting)) = (roots.iter().map(absolute).collect::<Result<_>>()?, Default::default());
        let mut this =
            Self { roots, snapshot, selection: Selection::new(&[]), follows, has_run: false, names, known, waiting };
        let folders = this.folders()?;
        let has_snapshot =
            |tag| folders.iter().flat_map(|it| &it.files).any(|it| it.parent().is_some_and(|it| it.ends_with(tag)));
        ensure!(
            snapshot.is_none_or(has_snapshot),
            "--sstables has no snapshot {:?} with SSTables",
            snapshot.unwrap_or_default()
        );
        let tables: Vec<_> = folders.into_iter().map(|Folder { name, .. }| (name.0, Some(name.1))).collect();
        this.selection = selection.resolve("--sstables", &tables)?;
        Ok(this)
    }

    /// Whether the last search has left out files that are not whole yet.
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// All tables with their files. Of several copies of a file, one is listed.
    pub fn find(&mut self) -> Result<Found> {
        let (mut found, mut seen, waiting) = (Found::new(), HashSet::new(), std::mem::take(&mut self.waiting));
        for Folder { name, table_id, files, script, is_live } in self.folders()? {
            if !self.selection.has_table(&name.0, &name.1) {
                continue;
            }
            let table = found.entry(name.clone()).or_default();
            table.scripts.extend(script);
            for path in files {
                if !(self.known.contains_key(&path) || is_live && self.has_run) {
                    self.open(&path, table_id, waiting.get(&path).copied())?;
                }
                let file = self.known.get(&path).filter(|file| seen.insert((name.clone(), file.identity.clone())));
                table.files.extend(file.cloned());
            }
        }
        self.has_run = true;
        Ok(found)
    }

    fn open(&mut self, path: &Path, table_id: Option<Uuid>, waiting_since: Option<Instant>) -> Result<()> {
        let since = waiting_since.unwrap_or_else(Instant::now);
        let may_wait = self.follows && since.elapsed() < PATIENCE;
        // Its digest is a part of its identity, and may be the last of its files to arrive.
        let digest = PathBuf::from(path.to_string_lossy().replace(DATA, "Digest.crc32"));
        match SsTable::open(path) {
            Ok(_) if may_wait && since.elapsed() < PATIENCE / 10 && !digest.exists() => {
                _ = self.waiting.insert(path.into(), since)
            }
            Ok(sstable) => {
                let (identity, size) = (format!("{:032x}", sstable.identity()), sstable.size());
                self.known.insert(path.into(), FoundFile { path: path.into(), identity, size, table_id });
            }
            Err(error) if may_wait && !matches!(error.problem, Problem::Unsupported(_)) => {
                _ = self.waiting.insert(path.into(), since)
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    fn folders(&mut self) -> Result<Vec<Folder>> {
        let (mut folders, mut queue) = (Vec::new(), Vec::from_iter(self.roots.iter().map(|root| (root.clone(), 0))));
        while let Some((path, depth)) = queue.pop() {
            ensure!(depth < MAX_DEPTH, "the folders are nested too deeply at {}", path.display());
            let entries = fs::read_dir(&path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let (mut files, mut is_live) = (Vec::new(), false);
            for entry in entries.with_context(|| format!("cannot read {}", path.display()))? {
                let name = entry.file_name().to_string_lossy().into_owned();
                let is_wanted = match self.snapshot {
                    _ if !path.ends_with("snapshots") => true,
                    Some(tag) => name == tag,
                    None => !AUTOMATIC.iter().any(|start| name.starts_with(start)),
                };
                // A name with a dot in front is an index's, or that of a copy that is not finished.
                if name.starts_with('.') || !is_wanted {
                } else if name.ends_with(DATA) {
                    files.push(entry.path());
                } else if !entry.file_type()?.is_file() && entry.path().is_dir() {
                    is_live |= name == "backups" || name == "snapshots";
                    queue.push((entry.path(), depth + 1));
                }
            }
            if self.snapshot.is_some()
                && !path.ends_with("backups")
                && !path.parent().is_some_and(|it| it.ends_with("snapshots"))
            {
                files.clear();
            }
            files.sort();
            folders.extend(self.folder(&path, files, is_live)?);
        }
        Ok(folders)
    }

    fn folder(&mut self, path: &Path, files: Vec<PathBuf>, is_live: bool) -> Result<Option<Folder>> {
        let names: Vec<_> = path.iter().map(|name| name.to_string_lossy()).collect();
        let (keyspace, folder) = match &names[..] {
            [.., keyspace, table, kind, _] if kind == "snapshots" => (keyspace, table),
            [.., keyspace, table, kind] if kind == "backups" => (keyspace, table),
            [.., keyspace, table] => (keyspace, table),
            _ => return Ok(None),
        };
        let split = folder.rsplit_once('-').and_then(|(table, id)| Some((table, Uuid::try_parse(id).ok()?)));
        let (table, table_id) = (split.map_or(&**folder, |it| it.0), split.map(|it| it.1));
        let script = Some(path.join("schema.cql")).filter(|it| it.is_file());
        if let Some(script) = script.as_ref().filter(|it| !self.names.contains_key(*it)) {
            self.names.insert(script.clone(), script::table_of(script)?);
        }
        let name =
            script.as_ref().and_then(|it| self.names[it].clone()).unwrap_or((keyspace.to_string(), table.into()));
        let is_of_table = !files.is_empty() || script.is_some() || table_id.is_some();
        Ok(is_of_table.then_some(Folder { name, table_id, files, script, is_live }))
    }
}
