//! An append-only log of numbered records, in checksummed segments. The commit log, the catalogue and the SSD tier's
//! journal are each stored in one.
//!
//! A segment is named by the position of its first record, so a gap or a shortened segment shows in the numbering.
//! A segment is synced before its successor exists, and sealed after, so only the newest can be torn and its loss
//! shows too. Recovery never appends to an old segment.
//!
//! A segment has its full size before it has its name, and is written in place. So an append never meets a full disk,
//! and a sync has no size to record. The commit log also keeps `spares`, whose blocks have been written before.

mod frame;
mod reader;
mod scrub;
mod segment;
mod spares;
mod window;
mod writer;

pub(crate) use frame::Frame;
pub(crate) use scrub::{DamagedSegment, scrub};
pub(crate) use spares::Spares;
pub(crate) use window::read_window;
pub(crate) use writer::Log;

use crate::env::Dir;
use crate::format::Format;
use crate::model::LogPosition;

/// The segment and byte offset at which a frame of the log starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogOffset {
    /// The frame's segment, by the position of that segment's first record.
    pub segment: LogPosition,
    /// The frame's offset in the segment.
    pub offset: u64,
}

/// A log's directory, format and owner.
#[derive(Clone)]
pub(crate) struct LogFiles {
    pub dir: Dir,
    pub format: Format,
    /// What every segment names: the id of the database, or that of the journal.
    pub owner: u64,
}

impl LogFiles {
    /// The key that binds checksums to a segment. A reused file is full of old frames and of values that clients chose,
    /// and with the random owner in the key, neither can pass for a new frame.
    fn key(&self, segment: u64) -> u64 {
        self.owner ^ segment
    }
}
