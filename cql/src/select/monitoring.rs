//! Checks a `SELECT` against the guardrails, and records it in the diagnostics.

use std::time::Instant;

use terrace_storage::diagnostics::{Count, Histogram, Profile, ProfileGuard};

use super::Select;
use super::tombstones::TombstoneTally;
use crate::Result;
use crate::context::Context;
use crate::diagnostics::{ReadCounts, Sampler, TableHistograms};
use crate::services::Services;
use crate::term::Env;
use crate::violations::Guardrail;

/// The most keys of one `IN` list that are sampled.
const MAX_SAMPLED_KEYS: usize = 1_000;

/// Records the latency of a read when it is dropped, so that one which times out counts too.
pub(super) struct ReadTimer<'a>(&'a Histogram, pub Instant);

/// Measures a peek that stands for so many.
pub(super) struct PeekTimer {
    times: u64,
    start: Instant,
    profile: Profile,
    _current: ProfileGuard,
}

impl Drop for ReadTimer<'_> {
    fn drop(&mut self) {
        self.0.record_time(self.1.elapsed(), 1);
    }
}

impl Select {
    /// The first partition that it names with these values.
    pub fn first_key(&self, env: Env<'_>) -> Option<Vec<u8>> {
        (!self.restrictions.is_scan())
            .then(|| Some(self.restrictions.named_keys(env).ok()?.ends().first()?.to_vec()))?
    }

    #[inline]
    fn histograms(&self, services: &Services) -> &TableHistograms {
        self.histograms.get_or_init(|| services.diagnostics.tables.with(self.table.id, Clone::clone))
    }

    /// `None` for a system table.
    pub(super) fn time_read(&self, services: &Services) -> Option<ReadTimer<'_>> {
        let histogram = || &self.histograms(services).reads[usize::from(self.restrictions.is_scan())];
        (!self.table.is_virtual).then(|| ReadTimer(histogram(), Instant::now()))
    }

    /// Checks what is known before anything is read.
    pub(super) fn check_guardrails(&self, cx: &Context<'_>) -> Result<()> {
        if self.table.is_virtual || !self.is_guarded {
            return Ok(());
        } else if self.allow_filtering {
            cx.check_allow_filtering()?;
        }
        let guardrails = cx.services.guardrails.load();
        if guardrails.in_select_cartesian_product.is_set() || guardrails.partition_keys_in_select.is_set() {
            let combinations @ [keys, _] = self.restrictions.in_combinations(cx.env())?;
            cx.check_in_lists(combinations)?;
            cx.check_threshold((Guardrail::KeysInSelect, guardrails.partition_keys_in_select), keys, || {
                format!("Query with partition keys in IN clause on table {} has {keys} partition keys", self.table.name)
            })?;
        }
        Ok(())
    }

    /// Records a page that has been read, and checks its tombstones.
    pub(super) fn record_read(
        &self,
        counts: ReadCounts,
        tally: &TombstoneTally,
        start: Instant,
        cx: &Context<'_>,
    ) -> Result<()> {
        let (histograms, samplers) = (self.histograms(cx.services), &cx.services.diagnostics.samplers);
        let (sstables, (key, tombstones)) = (Profile::current().map_or(0, |it| it.get(Count::SsTables)), tally.worst());
        Profile::count(Count::Rows, counts.rows as usize);
        histograms.record_counts(counts, sstables, 1);
        histograms.note_tombstones(key, tombstones);
        if samplers.is_on() {
            samplers.note(self.table.id, key, &[(Sampler::ReadTombstoneCount, tombstones)]);
            let totals = [
                (Sampler::ReadRowCount, counts.rows),
                (Sampler::ReadSstableCount, sstables),
                (Sampler::LocalReadTime, start.elapsed().as_micros() as u64),
            ];
            self.sample(cx.services, cx.env(), &totals);
        }
        if counts.tombstones > 0 {
            cx.check_tombstones(&self.table, key, (counts.rows, counts.tombstones))
        } else {
            Ok(())
        }
    }

    /// Counts a read of each partition that it names. If that is one, the `totals` are that one's.
    #[cold]
    fn sample(&self, services: &Services, env: Env<'_>, totals: &[(Sampler, u64)]) {
        let keys = (!self.restrictions.is_scan()).then(|| self.restrictions.partition_keys(env).ok()).flatten();
        let (keys, samplers) = (keys.unwrap_or_default(), &services.diagnostics.samplers);
        keys.iter().take(MAX_SAMPLED_KEYS).for_each(|key| samplers.note(self.table.id, key, &[(Sampler::Reads, 1)]));
        if let [only] = &keys[..] {
            samplers.note(self.table.id, only, totals);
        }
    }

    /// Whether a peek may be tried. It cannot warn, and so leaves whatever a guardrail looks at to a full read.
    #[inline]
    pub(super) fn may_peek(&self, services: &Services) -> bool {
        !self.is_guarded || {
            let guardrails = services.guardrails.load();
            guardrails.allow_filtering && !guardrails.in_select_cartesian_product.is_set()
        }
    }

    /// `None` for most peeks at a busy table.
    #[inline]
    pub(super) fn time_peek(&self, services: &Services) -> Option<Box<PeekTimer>> {
        let times = self.histograms(services).peeks[usize::from(self.restrictions.is_scan())].sample()?;
        let profile = Profile::default();
        Some(Box::new(PeekTimer { times, _current: profile.make_current(), profile, start: Instant::now() }))
    }

    /// Records a peek that has its result. `None` if that has passed too many tombstones to be given without a warning.
    #[inline]
    pub(super) fn record_peek(
        &self,
        counts: ReadCounts,
        timer: Option<Box<PeekTimer>>,
        services: &Services,
        env: Env<'_>,
    ) -> Option<()> {
        if counts.tombstones > 0 && counts.tombstones > services.guardrails.load().tombstones.least() {
            return None;
        }
        if let Some(timer) = timer {
            let histograms = self.histograms(services);
            histograms.peeks[usize::from(self.restrictions.is_scan())].record_time(timer.start.elapsed(), timer.times);
            histograms.record_counts(counts, timer.profile.get(Count::SsTables), timer.times);
        }
        if services.diagnostics.samplers.is_on() {
            self.sample(
                services,
                env,
                &[(Sampler::ReadRowCount, counts.rows), (Sampler::ReadTombstoneCount, counts.tombstones)],
            );
        }
        Some(())
    }
}
