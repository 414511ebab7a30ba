//! Lanes give back what they took, and take little room for what is regular.

use proptest::prelude::*;

use super::numbers;
use super::strings::{self, Lane};
use crate::codec::Reader;
use crate::sstable::block::Text;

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
        let read = Lane::unpack(&mut Reader::new(&lanes), &mut 0, &mut budget).unwrap().all(&Text::Plain(&text)).unwrap();
        prop_assert_eq!((&read.iter().map(<[u8]>::to_vec).collect::<Vec<_>>(), budget), (&owned, 0));

        let (lane, some) = (Lane::unpack(&mut Reader::new(&lanes), &mut 0, &mut (1 << 20)), owned.len() / 3..owned.len() / 2);
        let read = lane.unwrap().some(some.clone(), &Text::Plain(&text)).unwrap();
        prop_assert_eq!(read.iter().collect::<Vec<_>>(), &owned[some]);
    }

    #[test]
    fn any_bytes_stay_within_the_budget(bytes: Vec<u8>) {
        let lane = Lane::unpack(&mut Reader::new(&bytes), &mut 0, &mut 1000);
        if let Some(read) = lane.and_then(|lane| lane.all(&Text::Plain(&[0; 4096]))) {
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
