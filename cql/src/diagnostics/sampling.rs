//! Finds the busiest partitions in bounded memory, by the Space-Saving algorithm of Metwally, Agrawal and El Abbadi.
//!
//! While nobody is sampling, a request only looks at one flag.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use terrace_storage::{Mutation, TableId};

const MAX_SAMPLINGS: usize = 4;
const MAX_KEY: usize = 256;

/// What is added up for each partition. The names are nodetool's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum Sampler {
    /// Reads by key.
    Reads,
    /// Updates.
    Writes,
    /// Their bytes.
    WriteSize,
    /// Writes that read first, and waited over a millisecond for their latch.
    CasContentions,
    /// The microseconds of reads, except those that were answered at once.
    LocalReadTime,
    /// The live rows that reads passed.
    ReadRowCount,
    /// The tombstones that reads passed.
    ReadTombstoneCount,
    /// The SSTables that reads consulted.
    ReadSstableCount,
}

/// A partition's total.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The partition's table.
    pub table: TableId,
    /// Its key, cut to 256 bytes.
    pub key: Box<[u8]>,
    /// Its total, which is not too low.
    pub count: u64,
    /// By how much the total may be too high.
    pub error: u64,
}

/// Samples until it is finished or dropped.
pub struct Sampling<'a>(&'a Samplers, Arc<()>);

#[derive(Default)]
pub(crate) struct Samplers {
    is_on: AtomicBool,
    jobs: Mutex<Vec<Job>>,
}

struct Job {
    owner: Arc<()>,
    tables: BTreeSet<TableId>,
    summaries: Vec<(Sampler, Summary)>,
}

/// The counters of one sampler.
struct Summary {
    capacity: usize,
    samples: Vec<Sample>,
    /// Places in `samples`: by table and key, and by count.
    by_key: HashMap<Vec<u8>, usize>,
    by_count: BTreeSet<(u64, usize)>,
}

impl Sampler {
    /// Every sampler.
    pub const ALL: [Self; 8] = [
        Self::Reads,
        Self::Writes,
        Self::WriteSize,
        Self::CasContentions,
        Self::LocalReadTime,
        Self::ReadRowCount,
        Self::ReadTombstoneCount,
        Self::ReadSstableCount,
    ];
}

impl Samplers {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn start(&self, tables: Vec<TableId>, samplers: &[Sampler], capacity: usize) -> Option<Sampling<'_>> {
        let (mut jobs, owner) = (self.jobs.lock(), Arc::new(()));
        (jobs.len() < MAX_SAMPLINGS).then_some(())?;
        let summaries = BTreeSet::from_iter(samplers).into_iter().map(|&it| (it, Summary::new(capacity))).collect();
        jobs.push(Job { owner: owner.clone(), tables: tables.into_iter().collect(), summaries });
        self.is_on.store(true, Relaxed);
        Some(Sampling(self, owner))
    }

    /// Adds to the totals of one partition.
    #[cold]
    pub fn note(&self, table: TableId, key: &[u8], amounts: &[(Sampler, u64)]) {
        let key = &key[..key.len().min(MAX_KEY)];
        for job in self.jobs.lock().iter_mut().filter(|job| job.tables.contains(&table)) {
            for (sampler, summary) in &mut job.summaries {
                let wanted = amounts.iter().filter(|&&(other, amount)| other == *sampler && amount > 0);
                wanted.for_each(|&(_, amount)| summary.add(table, key, amount));
            }
        }
    }

    #[cold]
    pub fn note_mutation(&self, mutation: &Mutation) {
        for update in mutation.updates() {
            let size = update.partition.encoded().len() as u64;
            self.note(update.table, update.key, &[(Sampler::Writes, 1), (Sampler::WriteSize, size)]);
        }
    }

    fn remove(&self, owner: &Arc<()>) -> Option<Job> {
        let mut jobs = self.jobs.lock();
        let job = jobs.extract_if(.., |job| Arc::ptr_eq(&job.owner, owner)).next();
        self.is_on.store(!jobs.is_empty(), Relaxed);
        job
    }
}

impl Sampling<'_> {
    /// The totals of each sampler, the greatest first.
    pub fn finish(self) -> Vec<(Sampler, Vec<Sample>)> {
        let summaries = self.0.remove(&self.1).into_iter().flat_map(|job| job.summaries);
        summaries.map(|(sampler, summary)| (sampler, summary.finish())).collect()
    }
}

impl Drop for Sampling<'_> {
    fn drop(&mut self) {
        self.0.remove(&self.1);
    }
}

impl Summary {
    fn new(capacity: usize) -> Self {
        Self { capacity: capacity.max(1), samples: Vec::new(), by_key: HashMap::new(), by_count: BTreeSet::new() }
    }

    /// A key that has no counter takes over the one with the least count.
    fn add(&mut self, table: TableId, key: &[u8], amount: u64) {
        let name_of = |table: TableId, key: &[u8]| [&table.0.to_le_bytes(), key].concat();
        let name = name_of(table, key);
        let place = self.by_key.get(&name).copied().unwrap_or_else(|| {
            let new = |count| Sample { table, key: key.into(), count, error: count };
            let place = match self.by_count.first().filter(|_| self.samples.len() == self.capacity) {
                Some(&(count, place)) => {
                    let old = std::mem::replace(&mut self.samples[place], new(count));
                    self.by_key.remove(&name_of(old.table, &old.key));
                    place
                }
                None => {
                    self.samples.push(new(0));
                    self.samples.len() - 1
                }
            };
            self.by_key.insert(name, place);
            place
        });
        let count = &mut self.samples[place].count;
        self.by_count.remove(&(*count, place));
        *count = count.saturating_add(amount);
        self.by_count.insert((*count, place));
    }

    fn finish(mut self) -> Vec<Sample> {
        self.samples.sort_by_key(|sample| Reverse(sample.count));
        self.samples
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frequent_key_is_found_among_many_rare_ones_within_its_error() {
        let (samplers, table) = (Samplers::default(), TableId(1));
        let sampling = samplers.start(vec![table], &[Sampler::Reads], 32).unwrap();
        for number in 0..20_000_u32 {
            let key = if number >= 10_000 && number % 5 == 0 { u32::MAX } else { number };
            samplers.note(table, &key.to_be_bytes(), &[(Sampler::Reads, 1), (Sampler::Writes, 1)]);
            samplers.note(TableId(2), b"other", &[(Sampler::Reads, 1)]);
        }
        let [(Sampler::Reads, samples)] = &sampling.finish()[..] else { panic!() };
        let Sample { key, count, error, .. } = &samples[0];
        assert_eq!((samples.len(), &**key, count - error), (32, &[0xFF; 4][..], 2_000));
        assert!(*error <= 20_000 / 32 && !samplers.is_on());
    }
}
