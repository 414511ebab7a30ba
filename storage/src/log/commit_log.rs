//! The commit log of an open database: its lock, its size limit, its syncs and its spare segments.
//!
//! Any failure of the log stops writes, unless it is only that the disk is full.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::diagnostics::Histogram;
use crate::env::Clock;
use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::free_space::FreeSpace;
use crate::health::Health;
use crate::metrics::Metrics;
use crate::model::{LogPosition, Seconds};
use crate::options::{Options, SyncMode};
use crate::record::Record;
use crate::segmented_log::{Frame, Log, LogFiles, LogOffset, read_window};
use crate::signal::Signal;

/// After this long without a write, the log releases the spare segments that it does not need.
const IDLE_PERIOD: Seconds = 5;
/// A log that takes less than this is not worth shrinking.
const SMALL_LOG: u64 = 1 << 20;
const SEQUENTIAL_READ: u64 = 1 << 20;

/// One file of the commit log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogSegment {
    /// The position of the segment's first record.
    pub first: LogPosition,
    /// The bytes written to the segment.
    pub bytes: u64,
}

impl LogSegment {
    pub(crate) fn start(&self) -> LogOffset {
        LogOffset { segment: self.first, offset: HEADER_LEN as u64 }
    }
}

/// The lock of the segments, which are `None` only while they are being replayed.
pub(super) type LockedLog<'a> = MutexGuard<'a, Option<Log>>;

pub(crate) struct CommitLog {
    log: Mutex<Option<Log>>,
    files: LogFiles,
    sync_mode: SyncMode,
    /// A copy of [`Log::size`] that can be read without the lock.
    size: AtomicU64,
    /// The size at which flushes start; writes wait at twice as much.
    limit: u64,
    /// The position from which the layer above needs its external records.
    external_start: AtomicU64,
    /// The end of the log when it was last seen to move, and when that was.
    idle_at: AtomicU64,
    idle_since: AtomicI64,
    pub sync_latency: Histogram,
    /// Notified when enough of the log is unsynced to be worth writing out.
    pub grew: Signal,
    free_space: Arc<FreeSpace>,
    health: Arc<Health>,
    metrics: Arc<Metrics>,
}

impl CommitLog {
    /// A log that ignores every call until [`CommitLog::finish_replay`].
    pub fn new(
        files: LogFiles,
        options: &Options,
        external_start: LogPosition,
        free_space: Arc<FreeSpace>,
        health: Arc<Health>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (log, size, idle_at, idle_since, grew) = Default::default();
        let (sync_mode, limit, external_start) = (options.sync, options.log_limit(), external_start.0.into());
        Self {
            log,
            sync_latency: Histogram::default(),
            files,
            sync_mode,
            size,
            limit,
            external_start,
            idle_at,
            idle_since,
            grew,
            free_space,
            health,
            metrics,
        }
    }

    pub fn finish_replay(&self, log: Log) {
        *self.log.lock() = Some(log);
    }

    pub(super) fn lock(&self) -> LockedLog<'_> {
        self.log.lock()
    }

    pub(super) fn try_lock(&self) -> Option<LockedLog<'_>> {
        self.log.try_lock()
    }

    fn with<R: Default>(&self, act: impl FnOnce(&mut Log) -> Result<R>) -> Result<R> {
        self.with_locked(self.lock(), act)
    }

    fn with_locked<R: Default>(&self, mut log: LockedLog<'_>, act: impl FnOnce(&mut Log) -> Result<R>) -> Result<R> {
        let Some(log) = log.as_mut() else { return Ok(R::default()) };
        let result = act(log).inspect_err(|error| self.free_space.stop_unless_full(error));
        self.free_space.watch_log(self.size.swap(log.size(), Relaxed), log.size());
        result
    }

    /// Appends a frame, and syncs it if `syncs`. Returns the position of its first record, and its offset.
    pub(super) fn append(&self, log: LockedLog<'_>, frame: Frame, syncs: bool) -> Result<(LogPosition, LogOffset)> {
        self.with_locked(log, |log| {
            log.make_room(&frame)?;
            let start = (log.next_position(), log.end());
            log.append(frame)?;
            if syncs {
                self.sync_locked(log)?;
            } else if self.sync_mode != SyncMode::Group && log.is_write_out_due() {
                self.grew.notify();
            }
            Ok(start)
        })
    }

    /// Makes all that has been appended durable. Appends wait meanwhile.
    pub fn sync(&self) -> Result<()> {
        self.with(|log| self.sync_locked(log))
    }

    /// Like [`CommitLog::sync`], but with [`SyncMode::Group`] appends go on meanwhile, to share the next sync.
    pub fn sync_concurrently(&self) -> Result<()> {
        if self.sync_mode != SyncMode::Group {
            return self.sync();
        }
        let start = Instant::now();
        let Some(pending) = self.with(Log::begin_sync)? else { return Ok(()) };
        let outcome = pending.file.sync();
        self.count_sync(start);
        self.with(|log| log.end_sync(&pending, outcome))
    }

    fn sync_locked(&self, log: &mut Log) -> Result<()> {
        if !log.is_synced() {
            let start = Instant::now();
            log.sync()?;
            self.count_sync(start);
        }
        Ok(())
    }

    fn count_sync(&self, start: Instant) {
        self.metrics.log_syncs.increment(1);
        self.metrics.log_sync_time.record(start.elapsed());
        self.sync_latency.record_time(start.elapsed(), 1);
    }

    /// Syncs the log, and records in it that it was synced.
    pub fn sync_for_close(&self) -> Result<()> {
        self.with(|log| log.sync().and_then(|()| log.prove_synced()))
    }

    /// Moves what has been appended to the device, without holding the lock. See [`Log::write_out`].
    pub fn write_out(&self) {
        let write_out = self.lock().as_ref().map(Log::write_out);
        write_out.into_iter().for_each(|write_out| write_out());
    }

    /// Seals the active segment, so that the next checkpoint can remove it.
    pub fn start_segment(&self) -> Result<()> {
        self.with(Log::start_segment)
    }

    /// Removes the segments before `start`. Those before `unflushed` no longer count toward the size.
    pub fn trim(&self, unflushed: LogPosition, start: LogPosition) -> Result<()> {
        self.with(|log| {
            log.trim_keeping(unflushed, start);
            Ok(())
        })
    }

    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// The size at which writes wait for the log to be trimmed.
    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        2 * self.limit
    }

    pub(super) fn is_full(&self) -> bool {
        self.size() > self.capacity()
    }

    /// Whether the log is over its limit, or takes disk space that is short.
    #[inline]
    pub fn needs_trim(&self) -> bool {
        self.size() > self.trim_limit()
    }

    #[inline]
    fn trim_limit(&self) -> u64 {
        if self.free_space.is_short() { HEADER_LEN as u64 } else { self.free_space.limit(self.limit) }
    }

    /// If the log needs trimming, the position before which all writes should be flushed. A segment starts there.
    pub fn trim_point(&self) -> Result<Option<LogPosition>> {
        if !self.needs_trim() {
            return Ok(None);
        }
        let limit = self.trim_limit();
        self.with(|log| {
            let (segments, mut kept) = (log.segments().collect::<Vec<_>>(), 0);
            let fits = |(_, bytes): &&(LogPosition, u64)| {
                kept += bytes;
                kept <= limit - limit / 4
            };
            match segments.iter().rev().take_while(fits).last() {
                Some(&(first, _)) => Ok(Some(first)),
                None => log.start_segment().map(|()| Some(log.next_position())),
            }
        })
    }

    /// Whether the segments and the spares take enough disk space to be worth replacing by a small segment.
    pub fn is_worth_shrinking(&self) -> Result<bool> {
        Ok(self.with(|log| Ok(log.capacity()))? + self.free_space.spares.size() > SMALL_LOG)
    }

    /// The segments, oldest first.
    pub fn segments(&self) -> Vec<LogSegment> {
        segments_of(&self.lock())
    }

    /// Like [`CommitLog::segments`], unless a write holds the log for long.
    pub fn try_segments(&self) -> Option<Vec<LogSegment>> {
        self.log.try_lock_for(Duration::from_millis(1)).map(|log| segments_of(&log))
    }

    /// Visits the external records within `length` bytes from `offset`, in its segment. Blocks.
    pub fn read_external(&self, offset: LogOffset, length: u64, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mut visit = |_, record: &[u8]| Record::external_bytes(record).into_iter().for_each(&mut *visit);
        read_window(&self.files, offset, length, &mut visit).map(drop)
    }

    /// Visits the next records from the frame at `offset` on. Returns where to go on, or `None` if the log ends at `offset`.
    /// Blocks.
    pub fn read_from(&self, offset: LogOffset, visit: &mut dyn FnMut(LogPosition, &[u8])) -> Result<Option<LogOffset>> {
        let segments = self.segments();
        let mut rest = segments.iter().skip_while(|segment| segment.first != offset.segment);
        let unreadable = || Error::corrupt(&self.files.dir.path_of(offset.segment.0), "it is damaged, or was removed");
        match rest.next().ok_or_else(unreadable)?.bytes.saturating_sub(offset.offset) {
            0 => Ok(rest.next().map(LogSegment::start)),
            left => match read_window(&self.files, offset, left.min(SEQUENTIAL_READ), visit)? {
                end if end > offset.offset => Ok(Some(LogOffset { offset: end, ..offset })),
                _ => Err(unreadable()),
            },
        }
    }

    /// The first segment to keep, so that the log has about `budget` bytes. While a disk is full, that is the last.
    pub fn horizon(&self, budget: u64) -> LogPosition {
        let (budget, mut kept, mut horizon) =
            (self.free_space.check().map_or(0, |()| budget), 0, LogPosition::default());
        for segment in self.segments().into_iter().rev() {
            (kept, horizon) = (kept + segment.bytes, segment.first);
            if kept >= budget {
                break;
            }
        }
        horizon
    }

    pub fn external_start(&self) -> LogPosition {
        LogPosition(self.external_start.load(Acquire))
    }

    pub fn advance_external_start(&self, position: LogPosition) {
        self.external_start.fetch_max(position.0, Release);
    }

    /// Whether a segment is kept only for external records that are no longer needed.
    pub fn has_obsolete_segment(&self) -> bool {
        let wanted = self.external_start();
        self.lock().as_ref().is_some_and(|log| log.keeps_before(wanted))
    }

    /// Measures the disks, renews the reserve files, and prepares or releases spare segments. Called twice a second,
    /// and when the log wants a spare. Returns whether it prepared one.
    pub fn maintain(&self, clock: &dyn Clock) -> Result<bool> {
        let (spares, surplus) = (&self.free_space.spares, self.free_space.measure().ok());
        self.free_space.reserve();
        let (now, end) = (clock.seconds(), self.with(|log| Ok(log.next_position().0))?);
        if self.idle_at.swap(end, Relaxed) != end {
            self.idle_since.store(now, Relaxed);
        } else if self.health.check().is_ok() {
            self.with(Log::prove_synced)?;
            if now.abs_diff(self.idle_since.load(Relaxed)) >= IDLE_PERIOD.unsigned_abs() {
                spares.release(false);
            }
        }
        match spares.missing().filter(|&size| surplus > Some(2 * size)) {
            Some(size) => spares.prepare(size, || !self.health.is_closing()).map(|()| true),
            None => Ok(false),
        }
    }
}

fn segments_of(log: &LockedLog<'_>) -> Vec<LogSegment> {
    log.iter().flat_map(|log| log.segments()).map(|(first, bytes)| LogSegment { first, bytes }).collect()
}
