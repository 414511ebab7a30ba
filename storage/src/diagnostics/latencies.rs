//! How long storage takes for each table, in microseconds.

use super::{Distribution, Histogram};

/// The recent latencies of one table. Peeks are left to their callers to measure.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TableLatencies {
    /// Reading a piece of a partition.
    pub reads: Distribution,
    /// Reading a page of a scan.
    pub scans: Distribution,
    /// Applying an update to a memtable.
    pub writes: Distribution,
}

#[derive(Default)]
pub(crate) struct TableTimers {
    pub reads: Histogram,
    pub scans: Histogram,
    pub writes: Histogram,
}

impl TableTimers {
    pub fn decay(&self) {
        [&self.reads, &self.scans, &self.writes].into_iter().for_each(Histogram::decay);
    }

    pub fn latencies(&self) -> TableLatencies {
        let [reads, scans, writes] = [&self.reads, &self.scans, &self.writes].map(Histogram::distribution);
        TableLatencies { reads, scans, writes }
    }
}
