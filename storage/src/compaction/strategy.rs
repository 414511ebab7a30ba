//! Which SSTables to compact: size-tiered, which rewrites a byte once for each fourfold growth of its table.
//!
//! That suits a slow disk. The price, more files for a cold read to consult, is paid by Bloom filters and the row
//! cache. A table with time windows merges only within a window, so that files expire whole.

/// The fewest files that are merged, and the most.
const FAN_IN: std::ops::RangeInclusive<usize> = 4..=32;
/// Files are of one tier if the largest is at most this many times the smallest.
const TIER_RATIO: u64 = 3;
/// Smaller files all count as this size.
const MIN_SIZE: u64 = 1 << 20;
/// A past window is merged into one file, unless its largest is over this many times the rest, as after late writes.
const MAX_SKEW: u64 = 8;

/// Of one window's files, the smallest tier that has enough. It is the cheapest to merge, for the files it removes.
pub(super) fn pick<T: Clone>(mut files: Vec<T>, is_past: bool, size: impl Fn(&T) -> u64) -> Option<Vec<T>> {
    files.sort_by_key(&size);
    let (largest, rest) = files.split_last()?;
    if is_past && files.len() <= *FAN_IN.end() && size(largest) <= MAX_SKEW * rest.iter().map(&size).sum::<u64>() {
        return Some(files);
    }
    (0..files.len()).find_map(|first| {
        let limit = size(&files[first]).max(MIN_SIZE).saturating_mul(TIER_RATIO);
        let tier: Vec<_> =
            files[first..].iter().take_while(|f| size(f) <= limit).take(*FAN_IN.end()).cloned().collect();
        FAN_IN.contains(&tier.len()).then_some(tier)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick_mib(sizes: &[u64]) -> Option<Vec<u64>> {
        pick(sizes.to_vec(), false, |mib| mib << 20)
    }

    #[test]
    fn a_tier_is_merged_once_it_has_four_files() {
        assert_eq!(pick_mib(&[16, 64, 15, 64, 17, 64]), None);
        assert_eq!(pick_mib(&[16, 64, 15, 64, 17, 64, 14]), Some(vec![14, 15, 16, 17]));
    }

    #[test]
    fn a_small_straggler_does_not_hold_up_a_tier() {
        assert_eq!(pick_mib(&[1, 64, 64, 64, 64]), Some(vec![64; 4]));
    }

    #[test]
    fn a_past_window_becomes_one_file_but_is_not_rewritten_for_a_late_write() {
        let pick_past = |sizes: &[u64]| pick(sizes.to_vec(), true, |mib| mib << 20);
        assert_eq!(pick_past(&[64, 4, 16]), Some(vec![4, 16, 64]));
        assert_eq!((pick_past(&[64, 1]), pick_past(&[64])), (None, None));
    }

    #[test]
    fn a_backlog_is_merged_in_bounded_steps() {
        assert_eq!(pick_mib(&[8; 100]), Some(vec![8; 32]));
    }
}
