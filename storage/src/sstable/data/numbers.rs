//! A lane of integers, in as few bits each as most of them need.
//!
//! ```text
//! numbers = 0 | (count << 2 | stepped << 1 | patched):varint width:u8 base:signed [first:signed, if stepped]
//!           residues, `width` bits each  [count:varint (gap:varint high bits:varint)*, if patched]
//! ```
//!
//! A residue is a number less `base`, the least of them. In a *stepped* lane it is the step from the number before
//! less `base`, the median step, in zigzag form. The few residues that do not fit the width are *patched*.

use crate::codec::{Put, Reader, unzigzag, zigzag};

/// What a patch takes beyond its high bits.
const PATCH_BITS: usize = 12;

/// One way to store a lane.
struct Plan {
    base: i64,
    first: Option<i64>,
    residues: Vec<u64>,
    width: u32,
    bits: usize,
}

impl Plan {
    /// Chooses the width at which the residues and their patches take least.
    fn new(base: i64, first: Option<i64>, residues: Vec<u64>) -> Self {
        let mut of_length = [0; 65];
        residues.iter().for_each(|residue| of_length[(u64::BITS - residue.leading_zeros()) as usize] += 1);
        let longest = of_length.iter().rposition(|&count| count > 0).unwrap_or(0);
        let (mut best, mut patches, mut high_bits) = ((residues.len() * longest, longest), 0, 0);
        for width in (0..longest).rev() {
            patches += of_length[width + 1];
            high_bits += patches;
            best = best.min((residues.len() * width + patches * PATCH_BITS + high_bits * 8 / 7, width));
        }
        Self { base, first, residues, width: best.1 as u32, bits: best.0 }
    }

    fn best(numbers: &[i64], first: i64) -> Self {
        if numbers.iter().all(|&number| number == first) {
            return Self { base: first, first: None, residues: Vec::new(), width: 0, bits: 0 };
        }
        let least = numbers.iter().copied().fold(first, i64::min);
        let plain = Self::new(least, None, numbers.iter().map(|number| number.abs_diff(least)).collect());

        let steps = || numbers.array_windows().map(|[before, number]| number.wrapping_sub(*before));
        let mut sample: Vec<_> = steps().step_by(numbers.len().div_ceil(32)).collect();
        let middle = sample.len() / 2;
        let median = *sample.select_nth_unstable(middle).1;
        let stepped = Self::new(median, Some(first), steps().map(|step| zigzag(step.wrapping_sub(median))).collect());
        if stepped.bits + 16 < plain.bits { stepped } else { plain }
    }
}

pub(in crate::sstable) fn pack(numbers: &[i64], out: &mut Vec<u8>) {
    let Some(&first) = numbers.first() else { return out.push(0) };
    let Plan { base, first, residues, width, .. } = Plan::best(numbers, first);
    let high_bits = residues.iter().map(|residue| residue.unbounded_shr(width));
    let patches: Vec<_> = high_bits.enumerate().filter(|&(_, high)| high > 0).collect();

    out.put_varint((numbers.len() as u64) << 2 | u64::from(first.is_some()) << 1 | u64::from(!patches.is_empty()));
    out.push(width as u8);
    [base].into_iter().chain(first).for_each(|number| out.put_signed(number));

    let (mut waiting, mut filled) = (0u128, 0);
    for residue in residues {
        waiting |= u128::from(residue & mask(width)) << filled;
        filled += width;
        if filled >= u64::BITS {
            out.put_u64(waiting as u64);
            (waiting, filled) = (waiting >> u64::BITS, filled - u64::BITS);
        }
    }
    out.extend_from_slice(&waiting.to_le_bytes()[..filled.div_ceil(8) as usize]);

    if !patches.is_empty() {
        out.put_varint(patches.len() as u64);
    }
    let mut before = 0;
    for (index, high) in patches {
        out.put_varint((index - std::mem::replace(&mut before, index)) as u64);
        out.put_varint(high);
    }
}

/// Reads a lane of at most `limit` numbers.
pub(in crate::sstable) fn unpack(reader: &mut Reader<'_>, limit: usize) -> Option<Vec<i64>> {
    let head: usize = reader.number()?;
    let (count, is_stepped, is_patched) = (head >> 2, head & 2 != 0, head & 1 != 0);
    if count == 0 || count > limit {
        return (head == 0).then(Vec::new);
    }
    let (width, base) = (u32::from(reader.u8().filter(|&width| width <= 64)?), reader.signed()?);
    let first = reader.when(is_stepped, Reader::signed)?;

    let mut numbers = vec![0; count];
    let residues = &mut numbers[usize::from(is_stepped)..];
    let bits = reader.take((residues.len() * width as usize).div_ceil(8))?;
    for (index, residue) in residues.iter_mut().enumerate().take(8 * bits.len()) {
        let at = index * width as usize;
        *residue = ((window(&bits[at / 8..]) >> (at % 8)) as u64 & mask(width)) as i64;
    }
    let mut index = 0usize;
    for _ in 0..reader.when(is_patched, Reader::varint)?.unwrap_or(0) {
        index = index.checked_add(reader.number()?)?;
        *residues.get_mut(index)? |= reader.varint()?.unbounded_shl(width) as i64;
    }

    match first {
        None => residues.iter_mut().for_each(|residue| *residue = residue.wrapping_add(base)),
        Some(first) => {
            let mut number = first;
            for residue in residues {
                number = number.wrapping_add(base).wrapping_add(unzigzag(*residue as u64));
                *residue = number;
            }
            numbers[0] = first;
        }
    }
    Some(numbers)
}

fn mask(width: u32) -> u64 {
    !u64::MAX.unbounded_shl(width)
}

/// The first sixteen bytes, or as many as there are.
#[inline]
fn window(bytes: &[u8]) -> u128 {
    let short = || bytes.iter().rev().fold(0, |window, &byte| window << 8 | u128::from(byte));
    bytes.first_chunk().map_or_else(short, |&whole| u128::from_le_bytes(whole))
}
