//! Which SSTables to compact: size-tiered, which rewrites a byte once for each fourfold growth of its table.
//!
//! That suits a slow disk. The price, more files for a cold read to consult, is paid by Bloom filters and the row cache.

/// The fewest files that are merged, and the most.
const FAN_IN: std::ops::RangeInclusive<usize> = 4..=32;
/// Files are of one tier if the largest is at most this many times the smallest.
const SPREAD: u64 = 3;
/// Smaller files all count as this size.
const FLOOR: u64 = 1 << 20;

/// The smallest tier that has enough files. It is the cheapest to merge, for the files that it removes.
pub(super) fn pick<T: Clone>(mut files: Vec<T>, size: impl Fn(&T) -> u64) -> Option<Vec<T>> {
    files.sort_by_key(&size);
    (0..files.len()).find_map(|first| {
        let limit = size(&files[first]).max(FLOOR).saturating_mul(SPREAD);
        let tier: Vec<_> =
            files[first..].iter().take_while(|f| size(f) <= limit).take(*FAN_IN.end()).cloned().collect();
        FAN_IN.contains(&tier.len()).then_some(tier)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pick_mib(sizes: &[u64]) -> Option<Vec<u64>> {
        pick(sizes.to_vec(), |mib| mib << 20)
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
    fn a_backlog_is_merged_in_bounded_steps() {
        assert_eq!(pick_mib(&[8; 100]), Some(vec![8; 32]));
    }
}
