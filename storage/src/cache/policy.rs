//! What the SSD tier takes in, and what it keeps when it frees a segment. The tier and its forecasts share these rules.

/// How much an entry on the SSD is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Heat(pub(super) u8);

impl Heat {
    /// The heat of an entry that came in by a write.
    pub const UNREAD: Self = Self(0);
    /// The heat of an entry that came in by a read.
    pub const READ: Self = Self(1);
    pub const MAX: Self = Self(3);

    /// The heat after a hit.
    pub fn warmer(self) -> Self {
        Self(self.0 + 1).min(Self::MAX)
    }

    /// The heat of the copy that silent eviction makes.
    pub fn copied(self) -> Self {
        self.cooler().unwrap_or(self)
    }

    /// The heat after a flush has changed the row, or the CLOCK hand of an eviction has passed. `None` says to let the
    /// entry go, so that writes alone keep no row cached.
    pub fn cooler(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

/// Segments that are kept free: one for new entries, and one for copies.
pub(super) const RESERVE: usize = 2;

/// Silent eviction may always copy this share of a segment, and never more than the second.
const COPY_SHARE: f64 = 1.0 / 14.0;
const MAX_COPY_SHARE: f64 = 2.0 / 3.0;

/// Bytes that silent eviction may copy beyond its share. They are half of those that the doorkeeper has turned away, so
/// the tier writes less than one that admits every row.
#[derive(Default)]
pub(super) struct CopyCredit(f64);

impl CopyCredit {
    /// The bytes that may be copied out of the next segment.
    pub fn budget(&mut self, turned_away: usize, segment_size: f64) -> f64 {
        let credit = (self.0 + turned_away as f64 / 2.0).min(3.0 * segment_size);
        let spent = credit.min(segment_size * (MAX_COPY_SHARE - COPY_SHARE));
        self.0 = credit - spent;
        segment_size * COPY_SHARE + spent
    }
}

/// `Collection::CopyAll` keeps live entries within this share of the tier, so that there is garbage to collect.
pub(super) const COPY_ALL_FILL: f64 = 0.8;

/// A segment with a smaller share of garbage is not worth copying.
pub(super) const LEAST_GARBAGE: f64 = 0.05;

/// Which of the full segments, given oldest first with their shares of garbage, silent eviction frees.
pub(super) fn victim(garbage: impl Iterator<Item = f64>) -> usize {
    let most = garbage.enumerate().max_by(|a, b| a.1.total_cmp(&b.1));
    most.filter(|&(_, share)| share >= 0.75).map_or(0, |(index, _)| index)
}

/// Keeps those of a freed segment's entries that silent eviction copies: the hottest of those that had a hit, within
/// `budget` bytes. Returns what is left of the budget.
pub(super) fn keep_survivors<T>(entries: &mut Vec<T>, mut budget: f64, of: impl Fn(&T) -> (Heat, usize)) -> f64 {
    entries.retain(|entry| of(entry).0 > Heat::READ);
    entries.sort_by_key(|entry| std::cmp::Reverse(of(entry).0));
    entries.retain(|entry| {
        let fits = of(entry).1 as f64 <= budget;
        budget -= if fits { of(entry).1 as f64 } else { 0.0 };
        fits
    });
    budget
}

/// Chooses as [`keep_survivors`] does, from entries that come one by one.
pub(super) struct Survivors {
    /// The bytes that may still be copied.
    budget: f64,
    /// The bytes of the entries with the greatest heat that are yet to come.
    hottest: f64,
}

impl Survivors {
    pub fn new(budget: f64, hottest: f64) -> Self {
        Self { budget, hottest }
    }

    pub fn keeps(&mut self, heat: Heat, len: usize) -> bool {
        let is_hottest = heat == Heat::MAX;
        let reserved = if is_hottest { 0.0 } else { self.hottest.max(0.0) };
        let is_kept = heat > Heat::READ && len as f64 <= self.budget - reserved;
        self.hottest -= if is_hottest { len as f64 } else { 0.0 };
        self.budget -= if is_kept { len as f64 } else { 0.0 };
        is_kept
    }
}

/// Whether rows in RAM are also kept on the SSD, so that a restart finds them. If they would take over half of it,
/// they would only push one another out.
pub(super) fn keeps_copy_of_ram(ram_used: usize, ssd_size: u64) -> bool {
    ram_used as u64 <= ssd_size / 2
}
