//! Predicts what the cache would do at other sizes, from live traffic and in a few MiB.
//!
//! Each size has a `miniature`: the real policy, run on a sample of the keys with the same share of the space. Keys are
//! sampled by hash, so a key is followed through all its reads or not at all. The sample is halved whenever the
//! miniatures outgrow their memory.
//!
//! Whether the very hottest keys fall in the sample sways its number of reads, but hardly its number of misses. So
//! misses and SSD hits are scaled up from the sample, and hits in RAM are what is left of the reads really made.

mod miniature;

use std::ops::Sub;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use miniature::Miniature;
use parking_lot::Mutex;

use crate::model::Seconds;

const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The most keys that the miniatures hold between them.
const MAX_KEYS: usize = 100_000;
/// The first sample is one that would fit if entries had this size...
const LARGE_ENTRY: u64 = 1 << 10;
/// ...but has at least one key in two to this power, since the data may be far smaller than the cache.
const MAX_FIRST_SHIFT: u32 = 6;
/// "Of late" is the last one or two windows. A window lasts this long, and until it has this many sampled reads.
const WINDOW: (Seconds, u64) = (60, 2_000);

/// What became of some reads. The numbers are fractional where they are estimates.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcomes {
    /// Served from RAM.
    pub ram_hits: f64,
    /// Served from the SSD.
    pub ssd_hits: f64,
    /// Served from the SSTables.
    pub misses: f64,
}

impl Outcomes {
    /// How many reads there were.
    pub fn reads(&self) -> f64 {
        self.ram_hits + self.ssd_hits + self.misses
    }

    /// The share that either tier served; zero if there were none.
    pub fn hit_ratio(&self) -> f64 {
        (self.ram_hits + self.ssd_hits) / self.reads().max(1.0)
    }

    /// The same misses and SSD hits, as far as they fit in this many reads.
    fn among(self, reads: f64) -> Self {
        let misses = self.misses.min(reads);
        let ssd_hits = self.ssd_hits.min(reads - misses);
        Self { ram_hits: reads - misses - ssd_hits, ssd_hits, misses }
    }
}

impl Sub for Outcomes {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            ram_hits: self.ram_hits - earlier.ram_hits,
            ssd_hits: self.ssd_hits - earlier.ssd_hits,
            misses: self.misses - earlier.misses,
        }
    }
}

/// A tier of the row cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// The first.
    Ram,
    /// The second.
    Ssd,
}

impl Tier {
    /// Its name in metrics and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ram => "ram",
            Self::Ssd => "ssd",
        }
    }
}

/// What the cache would have done with one tier at another size, and the other as it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    /// The tier whose size differs.
    pub tier: Tier,
    /// Its size, as a multiple of the real one.
    pub scale: f64,
    /// Its size in bytes.
    pub size: u64,
    /// Since the start, from cold.
    pub total: Outcomes,
    /// Of late.
    pub recent: Outcomes,
    /// How long those reads would have waited for a device on average, if each device were as quick as it has been.
    pub mean_wait: Duration,
}

/// How the cache has done in the last minute or two, and how it would have at other sizes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Forecast {
    /// What it really did.
    pub measured: Outcomes,
    /// How long those reads waited for a device on average.
    pub mean_wait: Duration,
    /// Entries pushed off the SSD for each read. Near one, rows leave before they are read again.
    pub thrashing: f64,
    /// For each tier that is on, from a quarter of its size to four times.
    pub predictions: Vec<Prediction>,
    /// The share of keys that the predictions rest on.
    pub sampled: f64,
    /// The memory that they take.
    pub memory: usize,
}

/// Running totals of the real cache. Waits are in seconds.
#[derive(Clone, Copy, Default)]
pub(super) struct Observed {
    pub reads: Outcomes,
    pub ssd_wait: f64,
    pub disk_wait: f64,
    pub evictions: f64,
}

/// All the running totals at one moment.
#[derive(Clone, Default)]
struct Mark {
    at: Seconds,
    sampled_reads: u64,
    observed: Observed,
    simulated: Vec<Outcomes>,
}

pub(super) struct Forecaster {
    /// One key in two to this power is sampled.
    shift: AtomicU32,
    /// Reads too large to cache, which miss at any size.
    uncacheable: AtomicU64,
    state: Mutex<State>,
}

struct State {
    cases: Vec<(Tier, f64, u64, Miniature)>,
    sampled_reads: u64,
    /// The starts of the last window and of this one.
    marks: [Mark; 2],
}

impl Forecaster {
    pub fn new(ram_size: u64, ssd_size: u64) -> Self {
        let of = |size: u64, scale: f64| (size as f64 * scale) as u64;
        let ram =
            SCALES.map(|scale| (Tier::Ram, scale, of(ram_size, scale), Miniature::new(of(ram_size, scale), ssd_size)));
        let ssd =
            SCALES.map(|scale| (Tier::Ssd, scale, of(ssd_size, scale), Miniature::new(ram_size, of(ssd_size, scale))));
        let mut cases: Vec<_> = ssd.into_iter().chain(ram).filter(|&(_, _, size, _)| size > 0).collect();

        let keys = cases.iter().map(|(.., miniature)| miniature.capacity() / LARGE_ENTRY).sum::<u64>();
        let shift = (keys / MAX_KEYS as u64).max(1).next_power_of_two().ilog2().min(MAX_FIRST_SHIFT);
        cases.iter_mut().for_each(|(.., miniature)| (0..shift).for_each(|_| miniature.halve(|_| true)));
        let state = State { cases, sampled_reads: 0, marks: Default::default() };
        Self { shift: shift.into(), uncacheable: 0.into(), state: Mutex::new(state) }
    }

    /// The key's name in the miniatures, if it is sampled.
    #[inline]
    fn sample(&self, hash: u64) -> Option<u32> {
        let key = (hash >> 20) as u32;
        (key.trailing_zeros() >= self.shift.load(Relaxed)).then_some(key)
    }

    /// Notes a read of an entry of this length, which needs so many more reads to be admitted to the SSD.
    #[inline]
    pub fn read(&self, hash: u64, len: usize, reads_needed: u8) {
        if let Some(key) = self.sample(hash) {
            self.simulate(true, |miniature| miniature.read(key, len, reads_needed));
        }
    }

    /// Notes that an entry came into RAM with no read to count.
    pub fn adopt(&self, hash: u64, len: usize, reads_needed: u8) {
        if let Some(key) = self.sample(hash) {
            self.simulate(false, |miniature| {
                let outcomes = miniature.outcomes;
                miniature.read(key, len, reads_needed);
                miniature.outcomes = outcomes;
            });
        }
    }

    pub fn read_uncacheable(&self) {
        self.uncacheable.fetch_add(1, Relaxed);
    }

    /// Notes that a flush changed a partition; with its length, if it reached the write threshold.
    pub fn write(&self, hash: u64, admitted_len: Option<usize>) {
        if let Some(key) = self.sample(hash) {
            self.simulate(false, |miniature| miniature.write(key, admitted_len));
        }
    }

    #[inline(never)]
    fn simulate(&self, is_read: bool, event: impl Fn(&mut Miniature)) {
        let mut state = self.state.lock();
        state.sampled_reads += u64::from(is_read);
        state.cases.iter_mut().for_each(|(.., miniature)| event(miniature));
        if state.cases.iter().map(|(.., miniature)| miniature.keys()).sum::<usize>() > MAX_KEYS {
            let shift = self.shift.fetch_add(1, Relaxed) + 1;
            state.cases.iter_mut().for_each(|(.., miniature)| miniature.halve(|key| key.trailing_zeros() >= shift));
        }
    }

    fn mark(&self, state: &State, at: Seconds, observed: Observed) -> Mark {
        let uncacheable = self.uncacheable.load(Relaxed) as f64;
        let outcomes =
            |miniature: &Miniature| Outcomes { misses: miniature.outcomes.misses + uncacheable, ..miniature.outcomes };
        let simulated = state.cases.iter().map(|(.., miniature)| outcomes(miniature)).collect();
        Mark { at, sampled_reads: state.sampled_reads, observed, simulated }
    }

    pub fn tick(&self, now: Seconds, observed: Observed) {
        let mut state = self.state.lock();
        let current = &state.marks[1];
        if now.abs_diff(current.at) >= WINDOW.0.unsigned_abs()
            && state.sampled_reads >= current.sampled_reads + WINDOW.1
        {
            state.marks = [current.clone(), self.mark(&state, now, observed)];
        }
    }

    pub fn forecast(&self, observed: Observed) -> Forecast {
        let state = self.state.lock();
        let (now, then) = (self.mark(&state, 0, observed), &state.marks[0]);
        let measured = observed.reads - then.observed.reads;
        // A device that was not read of late is as quick as it was before.
        let cost = |wait: fn(&Observed) -> f64, count: fn(&Outcomes) -> f64| match count(&measured) {
            0.0 => wait(&observed) / count(&observed.reads).max(1.0),
            count => (wait(&observed) - wait(&then.observed)) / count,
        };
        let (ssd_cost, disk_cost) = (cost(|o| o.ssd_wait, |o| o.ssd_hits), cost(|o| o.disk_wait, |o| o.misses));
        let mean_wait = |reads: Outcomes| {
            let seconds = (reads.ssd_hits * ssd_cost + reads.misses * disk_cost) / reads.reads().max(1.0);
            Duration::try_from_secs_f64(seconds).unwrap_or_default()
        };

        let predictions = state.cases.iter().enumerate().map(|(case, &(tier, scale, size, _))| {
            let (total, earlier) = (now.simulated[case], then.simulated.get(case).copied().unwrap_or_default());
            let recent = (total - earlier).among(measured.reads());
            Prediction {
                tier,
                scale,
                size,
                total: total.among(observed.reads.reads()),
                recent,
                mean_wait: mean_wait(recent),
            }
        });
        Forecast {
            measured,
            mean_wait: mean_wait(measured),
            thrashing: (observed.evictions - then.observed.evictions) / measured.reads().max(1.0),
            predictions: predictions.collect(),
            sampled: 0.5f64.powi(self.shift.load(Relaxed) as i32),
            memory: state.cases.iter().map(|(.., miniature)| miniature.memory()).sum(),
        }
    }
}
