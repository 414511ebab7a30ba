//! Estimates how much of a time window is dead, and says when that is worth merging all of it.
//!
//! Two things are dead: tombstones and expired values whose grace period is over, and what the tombstones of one run
//! shadow in the others. The estimate can be wrong, so a window is left alone for a time that grows with its size.

use std::sync::Arc;

use crate::command::TableOptions;
use crate::compaction_options::CompactionOptions;
use crate::model::{KeyRange, Seconds, Token};
use crate::sstable::{Run, SsTable, Tombstones};

/// How much of its partition a range tombstone is taken to delete.
const RANGE_SHARE: f64 = 0.3;
/// The large partitions of at most this many files of a run are looked up in the other runs.
const SAMPLED_FILES: usize = 128;
/// A window is left alone for at least this long after its largest run was written.
const MIN_INTERVAL: Seconds = 15;
/// And for a second for every so many bytes, if most of it seems dead, and if less does.
const BYTES_PER_SECOND: (u64, u64) = (64 << 20, 4 << 20);
/// What a compaction could not purge, since older data lay elsewhere, is tried again after this long.
const RETRY: Seconds = 86_400;

/// When these runs, one or all of a window, are next worth looking at for their dead data. If that is not after
/// `now`, they are due.
pub(super) fn due_at(
    runs: &[Arc<Run>],
    table: &TableOptions,
    options: &CompactionOptions,
    now: Seconds,
) -> Option<Seconds> {
    runs.iter().any(|run| run.totals.has_purgeable).then_some(())?;
    let (size, grace) = (runs.iter().map(|run| run.size()).sum::<u64>(), Seconds::from(table.gc_grace_seconds));
    let defaults = CompactionOptions::default();
    let is_asked_for = options.tombstone_interval.is_some()
        || options.unchecked_tombstones
        || options.tombstone_threshold != defaults.tombstone_threshold;
    // A file of a time window in which everything expires is dropped whole in the end.
    let counts = |it: &&SsTable| is_asked_for || table.time_window.is_none() || it.stats().dead_at == Seconds::MAX;
    let purgeable = runs.iter().flat_map(|run| {
        let oldest_in_others = runs.iter().filter(|it| it.id != run.id).map(|it| it.totals.oldest).min();
        run.sstables.iter().filter(|it| it.stats().has_purgeable).filter(counts).map(move |it| (it, oldest_in_others))
    });

    let (mut dead, mut next) = (0.0, Seconds::MAX);
    for (sstable, oldest_in_others) in purgeable {
        let (stats, past_grace) = (sstable.stats(), now.saturating_sub(grace));
        let retry_at = stats.written_at.saturating_add(RETRY);
        // What kept its tombstones from being purged cannot lie in runs that are wholly newer.
        let is_no_help = oldest_in_others.is_none_or(|oldest| oldest > stats.newest);
        let was_tried = is_no_help && stats.was_compacted && !options.unchecked_tombstones && now < retry_at;
        let kept = if was_tried { stats.share_dead_before(stats.written_at.saturating_sub(grace)) } else { 0.0 };
        dead += (stats.share_dead_before(past_grace) - kept) * sstable.size() as f64;
        let later = stats.next_death(past_grace).map(|death| death.saturating_add(grace));
        next = later.into_iter().chain((kept > 0.0).then_some(retry_at)).fold(next, Ord::min);
    }
    for run in runs {
        let others = || {
            runs.iter().filter(|it| it.id != run.id && it.totals.newest >= run.totals.oldest && it.totals.has_purgeable)
        };
        let deleted_of = |token| others().map(|other| share_deleted_by(other, token)).fold(0.0, f64::max);
        dead += shadowed_in(run, others().map(|other| other.totals.tombstones), deleted_of);
    }

    let share = dead / size.max(1) as f64;
    if share <= options.tombstone_threshold {
        return (next < Seconds::MAX).then_some(next);
    }
    let by_size = size / if share >= 0.5 { BYTES_PER_SECOND.0 } else { BYTES_PER_SECOND.1 };
    let interval =
        options.tombstone_interval.map_or(MIN_INTERVAL.max(by_size as Seconds), |it| Seconds::from(it).max(1));
    let written_at = runs.iter().max_by_key(|run| run.size())?.totals.written_at;
    Some(written_at.saturating_add(interval).min(next.max(now.saturating_add(1))))
}

/// About what share of these runs would be shadowed by so many newer tombstones. `deleted_of` gives the share that they
/// delete of a large partition.
pub(crate) fn shadowed_share(runs: &[Arc<Run>], tombstones: Tombstones, deleted_of: impl Fn(Token) -> f64) -> f64 {
    let dead = runs.iter().map(|run| shadowed_in(run, [tombstones].into_iter(), &deleted_of));
    dead.sum::<f64>() / runs.iter().map(|run| run.size()).sum::<u64>().max(1) as f64
}

/// How much of a partition some tombstones are taken to delete.
pub(crate) fn share_deleted(has_partition_tombstone: bool, has_range_tombstones: bool) -> f64 {
    if has_partition_tombstone { 1.0 } else { RANGE_SHARE * f64::from(has_range_tombstones) }
}

fn share_deleted_by(run: &Run, token: Token) -> f64 {
    let Some(sstable) = run.overlapping(&KeyRange::of_tokens(&(token..=token))).first() else { return 0.0 };
    let (holds, deletes) = sstable.file.seems_to_hold_and_delete(token);
    share_deleted(deletes, holds && sstable.stats().tombstones.ranges > 0)
}

/// The bytes of a run that sets of tombstones may shadow: by their number, or by the large partitions that they delete.
fn shadowed_in(run: &Run, sets: impl Iterator<Item = Tombstones>, deleted_of: impl Fn(Token) -> f64) -> f64 {
    let (partitions, rows) = (run.totals.partitions.max(1) as f64, run.totals.rows.max(1) as f64);
    let (mut whole, mut by_ranges, mut may_delete_large) = (0.0, 0.0, false);
    for tombstones in sets {
        whole += tombstones.partitions as f64 / partitions + tombstones.rows as f64 / rows;
        by_ranges += tombstones.ranges as f64 / partitions;
        may_delete_large |= tombstones.partitions > 0 || tombstones.ranges > 0;
    }
    let of_large = |sstable: &SsTable| {
        let shares =
            sstable.stats().large_partitions.iter().map(|&(token, share)| deleted_of(token) * f64::from(share) / 255.0);
        shares.sum::<f64>() * sstable.size() as f64
    };
    let by_number = (whole + RANGE_SHARE * by_ranges.min(1.0)).min(1.0) * run.size() as f64;
    let stride = run.sstables.len().div_ceil(SAMPLED_FILES);
    let by_large = || run.sstables.iter().step_by(stride).map(of_large).sum::<f64>() * stride as f64;
    if may_delete_large { by_number.max(by_large()) } else { by_number }
}
