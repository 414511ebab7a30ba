//! Copies, on the SSD, of the part of each file that follows its data: filters, index pages and summary.
//!
//! A copy is the same bytes, so its checksums are bound to the file that it was made from. It is not synced. One that
//! is torn, damaged or of another file fails them, and is made again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::SsTableFile;
use crate::env::{Access, Dir, Env, File};
use crate::error::Result;
use crate::options::Options;

const EXTENSION: &str = "index";
const CHUNK: u64 = 1 << 20;
/// The queue is swept of files that have gone once it has this many more of them than live ones.
const SLACK: usize = 64;

#[derive(Default)]
pub(crate) struct IndexCopies {
    /// `None` if there is no SSD tier.
    dir: Option<Dir>,
    /// The size of each copy, by the number of its file.
    sizes: Mutex<BTreeMap<u64, u64>>,
    bytes: AtomicU64,
    /// The files that have no copy, the oldest first.
    missing: Mutex<VecDeque<Weak<SsTableFile>>>,
}

impl IndexCopies {
    /// Finds the copies of the files that have these index sizes, and removes all others.
    pub fn open(options: &Options, env: &Env, size_of: impl Fn(u64) -> Option<u64>) -> Self {
        let list = || {
            let dir = Dir::lock(&env.fs, &options.ssd_cache_dir, EXTENSION).ok()?;
            dir.numbers().ok().zip(Some(dir))
        };
        let Some((numbers, dir)) = (options.ssd_cache_size > 0).then(list).flatten() else { return Self::default() };
        let mut sizes = BTreeMap::new();
        for number in numbers {
            match size_of(number) {
                Some(size) => _ = sizes.insert(number, size),
                None => dir.discard(number),
            }
        }
        Self { dir: Some(dir), bytes: sizes.values().sum::<u64>().into(), sizes: sizes.into(), ..Self::default() }
    }

    /// The size of all copies.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn has(&self, number: u64) -> bool {
        self.dir.is_some() && self.sizes.lock().contains_key(&number)
    }

    pub(super) fn open_copy(&self, number: u64) -> Option<File> {
        self.dir.as_ref()?.open(number, Access::ReadOnly).ok().map(File::without_read_ahead)
    }

    /// Queues a file to be copied, unless it has a copy or cannot have one.
    pub fn want(&self, file: &Arc<SsTableFile>) {
        if self.dir.is_some() && file.info.header.version > 1 && !file.info.id.is_fast && !self.has(file.number()) {
            let mut missing = self.missing.lock();
            missing.push_back(Arc::downgrade(file));
            if missing.len() > 2 * file.context.files.count() as usize + SLACK {
                missing.retain(|file| file.strong_count() > 0);
            }
        }
    }

    /// Takes the next file that lacks a copy off the queue.
    pub fn next_missing(&self) -> Option<Arc<SsTableFile>> {
        let next = || self.missing.lock().pop_front();
        std::iter::from_fn(next).filter_map(|file| file.upgrade()).find(|file| !self.has(file.number()))
    }

    /// Makes a file's copy. Blocks.
    pub fn copy(&self, file: &Arc<SsTableFile>) -> Result<()> {
        let (Some(dir), info) = (&self.dir, &file.info) else { return Ok(()) };
        let write = || {
            let copy = dir.create(file.number(), Access::Buffered)?;
            for offset in (info.index_start..info.size).step_by(CHUNK as usize) {
                let mut chunk = vec![0; CHUNK.min(info.size - offset) as usize];
                file.read_raw(&mut chunk, offset)?;
                copy.write_at(&chunk, offset - info.index_start)?;
            }
            Ok(())
        };
        write().inspect_err(|_| dir.discard(file.number()))?;
        self.sizes.lock().insert(file.number(), info.size - info.index_start);
        self.bytes.fetch_add(info.size - info.index_start, Relaxed);
        Ok(())
    }

    /// Removes a file's copy. Returns whether it had one.
    pub(super) fn remove(&self, number: u64) -> bool {
        let Some(size) = self.sizes.lock().remove(&number) else { return false };
        self.dir.iter().for_each(|dir| dir.discard(number));
        self.bytes.fetch_sub(size, Relaxed);
        true
    }
}
