//! The index against a map, and its size.

use std::collections::HashMap;

use super::index::Index;
use super::location::{Location, MAX_ADDRESS};
use crate::cache::entry::MAX_ENTRY_LEN;

#[test]
fn a_location_keeps_its_address_and_covers_its_length() {
    for len in (16..MAX_ENTRY_LEN + 32).step_by(16) {
        let location = Location::new(MAX_ADDRESS - 16, len);
        assert_eq!(location.address(), MAX_ADDRESS - 16);
        assert!((len..len + 1024).contains(&location.len()) && (len > 4096 || location.len() == len));
    }
}

#[test]
fn the_index_behaves_like_a_map() {
    let (index, mut map, mut rng) = (Index::new(), HashMap::new(), fastrand::Rng::with_seed(1));
    // All in one shard, and crowded at both ends of it.
    let hashes: Vec<u64> =
        (0..200).chain((0..200).map(|n| u32::MAX - n)).chain((0..2_000).map(|_| rng.u32(..))).map(u64::from).collect();
    for step in 0..40_000 {
        let (hash, location) = (hashes[rng.usize(..hashes.len())], Location::new(rng.u64(..1_000) * 16, 16));
        match rng.u8(..8) {
            0..4 => assert_eq!(index.insert(hash, location), map.insert(hash, location)),
            4..6 => assert_eq!(index.get(hash).filter(|&old| index.replace(hash, old, None)), map.remove(&hash)),
            _ => assert_eq!(index.get(hash), map.get(&hash).copied()),
        }
        if step % 5_000 == 0 {
            let doomed = |location: Location| location.address() < 4_000;
            let mut selected = index.select(doomed);
            selected.retain(|(location, hash)| map.remove(hash) != Some(*location));
            assert_eq!(selected, []);
            index.retain(0, |location| Some(location).filter(|&location| !doomed(location)));
            assert_eq!(index.usage().0, map.len());
        }
    }
}

#[test]
fn the_index_takes_at_most_twelve_bytes_an_entry() {
    let (index, mut rng) = (Index::new(), fastrand::Rng::with_seed(1));
    (0..300_000).for_each(|n| _ = index.insert(rng.u64(..), Location::new(n * 16, 16)));
    let (entries, bytes) = index.usage();
    assert!(bytes <= 12 * entries, "{bytes} bytes for {entries} entries");
}
