//! A file system in memory that fails on request, and is as unkind in a power cut as POSIX allows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{Access, DirLock, FileHandle, FileSystem};

/// The unit in which unsynced data reaches the disk, or does not.
const SECTOR: usize = 512;

/// A [`FileSystem`] for tests. Clones share their files.
#[derive(Clone, Default)]
pub struct MemoryFs(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    names: BTreeMap<PathBuf, Inode>,
    durable_names: BTreeMap<PathBuf, Inode>,
    locks: BTreeSet<PathBuf>,
    calls: u64,
    failing: Range<u64>,
    failing_under: PathBuf,
    quota: Option<(PathBuf, usize)>,
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Default)]
struct Contents {
    current: Vec<u8>,
    durable: Vec<u8>,
}

impl MemoryFs {
    /// Lets `after` more calls pass, then fails `count` calls. Only paths below `under` count.
    pub fn fail(&self, under: impl Into<PathBuf>, after: u64, count: u64) {
        let mut state = self.0.lock();
        (state.calls, state.failing, state.failing_under) = (0, after..after.saturating_add(count), under.into());
    }

    /// Makes the files below `under` behave as on a device of this size.
    pub fn limit(&self, under: impl Into<PathBuf>, size: usize) {
        self.0.lock().quota = Some((under.into(), size));
    }

    /// What a power cut might leave. For each unsynced name, size and sector, `survives` says whether it does.
    pub fn power_cut(&self, mut survives: impl FnMut() -> bool) -> Self {
        let state = self.0.lock();
        let mut names = BTreeMap::new();
        for path in state.names.keys().chain(state.durable_names.keys()).collect::<BTreeSet<_>>() {
            if let Some(inode) = if survives() { &state.names } else { &state.durable_names }.get(path) {
                let current = inode.lock().after_power_cut(&mut survives);
                names.insert(path.clone(), Arc::new(Mutex::new(Contents { durable: current.clone(), current })));
            }
        }
        Self(Arc::new(Mutex::new(State { durable_names: names.clone(), names, ..State::default() })))
    }

    /// The paths of all files.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.lock().names.keys().cloned().collect()
    }

    /// Changes a file behind its reader's back, if it exists.
    pub fn tamper(&self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        if let Some(inode) = self.0.lock().names.get(path) {
            let mut contents = inode.lock();
            change(&mut contents.current);
            contents.durable = contents.current.clone();
        }
    }

    fn call(&self, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        if path.starts_with(&state.failing_under) {
            state.calls += 1;
            if state.failing.contains(&(state.calls - 1)) {
                return Err(io::Error::other("injected failure"));
            }
        }
        Ok(state)
    }

    fn handle(&self, path: &Path, inode: &Inode) -> Box<dyn FileHandle> {
        Box::new(MemoryFile { fs: self.clone(), path: path.to_owned(), inode: inode.clone() })
    }
}

impl Contents {
    fn after_power_cut(&self, survives: &mut impl FnMut() -> bool) -> Vec<u8> {
        let mut left = self.durable.clone();
        if survives() {
            left.resize(self.current.len(), 0);
        }
        for (old, new) in left.chunks_mut(SECTOR).zip(self.current.chunks(SECTOR)) {
            let len = old.len().min(new.len());
            if old[..len] != new[..len] && survives() {
                old[..len].copy_from_slice(&new[..len]);
            }
        }
        left
    }
}

impl FileSystem for MemoryFs {
    fn create(&self, path: &Path, _: Access) -> io::Result<Box<dyn FileHandle>> {
        let mut state = self.call(path)?;
        let inode = state.names.entry(path.to_owned()).or_default();
        inode.lock().current.clear();
        Ok(self.handle(path, inode))
    }

    fn open(&self, path: &Path, _: Access) -> io::Result<Box<dyn FileHandle>> {
        Ok(self.handle(path, self.call(path)?.names.get(path).ok_or(ErrorKind::NotFound)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.call(from)?;
        let inode = state.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(path)?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.call(dir)?;
        let inside = state.names.keys().filter(|path| path.parent() == Some(dir));
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_string_lossy().into_owned())).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.call(dir).map(drop)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.call(dir)?;
        state.durable_names.retain(|path, _| path.parent() != Some(dir));
        let inside = state.names.iter().filter(|(path, _)| path.parent() == Some(dir));
        state.durable_names.extend(inside.map(|(path, inode)| (path.clone(), inode.clone())));
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<Option<DirLock>> {
        let taken = self.call(path)?.locks.insert(path.to_owned());
        Ok(taken.then(|| Box::new(MemoryLock { fs: self.clone(), path: path.to_owned() }) as DirLock))
    }
}

struct MemoryLock {
    fs: MemoryFs,
    path: PathBuf,
}

impl Drop for MemoryLock {
    fn drop(&mut self) {
        self.fs.0.lock().locks.remove(&self.path);
    }
}

struct MemoryFile {
    fs: MemoryFs,
    path: PathBuf,
    inode: Inode,
}

impl MemoryFile {
    fn call(&self) -> io::Result<MutexGuard<'_, Contents>> {
        drop(self.fs.call(&self.path)?);
        Ok(self.inode.lock())
    }
}

impl FileHandle for MemoryFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let contents = self.call()?;
        let bytes = contents.current.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.allocate(offset + bytes.len() as u64)?;
        self.inode.lock().current[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let state = self.fs.call(&self.path)?;
        if let Some((under, quota)) = state.quota.as_ref().filter(|(under, _)| self.path.starts_with(under)) {
            let others = state.names.iter().filter(|(path, _)| path.starts_with(under) && **path != self.path);
            if size as usize + others.map(|(_, inode)| inode.lock().current.len()).sum::<usize>() > *quota {
                return Err(ErrorKind::StorageFull.into());
            }
        }
        let current = &mut self.inode.lock().current;
        current.extend_from_slice(&vec![0; (size as usize).saturating_sub(current.len())]);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let contents = &mut *self.call()?;
        contents.durable.clone_from(&contents.current);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.call()?.current.len() as u64)
    }
}
