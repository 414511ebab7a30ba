//! What backups report of themselves.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_storage::Timestamp;

use crate::metrics::METRICS;

/// The last microsecond of the year 9999.
const LAST_TIME: Timestamp = 253_402_300_799_999_999;

/// The state of a node's or a cluster's backups. Times are in microseconds since 1970.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The folder of this node or cluster in the store, if `backup.url` is set.
    pub url: Option<String>,
    /// When the last backup ended.
    pub last_backup: Option<Timestamp>,
    /// The archived log has every write that was acknowledged before this time.
    pub archived_until: Option<Timestamp>,
    /// Whether the last backup and the archive lack something that has happened since. The next backup mends that.
    pub has_gap: bool,
    /// Why the last round of the archive has failed, if it has.
    pub archive_problem: Option<String>,
    /// Why the last backup, or the removal of old ones, has failed, if it has.
    pub backup_problem: Option<String>,
    /// The backup that is running, if any.
    pub backup: Option<Progress>,
    /// The restore or the verification that is running on this node, if any.
    pub restore: Option<Progress>,
}

/// How far some work has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done.
    pub step: String,
    /// From 0 to 1.
    pub share: f64,
    /// The bytes that have been moved.
    pub bytes: u64,
}

impl Status {
    pub(crate) fn report_gauges(&self) {
        let seconds = |time: Option<Timestamp>| time.unwrap_or(0) as f64 / 1e6;
        METRICS.last_backup.set(seconds(self.last_backup));
        METRICS.archived_until.set(seconds(self.archived_until));
        METRICS.has_gap.set(u8::from(self.has_gap));
    }
}

/// The progress of one kind of work, while it runs.
#[derive(Default)]
pub(crate) struct Tracker(Mutex<Option<(Progress, u64, u64)>>);

/// Ends the work of a [`Tracker`] when it is dropped.
pub(crate) struct Tracking<'a>(&'a Tracker);

impl Tracker {
    pub fn start(&self, step: &str) -> Tracking<'_> {
        *self.0.lock() = Some((Progress { step: step.into(), ..Progress::default() }, 0, 0));
        Tracking(self)
    }

    /// Starts a step that has so many units of work.
    pub fn step(&self, step: &str, units: u64) {
        if let Some((progress, done, all)) = &mut *self.0.lock() {
            (progress.step, *done, *all) = (step.into(), 0, units);
        }
    }

    pub fn advance(&self, units: u64, bytes: u64) {
        if let Some((progress, done, _)) = &mut *self.0.lock() {
            *done += units;
            progress.bytes += bytes;
        }
    }

    pub fn progress(&self) -> Option<Progress> {
        let (progress, done, all) = self.0.lock().clone()?;
        Some(Progress { share: (done as f64 / all.max(1) as f64).min(1.0), ..progress })
    }
}

impl Drop for Tracking<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}

/// A time in microseconds since 1970, as RFC 3339 has it.
pub fn format_time(time: Timestamp) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_micros(time.clamp(0, LAST_TIME).unsigned_abs());
    humantime::format_rfc3339_micros(time).to_string()
}

/// A duration in microseconds.
pub(crate) fn micros(duration: Duration) -> Timestamp {
    duration.as_micros().try_into().unwrap_or(Timestamp::MAX)
}
