//! Which runs of one time window to merge, by their sizes.
//!
//! Runs of a like size form a level, and are merged once there are enough. With the default rule, size tiers, a byte is
//! rewritten once for each fourfold growth of its table. That suits a slow disk: the price, more runs for a cold read to
//! consult, is paid by filters and the row cache. A rule with a threshold of two keeps one run to a level instead.

use std::ops::Range;

use crate::compaction_options::{CompactionOptions, LevelRule};

/// A past window is merged into one run, unless its largest is over this many times the rest, as after late writes.
const MAX_SKEW: u64 = 8;

/// The runs to merge next. `sizes` rise, and are of all the runs of a window if it `is_whole`.
pub(super) fn pick(sizes: &[u64], options: &CompactionOptions, is_past: bool, is_whole: bool) -> Option<Range<usize>> {
    let (&largest, rest) = sizes.split_last()?;
    let rest_size: u64 = rest.iter().sum();
    // If the smaller runs overwrite the largest, the window takes twice the room that it needs.
    let may_be_doubled = is_whole && sizes.len() >= rule_for(largest, options).threshold && rest_size >= largest;
    if (is_past && largest <= MAX_SKEW * rest_size || may_be_doubled) && (2..=options.max_runs).contains(&sizes.len()) {
        return Some(0..sizes.len());
    }
    (0..sizes.len()).find_map(|first| {
        let (rule, count) = level_from(&sizes[first..], options);
        (count >= rule.threshold).then(|| first..first + count.min(options.max_runs))
    })
}

/// How many more runs there are than make each level due. Each counts by its weight. Their sizes rise.
pub(super) fn excess(runs: &[(u64, f64)], options: &CompactionOptions) -> f64 {
    let (sizes, mut first, mut excess) = (runs.iter().map(|&(size, _)| size).collect::<Vec<_>>(), 0, 0.0);
    while first < runs.len() {
        let (rule, count) = level_from(&sizes[first..], options);
        let weight: f64 = runs[first..first + count].iter().map(|&(_, weight)| weight).sum();
        (first, excess) = (first + count, excess + (weight - rule.threshold as f64).max(0.0));
    }
    excess
}

/// The rule for the first of these sizes, and how many of them are on its level.
fn level_from(sizes: &[u64], options: &CompactionOptions) -> (LevelRule, usize) {
    let rule = rule_for(sizes[0], options);
    let limit = sizes[0].max(options.min_run_size) as f64 * rule.ratio;
    (rule, sizes.partition_point(|&size| size as f64 <= limit).max(1))
}

/// The first level starts at the least size of a run, and each spans as much growth as its compactions bring.
fn rule_for(size: u64, options: &CompactionOptions) -> LevelRule {
    let mut end = options.min_run_size as f64;
    let holds = |rule: &&LevelRule| {
        end *= rule.ratio.max(rule.threshold as f64);
        (size as f64) < end
    };
    *options.levels.iter().find(holds).or(options.levels.last()).expect("decoded options have a level")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick_mib(sizes: &[u64], is_past: bool) -> Option<Range<usize>> {
        pick(&sizes.iter().map(|mib| mib << 20).collect::<Vec<_>>(), &CompactionOptions::default(), is_past, true)
    }

    #[test]
    fn a_tier_is_merged_once_it_has_four_runs() {
        assert_eq!(pick_mib(&[15, 16, 17, 64, 64, 64, 999], false), None);
        assert_eq!(pick_mib(&[14, 15, 16, 17, 64, 64, 64, 999], false), Some(0..4));
    }

    #[test]
    fn a_small_straggler_does_not_hold_up_a_tier() {
        assert_eq!(pick_mib(&[1, 64, 64, 64, 64, 999], false), Some(1..5));
    }

    #[test]
    fn all_is_merged_once_the_smaller_runs_outweigh_the_largest() {
        assert_eq!((pick_mib(&[4, 16, 16, 64], false), pick_mib(&[4, 16, 50, 64], false)), (None, Some(0..4)));
    }

    #[test]
    fn a_past_window_becomes_one_run_but_is_not_rewritten_for_a_late_write() {
        assert_eq!(pick_mib(&[4, 16, 64], true), Some(0..3));
        assert_eq!((pick_mib(&[1, 64], true), pick_mib(&[64], true)), (None, None));
    }

    #[test]
    fn a_backlog_is_merged_in_bounded_steps() {
        assert_eq!(pick_mib(&[8; 100], false), Some(0..32));
    }

    /// Flushes so many runs of 1 MiB. Returns the bytes rewritten for each flushed, and the most runs there were.
    fn load(flushes: u64, rule: LevelRule) -> (f64, usize) {
        let options = CompactionOptions { levels: vec![rule], ..CompactionOptions::default() };
        let (mut sizes, mut written, mut most) = (Vec::new(), 0, 0);
        for _ in 0..flushes {
            sizes.insert(0, 1 << 20);
            while let Some(picked) = pick(&sizes, &options, false, true) {
                let merged: u64 = sizes.drain(picked).sum();
                sizes.insert(sizes.partition_point(|&size| size < merged), merged);
                written += merged;
            }
            most = most.max(sizes.len());
        }
        (written as f64 / (flushes << 20) as f64, most)
    }

    /// Tiers of four rewrite a byte once a level, and hold three runs on each. Levels of ten hold one run, which is
    /// rewritten up to ten times.
    #[test]
    fn rewrites_and_runs_grow_with_the_logarithm_of_the_data() {
        for flushes in [1_000, 100_000] {
            let (tiers, levels) = ((flushes as f64).log(4.0), (flushes as f64).log10());
            let (rewrites, runs) = load(flushes, LevelRule::tiered(4, 3.0));
            assert!(rewrites < tiers + 1.5 && runs as f64 <= 3.0 * tiers + 1.0, "{flushes}: {rewrites} {runs}");
            let (rewrites, runs) = load(flushes, LevelRule::leveled(10.0));
            assert!(rewrites < 10.0 * levels && runs as f64 <= levels + 1.0, "{flushes}: {rewrites} {runs}");
        }
    }
}
