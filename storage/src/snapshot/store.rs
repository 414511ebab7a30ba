//! The folder of snapshots: what is in it, and how a snapshot enters and leaves it.
//!
//! While a snapshot is being made or removed, an empty file `UNFINISHED` is in its folder. So after a crash each folder
//! is either whole or known to be a leftover. One with neither that nor a descriptor is not ours, and is left alone.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::descriptor::{DESCRIPTOR_NAME, Descriptor, SnapshotInfo};
use crate::env::{Access, Dir};
use crate::error::{Error, Result};
use crate::model::Seconds;
use crate::sstable::Run;
use crate::tree::{Tree, Version};

const FOLDER: &str = "snapshots";
const UNFINISHED: &str = "UNFINISHED";
const MAX_NAME: usize = 200;

/// A finished snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// The snapshot's name, which is that of its folder.
    pub name: String,
    /// The snapshot's folder.
    pub path: PathBuf,
    /// When the snapshot was taken.
    pub taken: Seconds,
    /// When the snapshot will be removed, if ever.
    pub expires: Option<Seconds>,
    /// The tables whose rows it has. It has the metadata and the options of all.
    pub tables: Vec<String>,
    /// The size of the snapshot's SSTables.
    pub bytes: u64,
    /// How much of that the database no longer shares with it.
    pub own_bytes: u64,
    /// Why the snapshot cannot be read, if it cannot.
    pub problem: Option<String>,
}

/// Lists, creates and removes the folders of snapshots.
pub(crate) struct SnapshotStore {
    dir: Dir,
    infos: Mutex<BTreeMap<String, Result<SnapshotInfo>>>,
    all_files: Mutex<AllFiles>,
    /// Held while a snapshot is made or removed, before any other lock of the database.
    modifying: Mutex<()>,
}

/// The files of all snapshots, kept so that each report of their size need not gather them.
#[derive(Default)]
struct AllFiles {
    /// The snapshots that they were gathered from: each one's name, time and number of files.
    key: Vec<(String, Option<(Seconds, usize)>)>,
    files: BTreeSet<(u64, u64)>,
    bytes: u64,
}

/// A snapshot that is being made. Unless it is finished, dropping it removes its folder.
pub(super) struct Draft<'a> {
    store: &'a SnapshotStore,
    name: &'a str,
    pub dir: Dir,
    is_finished: bool,
    _modifying: MutexGuard<'a, ()>,
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "._-".contains(c)
}

impl SnapshotStore {
    /// Lists the snapshots under a data directory, and removes what a crash left unfinished.
    pub fn open(data_dir: &Dir) -> Self {
        let store = Self {
            dir: data_dir.inside(FOLDER),
            infos: Mutex::default(),
            all_files: Mutex::default(),
            modifying: Mutex::default(),
        };
        for name in store.dir.names().unwrap_or_default() {
            let dir = store.dir.inside(&name);
            if is_unfinished(&dir) {
                tracing::info!(path = ?dir.path(), "removing an unfinished snapshot");
                warn_unless_removed(&dir, remove_files(&dir));
            }
        }
        store.refresh();
        store
    }

    /// Picks up the folders that an operator has added or removed.
    pub fn refresh(&self) {
        let Some(_modifying) = self.modifying.try_lock() else { return };
        let (names, mut known) = (self.dir.names().unwrap_or_default(), self.infos.lock().clone());
        let infos = names.into_iter().filter(|name| !is_unfinished(&self.dir.inside(name))).filter_map(|name| {
            let read = || Descriptor::read(&self.dir.inside(&name)).map(|it| it.map(|it| it.info)).transpose();
            let info = known.remove(&name).filter(Result::is_ok).or_else(read)?;
            Some((name, info))
        });
        let infos = infos.collect();
        *self.infos.lock() = infos;
    }

    pub fn has(&self, name: &str) -> bool {
        self.infos.lock().contains_key(name)
    }

    pub fn list(&self, version: &Version) -> Vec<Snapshot> {
        let live = live_files(version.trees());
        let mut snapshots: Vec<_> = self.infos.lock().iter().map(|(name, it)| self.describe(name, it, &live)).collect();
        snapshots.sort_by_key(|snapshot| snapshot.taken);
        snapshots
    }

    /// One snapshot, which is of these trees.
    pub fn get<'t>(&self, name: &str, trees: impl Iterator<Item = &'t Arc<Tree>>) -> Option<Snapshot> {
        let live = live_files(trees);
        self.infos.lock().get(name).map(|info| self.describe(name, info, &live))
    }

    fn describe(&self, name: &str, info: &Result<SnapshotInfo>, live: &BTreeSet<(u64, u64)>) -> Snapshot {
        let blank = Snapshot { name: name.into(), path: self.dir.path().join(name), ..Snapshot::default() };
        match info {
            Ok(info) => Snapshot {
                taken: info.taken,
                expires: info.expires(),
                tables: info.tables.clone(),
                bytes: info.bytes(),
                own_bytes: info.files.iter().filter(|file| !live.contains(file)).map(|(_, size)| size).sum(),
                ..blank
            },
            Err(problem) => Snapshot { problem: Some(problem.to_string()), ..blank },
        }
    }

    /// For each table of a snapshot: its name, the size of its files, and that of those which the database no longer uses.
    pub fn tables_of(&self, name: &str, version: &Version) -> Result<Vec<(String, u64, u64)>> {
        let descriptor = self.has(name).then(|| Descriptor::read(&self.dir.inside(name))).transpose()?.flatten();
        let Some(Descriptor { info, manifest, .. }) = descriptor else { return Ok(Vec::new()) };
        let mut tables: BTreeMap<_, BTreeSet<_>> = info.tables.into_iter().map(|it| (it, BTreeSet::new())).collect();
        for entry in manifest.tables.values() {
            let files = entry.sstables.values().map(|(_, file)| (file.id.number, file.size));
            tables.entry(entry.options.name.clone()).and_modify(|all| all.extend(files));
        }
        let live = live_files(version.trees());
        let sizes = |(name, files): (String, BTreeSet<(u64, u64)>)| {
            (name, files.iter().map(|file| file.1).sum(), files.difference(&live).map(|file| file.1).sum())
        };
        Ok(tables.into_iter().map(sizes).collect())
    }

    /// How many snapshots there are, and the disk space that removing them all would free.
    pub fn usage(&self, version: &Version) -> (usize, u64) {
        let all = self.all_files();
        let live = if all.files.is_empty() { BTreeSet::new() } else { live_files(version.trees()) };
        (all.key.len(), all.bytes - live.intersection(&all.files).map(|(_, size)| size).sum::<u64>())
    }

    /// How much of these runs lies in files that a snapshot has too.
    pub fn shared_bytes(&self, runs: &[Arc<Run>]) -> u64 {
        let all = self.all_files();
        let sstables = runs.iter().flat_map(|run| &run.sstables).take_while(|_| !all.files.is_empty());
        sstables.filter(|it| all.files.contains(&(it.file.number(), it.file.info.size))).map(|it| it.size()).sum()
    }

    fn all_files(&self) -> MutexGuard<'_, AllFiles> {
        let infos = self.infos.lock();
        let key: Vec<_> = infos
            .iter()
            .map(|(name, info)| (name.clone(), info.as_ref().ok().map(|it| (it.taken, it.files.len()))))
            .collect();
        let mut all = self.all_files.lock();
        if all.key != key {
            let files: BTreeSet<_> = infos.values().flatten().flat_map(|info| &info.files).copied().collect();
            *all = AllFiles { key, bytes: files.iter().map(|(_, size)| size).sum(), files };
        }
        all
    }

    /// Makes the folder of a new snapshot.
    pub(super) fn begin<'a>(&'a self, name: &'a str) -> Result<Draft<'a>> {
        if name.len() > MAX_NAME || !name.starts_with(char::is_alphanumeric) || !name.chars().all(is_name_char) {
            return Err(Error::Refused(format!(
                "a snapshot's name is a letter or digit, then letters, digits, '.', '_' and '-', \
                 and at most {MAX_NAME} in all; not {name:?}"
            )));
        }
        let (_modifying, dir) = (self.modifying.lock(), self.dir.inside(name));
        dir.create_itself()?;
        if !dir.names()?.is_empty() {
            return Err(Error::Refused(format!("the snapshot {name} exists; choose another name, or clear that one")));
        }
        let draft = Draft { store: self, name, dir, is_finished: false, _modifying };
        draft.dir.create_named(UNFINISHED)?;
        draft.dir.sync()?;
        Ok(draft)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.refresh();
        self.remove_locked(name, &self.modifying.lock())
    }

    fn remove_locked(&self, name: &str, _modifying: &MutexGuard<'_, ()>) -> Result<()> {
        let (dir, absent) = (self.dir.inside(name), || Error::Refused(format!("there is no snapshot {name:?}")));
        self.has(name).then_some(()).ok_or_else(absent)?;
        match dir.create_named(UNFINISHED) {
            Ok(_) => dir.sync()?,
            // Removing a snapshot is how disk space is freed.
            Err(Error::Full(_)) => {}
            Err(error) => return Err(error),
        }
        self.infos.lock().remove(name);
        remove_files(&dir)
    }

    /// Removes a snapshot whose time is up, if there is one.
    pub fn expire(&self, now: Seconds) -> Result<bool> {
        let Some(modifying) = self.modifying.try_lock() else { return Ok(false) };
        let is_due =
            |info: &Result<SnapshotInfo>| info.iter().filter_map(SnapshotInfo::expires).any(|expires| expires <= now);
        let due = self.infos.lock().iter().find(|(_, info)| is_due(info)).map(|(name, _)| name.clone());
        let Some(name) = due else { return Ok(false) };
        tracing::info!(name, "removing a snapshot that has expired");
        if let Err(error) = self.remove_locked(&name, &modifying) {
            // The removal is not tried again until the snapshot has been listed anew.
            self.infos.lock().insert(name, Err(error.clone()));
            return Err(error);
        }
        Ok(true)
    }
}

impl Draft<'_> {
    /// Turns the draft into a snapshot, once its SSTables are in its folder.
    pub fn finish(mut self, descriptor: Descriptor) -> Result<()> {
        let file = self.dir.create_named(DESCRIPTOR_NAME)?;
        file.write_at(&descriptor.encode(), 0).and_then(|()| file.sync())?;
        self.dir.sync()?;
        self.dir.remove_named(UNFINISHED)?;
        self.is_finished = true;
        self.store.infos.lock().insert(self.name.to_owned(), Ok(descriptor.info));
        self.dir.sync()
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            warn_unless_removed(&self.dir, remove_files(&self.dir));
        }
    }
}

fn is_unfinished(dir: &Dir) -> bool {
    dir.open_named(UNFINISHED, Access::ReadOnly).is_ok_and(|marker| marker.is_some())
}

/// Removes an unfinished snapshot, its marker last. The descriptor goes first, since a full disk may have had no
/// room for a marker.
fn remove_files(dir: &Dir) -> Result<()> {
    dir.remove_named(DESCRIPTOR_NAME)?;
    dir.sync()?;
    dir.numbers()?.into_iter().try_for_each(|number| dir.remove_named(&dir.name_of(number)))?;
    dir.sync()?;
    dir.remove_named(UNFINISHED)?;
    dir.remove_itself()
}

fn warn_unless_removed(dir: &Dir, removal: Result<()>) {
    if let Err(error) = removal {
        tracing::warn!(path = ?dir.path(), %error, "cannot remove an unfinished snapshot");
    }
}

/// The SSTables that a snapshot can share with the database.
fn live_files<'t>(trees: impl Iterator<Item = &'t Arc<Tree>>) -> BTreeSet<(u64, u64)> {
    let all = trees.flat_map(|tree| tree.sstables()).map(|sstable| &sstable.file.info);
    all.filter(|info| !info.id.is_fast).map(|info| (info.id.number, info.size)).collect()
}
