//! The settings of backups.

use std::time::Duration;

use crate::S3Options;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The settings of backups. Start from the defaults, since later releases add fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// `file:///path` or `s3://bucket/prefix`. Without it nothing is backed up, and restores still work.
    pub url: Option<String>,
    /// How buckets are reached.
    pub s3: S3Options,
    /// The time from one backup to the next. With `None`, one is taken only when asked for.
    pub period: Option<Duration>,
    /// The time from one round of the archive to the next.
    pub archive_period: Duration,
    /// How far back a restore can go; for ever with `None`.
    pub keep: Option<Duration>,
    /// The most bytes of SSTables that a node uploads in a second; zero for no limit.
    pub rate: u64,
    /// The most of its commit log that a node keeps while that cannot be archived.
    pub log_size: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            url: None,
            s3: S3Options::default(),
            period: Some(DAY),
            archive_period: Duration::from_secs(5),
            keep: Some(7 * DAY),
            rate: 0,
            log_size: 1 << 30,
        }
    }
}
