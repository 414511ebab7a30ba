//! The versions of cells that a run has written, and which of them have been acknowledged.
//!
//! An update carries its own timestamp, as those of drivers do, and its values follow from that. The greatest timestamp
//! wins, so a read must show the greatest that was acknowledged before it was sent, or a greater one.

use std::collections::HashMap;
use std::time::SystemTime;

use super::shape::{LOADED, VERSIONS, Version};

/// The most columns in a row.
const MAX_COLUMNS: usize = 10;

/// For each column of a row, the microseconds from the start of the run to a write of it, or zero for none.
pub type Times = [u32; MAX_COLUMNS];

pub struct Versions {
    /// In microseconds since 1970.
    start: u64,
    last: u32,
    acknowledged: HashMap<u32, Times>,
}

impl Versions {
    pub fn new() -> Self {
        Self { start: now(), last: 0, acknowledged: HashMap::new() }
    }

    /// The times of a new write of these columns. After 71 minutes, all writes have the same.
    pub fn write(&mut self, is_written: impl Fn(usize) -> bool) -> Times {
        self.last = self.last.saturating_add(1).max(now().saturating_sub(self.start).try_into().unwrap_or(u32::MAX));
        std::array::from_fn(|column| if is_written(column) { self.last } else { 0 })
    }

    /// The timestamp of a write with these times.
    pub fn timestamp(&self, times: &Times) -> u64 {
        self.start + u64::from(times.iter().copied().fold(0, u32::max))
    }

    pub fn version(&self, time: u32) -> Version {
        if time == 0 { LOADED } else { (self.start + u64::from(time)) % VERSIONS }
    }

    pub fn acknowledge(&mut self, row: u32, written: &Times) {
        let times = self.acknowledged.entry(row).or_default();
        times.iter_mut().zip(written).for_each(|(time, &written)| *time = written.max(*time));
    }

    /// What a read of a row must show, if it is sent now.
    pub fn acknowledged(&self, row: u32) -> Times {
        self.acknowledged.get(&row).copied().unwrap_or_default()
    }

    /// The rows that have had a write acknowledged, in a random order.
    pub fn rows(&self) -> impl Iterator<Item = u32> {
        self.acknowledged.keys().copied()
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}
