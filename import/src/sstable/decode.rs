//! Cassandra's encodings of numbers and strings. All numbers are big-endian.

use crate::error::{Problem, Step};

/// A source of bytes.
pub(crate) trait Decode {
    fn take(&mut self, length: usize) -> Step<&[u8]>;

    #[inline]
    fn array<const N: usize>(&mut self) -> Step<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| ends_early())
    }

    #[inline]
    fn u8(&mut self) -> Step<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn u16(&mut self) -> Step<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Step<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Step<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// The leading ones of the first byte count the bytes that follow.
    #[inline]
    fn vint(&mut self) -> Step<u64> {
        let first = self.u8()?;
        if first < 0x80 {
            return Ok(first.into());
        }
        let more = first.leading_ones();
        let high = u64::from(first) & (0xFF >> more);
        Ok(self.take(more as usize)?.iter().fold(high, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// Text after a length of two bytes.
    fn short_text(&mut self) -> Step<String> {
        let length = self.u16()?;
        Ok(String::from_utf8_lossy(self.take(length.into())?).into_owned())
    }
}

impl Decode for &[u8] {
    #[inline]
    fn take(&mut self, length: usize) -> Step<&[u8]> {
        split(self, length)
    }
}

#[inline]
pub(crate) fn split<'a>(input: &mut &'a [u8], length: usize) -> Step<&'a [u8]> {
    input.split_off(..length).ok_or_else(ends_early)
}

/// Bytes after a vint of their length.
#[inline]
pub(crate) fn sized<'a>(input: &mut &'a [u8]) -> Step<&'a [u8]> {
    let length = input.vint()?;
    split(input, length as usize)
}

#[cold]
pub(crate) fn ends_early() -> Problem {
    Problem::damaged("something in it ends too soon")
}
