//! The one seam through which files, the clock and randomness come in.
//!
//! `os` is the real thing, and [`MemoryFs`] one that fails on request and loses what was not synced.
//! The rest of the crate uses them through `Dir` and `File`, which name the path in every error. The `uring` reads many
//! at once.

mod dir;
mod file;
mod fs;
mod memory;
mod os;
mod uring;

use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::sync::Arc;

pub(crate) use dir::Dir;
pub(crate) use file::File;
pub use fs::{Access, DIRECT_ALIGNMENT, DirLock, DiskSpace, FileHandle, FileSystem};
pub use memory::MemoryFs;
pub(crate) use uring::Ring;

use crate::model::{Seconds, Timestamp};

/// The time of day.
pub trait Clock: Send + Sync {
    /// Microseconds since 1970. It may step back.
    fn now(&self) -> Timestamp;

    /// Seconds since 1970.
    fn seconds(&self) -> Seconds {
        self.now().div_euclid(1_000_000)
    }

    /// Waits until the clock shows this time. A clock that a test sets does not advance by waiting, so by default it
    /// returns.
    fn wait_until(&self, _time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(async {})
    }
}

/// A database's access to files, time and randomness.
#[derive(Clone)]
pub struct Env {
    /// The database's files.
    pub fs: Arc<dyn FileSystem>,
    /// The database's clock.
    pub clock: Arc<dyn Clock>,
    /// The database's only randomness: the id of a new database, and the seed of the cache's hash.
    pub seed: u64,
}

impl Env {
    /// The operating system's files and clock.
    pub fn system() -> Self {
        Self { fs: Arc::new(os::OsFs), clock: Arc::new(os::OsClock), seed: RandomState::new().hash_one(()) }
    }

    /// An empty file system in memory, with the operating system's clock.
    pub fn in_memory() -> Self {
        Self { fs: Arc::new(MemoryFs::default()), ..Self::system() }
    }
}
