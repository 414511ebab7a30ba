//! Lanes give back what they took, and take little room for what is regular.

use proptest::prelude::*;

use super::numbers;
use super::strings::{self, Strings};
use crate::codec::Reader;

fn packed(lane: &[i64]) -> Vec<u8> {
    let mut out = Vec::new();
    numbers::pack(lane, &mut out);
    out
}

/// A rise, with noise of any width and a few outliers.
fn lane() -> impl Strategy<Value = Vec<i64>> {
    let noise = prop::collection::vec((any::<i64>(), 0..20u8), 0..200);
    (any::<i64>(), -1000..1000i64, 0..64u32, noise).prop_map(|(level, rise, shift, noise)| {
        let number = |(step, (noise, outlier)): (i64, (i64, u8))| {
            level.wrapping_add(step * rise).wrapping_add(noise >> if outlier == 0 { 0 } else { shift })
        };
        (0..).zip(noise).map(number).collect()
    })
}

proptest! {
    #[test]
    fn numbers_come_back(lane in lane()) {
        let bytes = packed(&lane);
        let mut reader = Reader::new(&bytes);
        prop_assert_eq!(numbers::unpack(&mut reader, 200), Some(lane));
        prop_assert!(reader.is_empty());
    }

    #[test]
    fn strings_come_back(lane in lane(), prefix: Vec<u8>, cut in 0..=8usize, ragged: bool) {
        let string = |number: &i64| [&prefix, &number.to_be_bytes()[if ragged { *number as usize % 9 } else { cut }..]].concat();
        let owned: Vec<_> = lane.iter().map(string).collect();
        let (mut lanes, mut text) = (Vec::new(), Vec::new());
        strings::pack(&owned.iter().map(Vec::as_slice).collect::<Vec<_>>(), &mut lanes, &mut text);

        let mut budget = owned.iter().map(|string| string.len() + 1).sum();
        let read = Strings::unpack(&mut Reader::new(&lanes), &mut Reader::new(&text), &mut budget).unwrap();
        prop_assert_eq!((read.iter().map(<[u8]>::to_vec).collect::<Vec<_>>(), budget), (owned, 0));
    }

    #[test]
    fn any_bytes_stay_within_the_budget(bytes: Vec<u8>) {
        if let Some(read) = Strings::unpack(&mut Reader::new(&bytes), &mut Reader::new(&[0; 4096]), &mut 1000) {
            prop_assert!(read.iter().map(|string| string.len() + 1).sum::<usize>() <= 1000);
        }
    }
}

#[test]
fn a_steady_rise_takes_no_bits_and_a_break_in_it_takes_a_patch() {
    let mut lane: Vec<i64> = (0..1000).map(|step| 1_800_000_000_000 + step * 10_000).collect();
    assert!(packed(&lane).len() <= 12);
    lane[500..].iter_mut().for_each(|number| *number += 86_400_000);
    assert!(packed(&lane).len() <= 12 + 8);
}

#[test]
fn numbers_below_1024_take_ten_bits() {
    let lane: Vec<i64> = (0..800).map(|step| step * 7919 % 1000).collect();
    assert!(packed(&lane).len() <= 1000 + 4);
}
