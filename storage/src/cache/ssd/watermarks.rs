//! Eviction between two watermarks: past the high one, the coldest entries go until the low one is reached, but none
//! that was read recently.
//!
//! The index has no room for hotness and time, and does not see hits in RAM. So [`AccessStats`] keeps both beside it.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use super::device::Device;
use super::{SsdTier, Step, index};
use crate::cache_options::Watermarks;
use crate::error::Result;
use crate::model::Seconds;

const TIME_BITS: u32 = 12;
const TIME_MASK: u16 = (1 << TIME_BITS) - 1;
const LEVELS: usize = 1 << (u16::BITS - TIME_BITS);
/// The time for which a read spares an entry has this many ticks, of at least a second.
const TICKS: Seconds = 8;
const TIER_BYTES_A_CELL: u64 = 256;
/// Both cells of a key lie in one cache line.
const LINE: usize = 32;

/// How often each entry has been read, and when last, by its hash. A cell is `hotness:4 tick:12`.
///
/// A key has two cells, which it may share with others. So a cold entry can seem hot, and seldom does.
pub(super) struct AccessStats {
    marks: Watermarks,
    cells: Box<[AtomicU16]>,
    tick: AtomicU16,
    /// The tick of the last eviction that had to spare too much. It is no use to try again in it.
    failed_tick: AtomicU16,
}

impl AccessStats {
    pub fn new(marks: Watermarks, tier_size: u64) -> Self {
        let cells = ((tier_size / TIER_BYTES_A_CELL) as usize).next_multiple_of(LINE);
        Self { marks, cells: (0..cells).map(|_| 0.into()).collect(), tick: 0.into(), failed_tick: u16::MAX.into() }
    }

    fn tick_length(&self) -> Seconds {
        (self.marks.spare / TICKS).max(1)
    }

    pub fn set_time(&self, now: Seconds) {
        self.tick.store((now / self.tick_length()) as u16 & TIME_MASK, Relaxed);
    }

    /// Goes by the 40 bits of a hash that the index keeps.
    #[inline]
    fn cells_of(&self, hash: u64) -> [&AtomicU16; 2] {
        let line = ((u64::from(hash as u32) * (self.cells.len() / LINE) as u64) >> 32) as usize * LINE;
        [hash as usize, (hash >> 32) as usize].map(|bits| &self.cells[line + bits % LINE])
    }

    /// Records a read. Two at once may count as one.
    #[inline]
    pub fn note(&self, hash: u64) {
        let cells = self.cells_of(hash).map(|cell| (cell, cell.load(Relaxed)));
        let hotness = ((cells[0].1.min(cells[1].1) >> TIME_BITS) + 1).min(LEVELS as u16 - 1);
        for (cell, old) in cells {
            let new = hotness.max(old >> TIME_BITS) << TIME_BITS | self.tick.load(Relaxed);
            if new != old {
                cell.store(new, Relaxed);
            }
        }
    }

    /// `None` if it is to be spared.
    fn hotness(&self, hash: u64) -> Option<usize> {
        let cells = self.cells_of(hash).map(|cell| cell.load(Relaxed));
        let age = |cell: u16| Seconds::from(self.tick.load(Relaxed).wrapping_sub(cell) & TIME_MASK);
        let is_recent = |cell| cell != 0 && (age(cell) - 1) * self.tick_length() < self.marks.spare;
        (self.marks.spare == 0 || !cells.into_iter().all(is_recent))
            .then(|| usize::from(cells[0].min(cells[1]) >> TIME_BITS))
    }

    /// Halves every hotness, so that what was hot long ago does not stay for ever.
    fn cool(&self) {
        for cell in &self.cells {
            let old = cell.load(Relaxed);
            cell.store(old >> (TIME_BITS + 1) << TIME_BITS | old & TIME_MASK, Relaxed);
        }
    }

    /// Evicts if the entries have passed the high watermark, or if the tier `is_full_of_recent` below it.
    pub fn evict_to_watermark(&self, tier: &SsdTier, device: &mut Device, is_full_of_recent: bool) -> Result<()> {
        let (live, mark) = (tier.live_bytes(), |percent: u8| tier.allowed_size() / 100 * u64::from(percent));
        let tick = self.tick.load(Relaxed);
        if live <= mark(self.marks.high) && !is_full_of_recent || self.failed_tick.load(Relaxed) == tick {
            return Ok(());
        }
        device.run(tier, Step::Collection, |device| self.evict(tier, device, mark(self.marks.low), is_full_of_recent))
    }

    fn evict(&self, tier: &SsdTier, device: &mut Device, low: u64, is_full_of_recent: bool) -> Result<()> {
        let (live, tick) = (tier.live_bytes(), self.tick.load(Relaxed));
        let shard_size = tier.index.usage().1 >> u8::BITS;
        let candidates = |shard| {
            tier.index.entries(shard).into_iter().filter_map(move |(fingerprint, location)| {
                let hash = index::hash(shard, fingerprint);
                Some((self.hotness(hash)?, hash, location))
            })
        };
        // The bytes of each hotness that could go, and then those that will.
        let least = if is_full_of_recent { live / 10 } else { 0 };
        let (mut quotas, mut excess) = ([0; LEVELS], live.saturating_sub(low).max(least));
        for shard in 0..=u8::MAX {
            candidates(shard).for_each(|(hotness, _, location)| quotas[hotness] += location.len() as u64);
            device.keep_up(tier, shard_size)?;
        }
        for quota in &mut quotas {
            *quota = excess.min(*quota);
            excess -= *quota;
        }
        for shard in 0..=u8::MAX {
            for (hotness, hash, location) in candidates(shard) {
                if quotas[hotness] > 0 && tier.relocate(&mut tier.tail.lock(), hash, location, None) {
                    quotas[hotness] = quotas[hotness].saturating_sub(location.len() as u64);
                    tier.evictions.fetch_add(1, Relaxed);
                }
            }
            device.keep_up(tier, shard_size)?;
        }
        if excess == 0 && tier.live_bytes() < live {
            self.cool()
        } else {
            self.failed_tick.store(tick, Relaxed)
        }
        Ok(())
    }
}
