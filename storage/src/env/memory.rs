//! A file system in memory that fails on request, and in a power cut loses as much as POSIX allows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{Access, DirLock, DiskSpace, FileHandle, FileSystem};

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
    cached_percent: u8,
    /// How many more calls pass before the next interruption, and what it is.
    interruption: Option<(u64, Interruption)>,
}

type Interruption = Box<dyn FnOnce(&MemoryFs) + Send>;

impl State {
    /// The size of the device that holds `path`, and how much of it is used; `None` if it has no limit.
    fn device(&self, path: &Path) -> Option<(usize, usize)> {
        let (under, size) = self.quota.as_ref().filter(|(under, _)| path.starts_with(under))?;
        Some((*size, self.used(under)))
    }

    fn used(&self, under: &Path) -> usize {
        let inside = self.names.iter().filter(|(path, _)| path.starts_with(under));
        let inodes: BTreeMap<_, _> = inside.map(|(_, inode)| (Arc::as_ptr(inode), inode)).collect();
        inodes.values().map(|inode| inode.lock().current.len()).sum()
    }
}

type Inode = Arc<Mutex<Contents>>;

#[derive(Default)]
struct Contents {
    current: Vec<u8>,
    durable: Vec<u8>,
    /// What the next sync writes. A failed one forgets it, as Linux does.
    dirty: Vec<Range<usize>>,
}

impl MemoryFs {
    /// Lets `after` more calls pass, then fails `count` calls. Only paths below `under` count.
    pub fn fail(&self, under: impl Into<PathBuf>, after: u64, count: u64) {
        let mut state = self.0.lock();
        (state.calls, state.failing, state.failing_under) = (0, after..after.saturating_add(count), under.into());
    }

    /// Makes the files below `under` behave as on a device of this size.
    pub fn limit(&self, under: impl Into<PathBuf>, size: usize) {
        let mut state = self.0.lock();
        (state.quota, state.interruption) = (Some((under.into(), size)), None);
    }

    /// Lets `after` more calls pass, and then leaves no free space anywhere, until the next [`MemoryFs::limit`].
    pub fn fill(&self, after: u64) {
        self.interrupt(after, |fs| {
            let mut state = fs.0.lock();
            state.quota = Some((PathBuf::new(), state.used(Path::new(""))));
        });
    }

    /// Lets `after` more calls pass, and does `work` on the thread that makes the next, before that call.
    pub fn interrupt(&self, after: u64, work: impl FnOnce(&Self) + Send + 'static) {
        self.0.lock().interruption = Some((after, Box::new(work)));
    }

    /// Lets this share of the reads that must not wait succeed, as if the operating system had their pages. Which ones do
    /// follows from their offsets. At first it is none.
    pub fn set_page_cache(&self, percent: u8) {
        self.0.lock().cached_percent = percent;
    }

    /// How many calls have counted since [`MemoryFs::fail`].
    pub fn calls(&self) -> u64 {
        self.0.lock().calls
    }

    /// What a power cut might leave. For each unsynced name, size and sector, `survives` says whether it does.
    pub fn power_cut(&self, mut survives: impl FnMut() -> bool) -> Self {
        let state = self.0.lock();
        let mut names = BTreeMap::new();
        for path in state.names.keys().chain(state.durable_names.keys()).collect::<BTreeSet<_>>() {
            if let Some(inode) = if survives() { &state.names } else { &state.durable_names }.get(path) {
                let current = inode.lock().after_power_cut(&mut survives);
                let contents = Contents { durable: current.clone(), current, dirty: Vec::new() };
                names.insert(path.clone(), Arc::new(Mutex::new(contents)));
            }
        }
        Self(Arc::new(Mutex::new(State { durable_names: names.clone(), names, ..State::default() })))
    }

    /// The paths of all files.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.lock().names.keys().cloned().collect()
    }

    /// Changes a file's contents directly, if it exists.
    pub fn tamper(&self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        if let Some(inode) = self.0.lock().names.get(path) {
            let mut contents = inode.lock();
            change(&mut contents.current);
            contents.durable = contents.current.clone();
        }
    }

    fn call(&self, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        match state.interruption.take() {
            Some((0, work)) => MutexGuard::unlocked(&mut state, || work(self)),
            later => state.interruption = later.map(|(calls, work)| (calls - 1, work)),
        }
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

    fn link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.call(to)?;
        let inode = state.names.get(from).ok_or(ErrorKind::NotFound)?.clone();
        if state.names.contains_key(to) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        state.names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.call(path)?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.call(dir)?;
        // A directory exists while there is a file in it.
        let inside: BTreeSet<_> =
            state.names.keys().filter_map(|path| path.strip_prefix(dir).ok()?.iter().next()).collect();
        Ok(inside.into_iter().map(|name| name.to_string_lossy().into_owned()).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        self.call(dir).map(drop)
    }

    fn remove_dir(&self, dir: &Path) -> io::Result<()> {
        let is_empty = !self.call(dir)?.names.keys().any(|path| path.starts_with(dir));
        if is_empty { Ok(()) } else { Err(ErrorKind::DirectoryNotEmpty.into()) }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.call(dir)?;
        state.durable_names.retain(|path, _| path.parent() != Some(dir));
        let inside = state.names.iter().filter(|(path, _)| path.parent() == Some(dir));
        state.durable_names.extend(inside.map(|(path, inode)| (path.clone(), inode.clone())));
        Ok(())
    }

    fn space(&self, dir: &Path) -> io::Result<DiskSpace> {
        Ok(self.0.lock().device(dir).map_or(DiskSpace::UNLIMITED, |(size, used)| DiskSpace {
            device: 1,
            total: size as u64,
            free: size.saturating_sub(used) as u64,
        }))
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

    fn read_at_once(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let is_cached =
            xxhash_rust::xxh3::xxh3_64(&offset.to_le_bytes()) % 100 < self.fs.0.lock().cached_percent.into();
        if is_cached { self.read_at(buffer, offset) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.allocate(range.end as u64)?;
        let mut contents = self.inode.lock();
        contents.current[range.clone()].copy_from_slice(bytes);
        contents.dirty.push(range);
        Ok(())
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let state = self.fs.call(&self.path)?;
        let old = self.inode.lock().current.len();
        if size as usize > old {
            if state.device(&self.path).is_some_and(|(quota, used)| used + (size as usize - old) > quota) {
                return Err(ErrorKind::StorageFull.into());
            }
            let mut contents = self.inode.lock();
            contents.current.extend_from_slice(&vec![0; size as usize - old]);
            contents.dirty.push(old..size as usize);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let called = self.fs.call(&self.path).map(drop);
        let Contents { current, durable, dirty } = &mut *self.inode.lock();
        let dirty = std::mem::take(dirty);
        called?;
        durable.resize(current.len(), 0);
        for range in dirty.into_iter().filter(|range| range.end <= current.len()) {
            durable[range.clone()].copy_from_slice(&current[range]);
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.call()?.current.len() as u64)
    }
}
