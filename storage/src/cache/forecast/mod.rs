//! Predicts what the cache would do at other sizes, from live traffic and in a few MiB.
//!
//! Each size has a `simulation`: the real policy, run on a sample of the keys with the same share of the space. Keys
//! are sampled by hash, so a key is followed through all its reads or not at all. The sample is halved whenever the
//! simulations outgrow their memory.
//!
//! Whether the very hottest keys fall in the sample sways its number of reads, but hardly its number of misses. So
//! misses and SSD hits are scaled up from the sample, and hits in RAM are what is left of the reads really made.
//!
//! Each thread gathers its sampled events apart, and runs a few at a time, so that cores seldom meet at the simulations.

mod report;
mod simulation;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
pub use report::{Forecast, Outcomes, Prediction, Tier};
use simulation::SimulatedCache;

use crate::model::Seconds;
use crate::stripe::{Padded, STRIPES, own_stripe};

const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The most keys that the simulations hold between them.
const MAX_KEYS: usize = 100_000;
/// The first sample is one that would fit if entries had this size...
const LARGE_ENTRY: u64 = 1 << 10;
/// ...but has at least one key in two to this power, since the data may be far smaller than the cache.
const MAX_FIRST_SHIFT: u32 = 6;
/// "Recent" means the last one or two windows. A window lasts this long, and until it has this many sampled reads.
const WINDOW: (Seconds, u64) = (60, 2_000);
/// With the first number of events, a thread runs them if no other is running any. With the second, it waits to.
const GATHERED_EVENTS: (usize, usize) = (16, 1_024);

/// What happened to a sampled key: see the methods of [`Forecaster`].
#[derive(Clone, Copy)]
enum Event {
    Read { len: usize, reads_needed: u8 },
    AdmitNew { len: usize, reads_needed: u8 },
    Write { admitted_len: Option<usize> },
}

/// Keys and what happened to them, in order.
type Events = Vec<(u32, Event)>;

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
struct Totals {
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
    /// Each of these is locked before `state`.
    events: [Padded<Mutex<Events>>; STRIPES],
    state: Mutex<State>,
}

/// One tier at one size, with the other as it is.
struct Case {
    tier: Tier,
    scale: f64,
    size: u64,
    simulation: SimulatedCache,
}

struct State {
    cases: Vec<Case>,
    sampled_reads: u64,
    /// The starts of the last window and of this one.
    marks: [Totals; 2],
}

impl Forecaster {
    pub fn new(ram_size: u64, ssd_size: u64) -> Self {
        let case = |tier, scale: f64| {
            let scaled = |size: u64| (size as f64 * scale) as u64;
            let (size, simulation) = match tier {
                Tier::Ram => (scaled(ram_size), SimulatedCache::new(scaled(ram_size), ssd_size)),
                Tier::Ssd => (scaled(ssd_size), SimulatedCache::new(ram_size, scaled(ssd_size))),
            };
            Case { tier, scale, size, simulation }
        };
        let cases = [Tier::Ssd, Tier::Ram].into_iter().flat_map(|tier| SCALES.map(|scale| case(tier, scale)));
        let mut cases: Vec<_> = cases.filter(|case| case.size > 0).collect();

        let keys = cases.iter().map(|case| case.simulation.capacity() / LARGE_ENTRY).sum::<u64>();
        let shift = (keys / MAX_KEYS as u64).max(1).next_power_of_two().ilog2().min(MAX_FIRST_SHIFT);
        cases.iter_mut().for_each(|case| (0..shift).for_each(|_| case.simulation.halve(|_| true)));
        let state = State { cases, sampled_reads: 0, marks: Default::default() };
        Self { shift: shift.into(), uncacheable: 0.into(), events: Default::default(), state: Mutex::new(state) }
    }

    /// Simulates anew, for tiers of other sizes.
    pub fn restart(&self, ram_size: u64, ssd_size: u64, observed: Observed) {
        let (new, mut state) = (Self::new(ram_size, ssd_size), self.state.lock());
        let at = state.marks[1].at;
        *state = new.state.into_inner();
        self.shift.store(new.shift.into_inner(), Relaxed);
        let mark = self.mark(&state, at, observed);
        state.marks = [mark.clone(), mark];
    }

    /// The key's name in the simulations, if it is sampled.
    #[inline]
    fn sample(&self, hash: u64) -> Option<u32> {
        let key = (hash >> 20) as u32;
        (key.trailing_zeros() >= self.shift.load(Relaxed)).then_some(key)
    }

    /// Records a read of an entry of this length, which needs so many more reads to be admitted to the SSD.
    #[inline]
    pub fn read(&self, hash: u64, len: usize, reads_needed: u8) {
        if let Some(key) = self.sample(hash) {
            self.gather(key, Event::Read { len, reads_needed });
        }
    }

    /// Records that an entry came into RAM with no read to count.
    pub fn admit_new(&self, hash: u64, len: usize, reads_needed: u8) {
        if let Some(key) = self.sample(hash) {
            self.gather(key, Event::AdmitNew { len, reads_needed });
        }
    }

    pub fn read_uncacheable(&self) {
        self.uncacheable.fetch_add(1, Relaxed);
    }

    /// Records that a flush changed a partition; with its length, if it reached the write threshold.
    pub fn write(&self, hash: u64, admitted_len: Option<usize>) {
        if let Some(key) = self.sample(hash) {
            self.gather(key, Event::Write { admitted_len });
        }
    }

    #[inline(never)]
    fn gather(&self, key: u32, event: Event) {
        let mut events = self.events[own_stripe()].lock();
        events.push((key, event));
        let state = match events.len() {
            count if count < GATHERED_EVENTS.0 => None,
            count if count < GATHERED_EVENTS.1 => self.state.try_lock(),
            _ => Some(self.state.lock()),
        };
        if let Some(mut state) = state {
            self.simulate(&mut state, &mut events);
        }
    }

    /// The state, after all the events so far.
    fn current_state(&self) -> MutexGuard<'_, State> {
        for stripe in &self.events {
            let mut events = stripe.lock();
            self.simulate(&mut self.state.lock(), &mut events);
        }
        self.state.lock()
    }

    fn simulate(&self, state: &mut State, events: &mut Events) {
        for (key, event) in events.drain(..).filter(|(key, _)| key.trailing_zeros() >= self.shift.load(Relaxed)) {
            state.sampled_reads += u64::from(matches!(event, Event::Read { .. }));
            for Case { simulation, .. } in &mut state.cases {
                match event {
                    Event::Read { len, reads_needed } => simulation.read(key, len, reads_needed),
                    Event::AdmitNew { len, reads_needed } => simulation.admit_new(key, len, reads_needed),
                    Event::Write { admitted_len } => simulation.write(key, admitted_len),
                }
            }
            if state.cases.iter().map(|case| case.simulation.keys()).sum::<usize>() > MAX_KEYS {
                let shift = self.shift.fetch_add(1, Relaxed) + 1;
                state.cases.iter_mut().for_each(|case| case.simulation.halve(|key| key.trailing_zeros() >= shift));
            }
        }
    }

    fn mark(&self, state: &State, at: Seconds, observed: Observed) -> Totals {
        let uncacheable = self.uncacheable.load(Relaxed) as f64;
        let outcomes = |simulation: &SimulatedCache| Outcomes {
            misses: simulation.outcomes.misses + uncacheable,
            ..simulation.outcomes
        };
        let simulated = state.cases.iter().map(|case| outcomes(&case.simulation)).collect();
        Totals { at, sampled_reads: state.sampled_reads, observed, simulated }
    }

    pub fn tick(&self, now: Seconds, observed: Observed) {
        let mut state = self.current_state();
        let current = &state.marks[1];
        if now.abs_diff(current.at) >= WINDOW.0.unsigned_abs()
            && state.sampled_reads >= current.sampled_reads + WINDOW.1
        {
            state.marks = [current.clone(), self.mark(&state, now, observed)];
        }
    }

    pub fn forecast(&self, observed: Observed) -> Forecast {
        let state = self.current_state();
        let (now, then) = (self.mark(&state, 0, observed), &state.marks[0]);
        let measured = observed.reads - then.observed.reads;
        // A device that was not read recently is as quick as it was before.
        let cost = |wait: fn(&Observed) -> f64, count: fn(&Outcomes) -> f64| match count(&measured) {
            0.0 => wait(&observed) / count(&observed.reads).max(1.0),
            count => (wait(&observed) - wait(&then.observed)) / count,
        };
        let (ssd_cost, disk_cost) = (cost(|o| o.ssd_wait, |o| o.ssd_hits), cost(|o| o.disk_wait, |o| o.misses));
        let mean_wait = |reads: Outcomes| {
            let seconds = (reads.ssd_hits * ssd_cost + reads.misses * disk_cost) / reads.reads().max(1.0);
            Duration::try_from_secs_f64(seconds).unwrap_or_default()
        };

        let predictions = state.cases.iter().enumerate().map(|(case, &Case { tier, scale, size, .. })| {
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
            memory: state.cases.iter().map(|case| case.simulation.memory()).sum(),
        }
    }
}
