//! Where an entry lies, how long it is and how hot, in 48 bits.
//!
//! ```text
//! address / 16 : 37 bits | length's code : 9 bits | heat : 2 bits
//! ```

use crate::cache::policy::Heat;

/// Entries start at multiples of this.
pub(super) const UNIT: usize = 16;
const HEAT_BITS: u32 = 2;
const LENGTH_BITS: u32 = 9;
/// The size of the address space: 2 TiB.
pub(super) const MAX_ADDRESS: u64 = (UNIT as u64) << (48 - LENGTH_BITS - HEAT_BITS);
/// Lengths up to this are exact; longer ones are rounded up to a multiple of `COARSE_UNIT`.
const EXACT_UP_TO: usize = 4096;
const COARSE_UNIT: usize = 1024;

/// An entry's address, length and heat. Never zero, since no entry is empty. Sorts by address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Location(u64);

impl Location {
    pub(super) fn new(address: u64, len: usize) -> Self {
        let code = len.min(EXACT_UP_TO).div_ceil(UNIT) + len.saturating_sub(EXACT_UP_TO).div_ceil(COARSE_UNIT);
        assert!(code > 0 && code < 1 << LENGTH_BITS && address < MAX_ADDRESS, "entries and segments are bounded");
        Self(((address / UNIT as u64) << LENGTH_BITS | code as u64) << HEAT_BITS)
    }

    pub(super) fn address(self) -> u64 {
        (self.0 >> (LENGTH_BITS + HEAT_BITS)) * UNIT as u64
    }

    /// At least the entry's length.
    pub(super) fn len(self) -> usize {
        let code = (self.0 >> HEAT_BITS) as usize % (1 << LENGTH_BITS);
        let exact = code.min(EXACT_UP_TO / UNIT);
        exact * UNIT + (code - exact) * COARSE_UNIT
    }

    pub fn heat(self) -> Heat {
        Heat(self.0 as u8 % (1 << HEAT_BITS))
    }

    pub(super) fn with_heat(self, heat: Heat) -> Self {
        Self(self.0 >> HEAT_BITS << HEAT_BITS | u64::from(heat.0))
    }

    pub(super) fn to_bytes(self) -> [u8; 6] {
        let [low @ .., _, _] = self.0.to_le_bytes();
        low
    }

    /// `None` for zeros.
    #[inline]
    pub(super) fn from_bytes(low: [u8; 6]) -> Option<Self> {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&low);
        Some(Self(u64::from_le_bytes(bytes))).filter(|location| location.0 != 0)
    }
}
