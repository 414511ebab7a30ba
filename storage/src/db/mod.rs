//! The database: the parts of this crate, put together.
//!
//! - State: an immutable `version` of all trees, changed through the `forest` and made durable by a `checkpoint`, in the
//!   `manifest`.
//! - Writes: `queue`, then `commit`. A node of a cluster logs `notes` instead.
//! - Reads: `read`, whose misses share `flights` to the `disk`. `foresight` prepares for them. A `hollow` tree
//!   asks another node instead.
//! - Upkeep: `flush` and `compaction`, which both `rewrite`; `expiry`; the `pending_purge` of those two; and
//!   `refill`. `workers` runs them, and
//!   `health` holds their failures. `space` keeps room on the disks for them.
//! - For operators: `snapshot`, and `status` with its `tasks` and `traffic`.
//! - Offline: `verify` and `salvage`.

mod checkpoint;
mod commit;
mod compaction;
mod disk;
mod expiry;
mod flights;
mod flush;
mod foresight;
mod forest;
mod health;
mod hollow;
mod manifest;
mod notes;
mod open;
mod pending_purge;
mod pick;
mod queue;
mod read;
mod record;
mod refill;
mod rewrite;
mod salvage;
mod shared;
mod snapshot;
mod space;
mod status;
mod tasks;
mod traffic;
mod verify;
mod version;
mod workers;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use disk::Disk;
pub use hollow::Origin;
pub use notes::{Interpreter, LogSegment};
use parking_lot::Mutex;
pub use record::{Note, Record};
pub use salvage::salvage;
use shared::Shared;
pub use snapshot::{Snapshot, restore};
pub use status::{Status, TableStatus};
pub use tasks::Task;
pub use verify::{Damage, Loss, Report, verify};

use crate::cache::Admission;
use crate::command::{Command, Metadata};
use crate::env::{Env, Ring};
use crate::error::{Error, Result};
use crate::model::TableId;
use crate::mutation::Mutation;
use crate::options::Options;
use crate::pool::Pool;

/// A handle to an open database. Clones share it. Its futures need no particular runtime.
///
/// Dropping the last handle without [`Database::close`] is like a crash: the next start replays the log.
#[derive(Clone)]
pub struct Database(Arc<Handle>);

struct Handle {
    shared: Arc<Shared>,
    workers: Mutex<Vec<JoinHandle<()>>>,
    ring: Ring,
    ssd_reads: Pool,
    disk: Disk,
}

impl Database {
    /// Opens the database in the directories of `options`, or creates one. Install the metrics recorder first.
    pub fn open(options: Options, env: Env) -> Result<Self> {
        Self::open_with(options, env, None)
    }

    /// Like [`Database::open`], for a database whose log may hold [`Note`]s. It keeps all of those until
    /// [`Database::keep_notes_from`] is called.
    pub fn open_with(options: Options, env: Env, interpreter: Option<Interpreter<'_>>) -> Result<Self> {
        let read_threads = if options.background { options.read_threads.max(1) } else { 0 };
        let shared = Arc::new(open::open(options, env, interpreter)?);
        let handle = Handle {
            workers: Mutex::default(),
            ring: Ring::new(read_threads, shared.metrics.clone()),
            ssd_reads: Pool::new("ssd-read", read_threads),
            disk: Disk::new(read_threads, shared.read_memory.clone()),
            shared,
        };
        if handle.shared.options.background {
            workers::start(&handle.shared, &mut handle.workers.lock())?;
        }
        Ok(Self(Arc::new(handle)))
    }

    /// An empty database in memory, for tests. It has no threads, so every future is ready at once.
    pub fn in_memory() -> Result<Self> {
        Self::open(Options { background: false, ssd_cache_size: 0, ..Options::new("data") }, Env::in_memory())
    }

    #[inline]
    fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// The files, clock and seed that it was opened with.
    pub fn env(&self) -> &Env {
        &self.shared().env
    }

    /// Makes a write. When this returns, it is as durable as [`SyncMode`](crate::SyncMode) says, and reads see it.
    ///
    /// If the future is dropped, the write is made whole or not at all.
    pub async fn write(&self, mutation: Mutation) -> Result<()> {
        self.submit(Record::Mutation(mutation), None).await
    }

    /// Like [`Database::write`], and drops `guard` only when the write is visible or has failed, even if the future
    /// is dropped before. This is how a latch is held across a read and the write that depends on it.
    pub async fn write_holding(&self, mutation: Mutation, guard: Box<dyn Send>) -> Result<()> {
        self.submit(Record::Mutation(mutation), Some(guard)).await
    }

    /// Changes tables and metadata. It is logged and ordered like a write.
    pub async fn command(&self, command: Command) -> Result<()> {
        self.submit(Record::Command(command), None).await
    }

    async fn submit(&self, record: Record, guard: Option<Box<dyn Send>>) -> Result<()> {
        let shared = self.shared();
        if let Record::Mutation(mutation) = &record {
            match (mutation.encoded().len(), shared.options.max_mutation_size) {
                (0, _) => return Ok(()),
                (size, limit) if size > limit => return Err(Error::TooLarge { size, limit }),
                _ => shared.check_room()?,
            }
        } else {
            shared.make_way();
        }
        shared.complete(shared.queue.push(record, guard).await?).await
    }

    /// The metadata that commands have left.
    pub fn metadata(&self) -> Metadata {
        Metadata::clone(&self.shared().forest.version().metadata)
    }

    fn trees_of(&self, tables: &[TableId]) -> Vec<TableId> {
        self.shared().forest.version().trees_of(tables)
    }

    /// Writes out the memtables of these tables. Blocks until it is done. Unknown tables are skipped.
    pub fn flush(&self, tables: &[TableId]) -> Result<()> {
        self.trees_of(tables).into_iter().try_for_each(|table| self.shared().flush(table))?;
        self.shared().shrink_log()
    }

    /// Merges the SSTables of each of these tables into one, or one for each of its time windows. Blocks until it is
    /// done. Unknown tables are skipped.
    pub fn compact(&self, tables: &[TableId]) -> Result<()> {
        self.trees_of(tables).into_iter().try_for_each(|table| self.shared().compact_windows(table, |_| true))
    }

    /// Moves what write-back has put on the fast device to the data directory. Blocks until it is done.
    pub fn destage(&self, tables: &[TableId]) -> Result<()> {
        let mut trees = self.trees_of(tables).into_iter();
        trees.try_for_each(|table| self.shared().compact_windows(table, |sstable| sstable.id().is_fast))
    }

    /// Changes the thresholds of the tables that do not set their own, until the database is closed.
    pub fn set_admission(&self, admission: Admission) {
        self.shared().cache.set_admission(admission);
    }

    /// Does one piece of the work of the background threads, for a database that has none. Returns whether any was due.
    pub fn step(&self) -> Result<bool> {
        let shared = self.shared();
        // A failure of the cache device is counted, and concerns no caller.
        let tended = shared.cache.ssd().is_some_and(|ssd| ssd.maintain().unwrap_or(false));
        shared.cache.tick(shared.env.clock.seconds());
        let tended = shared.tend_disks()? || shared.album.expire(shared.env.clock.seconds())? || tended;
        Ok(shared.flush_what_is_due()? || shared.refill()? || shared.compact_what_is_due()? || tended)
    }

    /// Refuses further writes, ends the background threads, and flushes every table, so that the next start has no
    /// log to replay. Blocks until it is done. What a full disk has no room for stays in the log.
    pub fn close(&self) -> Result<()> {
        self.0.stop_workers();
        let shared = self.shared();
        shared.with_log(|log| log.sync().and_then(|()| log.prove_synced()))?;
        shared.room.spares.release(true);
        let emptied = self.empty_log();
        shared.room.spares.release(true);
        match emptied {
            Err(error @ Error::Full(_)) => tracing::warn!(%error, "the next start will replay the commit log"),
            emptied => emptied?,
        }
        Ok(())
    }

    fn empty_log(&self) -> Result<()> {
        self.flush(&self.tables())?;
        if let Some(Err(error)) = self.shared().cache.ssd().map(|ssd| ssd.close()) {
            tracing::warn!(%error, "the SSD tier will start empty");
        }
        self.shared().with_log(|log| log.start_segment())?;
        self.shared().checkpoint()
    }
}

impl Handle {
    fn stop_workers(&self) {
        let shared = &self.shared;
        shared.health.begin_closing();
        shared.queue.close();
        shared.progress.ring();
        shared.log_grew.ring();
        shared.room.spares.signal.ring();
        shared.cache.ssd().inspect(|ssd| ssd.signal.ring());
        self.workers.lock().drain(..).for_each(|worker| drop(worker.join()));
        shared.is_tended.store(false, Relaxed);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop_workers();
    }
}
