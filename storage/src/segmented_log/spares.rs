//! Files that are ready to become segments of the commit log: old segments, or new ones filled with zeros.
//!
//! The first write to a block that was only allocated changes the file's extents, which a sync must then record too.
//! A spare's blocks have all been written, so a sync writes the data and nothing else. Nothing depends on a spare,
//! and a start removes those that it finds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::LogFiles;
use crate::env::{Access, Dir, File};
use crate::error::Result;
use crate::signal::Signal;

const EXTENSION: &str = "spare";
/// Zeros are written in small calls, as the page cache may keep each call's worth as one unit, dirty as a whole.
static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
/// The zeros are synced this often, so that the log's own syncs never queue behind much.
const SYNC_SIZE: u64 = 2 << 20;

pub(crate) struct Spares {
    files: LogFiles,
    dir: Dir,
    /// Whether new spares are filled with zeros. That pays only if the log is synced often.
    pub(super) are_zeroed: bool,
    /// The spares, each with its number and its size.
    ready: Mutex<Vec<(u64, File, u64)>>,
    /// The size of the spare that the log will soon ask for; zero if it will not.
    wanted: AtomicU64,
    next_number: AtomicU64,
    /// Notified when a spare is wanted.
    pub signal: Signal,
}

impl Spares {
    pub fn new(files: LogFiles, are_zeroed: bool) -> Result<Self> {
        let dir = files.dir.with_extension(EXTENSION);
        dir.numbers()?.into_iter().for_each(|number| dir.discard(number));
        let (ready, wanted, next_number, signal) = Default::default();
        Ok(Self { files, dir, are_zeroed, ready, wanted, next_number, signal })
    }

    #[inline]
    pub(super) fn want(&self, size: u64) {
        if self.wanted.load(Relaxed) != size {
            self.wanted.store(size, Relaxed);
            self.signal.notify();
        }
    }

    /// The size of the spare that is wanted and not there.
    pub fn missing(&self) -> Option<u64> {
        Some(self.wanted.load(Relaxed)).filter(|&size| size > 0 && self.ready.lock().is_empty())
    }

    /// Makes a spare, for as long as `should_continue`. Blocks.
    pub fn prepare(&self, size: u64, should_continue: impl Fn() -> bool) -> Result<()> {
        let number = self.next_number.fetch_add(1, Relaxed);
        let file = self.dir.create(number, Access::Buffered)?;
        let formatted = format(&self.files, &file, size, || self.are_zeroed && should_continue());
        formatted.and_then(|()| file.sync()).inspect_err(|_| self.dir.discard(number))?;
        self.ready.lock().push((number, file, size));
        Ok(())
    }

    /// Takes over a segment of this size, whose records are no longer needed.
    pub(super) fn recycle(&self, segment: u64, size: u64) -> Result<()> {
        let (file, number) = (self.files.dir.open(segment, Access::Buffered)?, self.next_number.fetch_add(1, Relaxed));
        let file = self.dir.rename(file, &self.dir.name_of(number))?;
        self.ready.lock().push((number, file, size));
        Ok(())
    }

    /// Takes a spare of at least this size, and returns it with its size.
    pub(super) fn take(&self, least: u64) -> Option<(File, u64)> {
        self.ready.lock().pop_if(|(.., size)| *size >= least).map(|(_, file, size)| (file, size))
    }

    /// Removes all spares; or, unless `all`, only those that the log will not need next. Returns whether there were
    /// any.
    pub fn release(&self, all: bool) -> bool {
        let mut ready = self.ready.lock();
        let keep = usize::from(!all && self.wanted.load(Relaxed) > 0).min(ready.len());
        let released = ready.split_off(keep);
        drop(ready);
        released.iter().for_each(|(number, ..)| self.dir.discard(*number));
        !released.is_empty()
    }

    /// The size of all spares on disk.
    pub fn size(&self) -> u64 {
        self.ready.lock().iter().map(|(.., size)| size).sum()
    }
}

/// Gives a file its size and its header, and writes zeros to it for as long as `should_continue`.
pub(super) fn format(files: &LogFiles, file: &File, size: u64, should_continue: impl Fn() -> bool) -> Result<()> {
    file.allocate(size)?;
    for offset in (0..size).step_by(ZEROS.len()).take_while(|_| should_continue()) {
        if offset > 0 && offset % SYNC_SIZE == 0 {
            file.sync()?;
        }
        file.write_at(&ZEROS[..ZEROS.len().min((size - offset) as usize)], offset)?;
    }
    file.write_at(&files.format.header(files.owner), 0)
}
