//! Reads the SSTables of an open database to find damage before a query does, and keeps a list of the damaged ones.
//!
//! In the background each file is read once in a period, at a time that follows from its number. So the reads are spread
//! evenly, and a restart neither repeats nor forgets a position. The files whose time came while the server was stopped wait
//! for the next period.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::compaction::Compactor;
use crate::error::{Error, Result};
use crate::model::{KeyRange, Seconds, TableId, Token};
use crate::sstable::{self, SsTableFile};

/// The list of files is searched for those that are due at most this often.
const SEARCH_INTERVAL: Seconds = 60;

pub(crate) struct Scrubber {
    compactor: Arc<Compactor>,
    /// Zero turns the background reads off.
    period: AtomicI64,
    schedule: Mutex<Schedule>,
}

#[derive(Default)]
struct Schedule {
    /// The files that were due up to this time have been queued.
    queued_until: Option<Seconds>,
    due: Vec<(TableId, Weak<SsTableFile>)>,
}

impl Scrubber {
    pub fn new(compactor: Arc<Compactor>) -> Self {
        Self { compactor, period: 0.into(), schedule: Mutex::default() }
    }

    pub fn set_period(&self, period: Seconds) {
        self.period.store(period.max(0), Relaxed);
    }

    /// Reads one file, if any is due.
    pub fn step(&self) -> Result<bool> {
        let Some((tree, file)) = self.next_due() else { return Ok(false) };
        file.upgrade().map(|file| self.check(tree, &file)).transpose().map(|_| true)
    }

    fn next_due(&self) -> Option<(TableId, Weak<SsTableFile>)> {
        let (period, now) = (self.period.load(Relaxed), self.now());
        let Schedule { queued_until, due } = &mut *self.schedule.lock();
        let from = *queued_until.insert(queued_until.unwrap_or(now).min(now));
        if due.is_empty() && period > 0 && now - from >= SEARCH_INTERVAL.min(period) {
            let wait = |number: u64| (xxh3_64(&number.to_le_bytes()) as i64).wrapping_sub(from).rem_euclid(period);
            for tree in self.compactor.versions.version().trees() {
                let files = tree.sstables().map(|it| &it.file).filter(|file| wait(file.number()) < now - from);
                due.extend(files.map(|file| (tree.id, Arc::downgrade(file))));
            }
            *queued_until = Some(now);
        }
        due.pop()
    }

    /// Reads all files that these trees have within a range of tokens. Returns what is wrong with them.
    pub fn scrub(&self, trees: &[TableId], tokens: &RangeInclusive<Token>) -> Result<Vec<Error>> {
        let (range, mut damage) = (KeyRange::of_tokens(tokens), Vec::new());
        for &tree in trees {
            let runs = self.compactor.versions.version().get(tree).map(|it| it.runs.clone()).unwrap_or_default();
            let files = runs.iter().flat_map(|run| run.overlapping(&range)).map(|it| &it.file);
            let files: BTreeMap<_, _> = files.map(|file| (file.number(), file.clone())).collect();
            drop(runs);
            for file in files.into_values() {
                damage.extend(self.check(tree, &file)?);
            }
        }
        Ok(damage)
    }

    fn check(&self, tree: TableId, file: &Arc<SsTableFile>) -> Result<Option<Error>> {
        let Compactor { health, metrics, .. } = &*self.compactor;
        let damage = match sstable::scrub_file(file, &mut |_, _, _| health.check_open()) {
            // A part of a secondary index is built again from the file's rows.
            Ok(findings) if findings.len() == 1 && file.has_damaged_attachment() => None,
            Ok(findings) => findings.into_iter().next().map(|(error, _)| error),
            Err(error) if sstable::is_damage(&error) => Some(error),
            Err(error) => return Err(error),
        };
        metrics.scrubbed.increment(file.info.size);
        Ok(damage.inspect(|error| self.quarantine(tree, file, error)))
    }

    /// Takes the error of a read, and returns whether it shows that one of the tree's files is damaged.
    pub fn note_failure(&self, tree: TableId, error: &Error) -> bool {
        let version = self.compactor.versions.version();
        let mut sstables =
            version.get(tree).filter(|_| sstable::is_damage(error)).into_iter().flat_map(|it| it.sstables());
        let cause = sstables.find(|sstable| error.file() == Some(&sstable.file.path()));
        cause.inspect(|cause| self.quarantine(tree, &cause.file, error)).is_some()
    }

    fn quarantine(&self, tree: TableId, file: &Arc<SsTableFile>, error: &Error) {
        self.compactor.scheduler.quarantine.add(tree, file, self.now(), error);
    }

    /// The tree and the tokens of each SSTable whose file is known to be damaged.
    pub fn damaged_ranges(&self) -> Vec<(TableId, RangeInclusive<Token>)> {
        let (version, mut ranges) = (self.compactor.versions.version(), Vec::new());
        for (tree, number) in self.compactor.scheduler.quarantine.damaged_files() {
            let clips = version.get(tree).into_iter().flat_map(|it| it.sstables());
            ranges.extend(clips.filter(|it| it.file.number() == number).map(|it| (tree, it.range.token_range())));
        }
        ranges
    }

    fn now(&self) -> Seconds {
        self.compactor.writer.context.env.clock.seconds()
    }
}
