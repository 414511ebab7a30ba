//! An encoding of values whose bytes sort as the values do: the form of clustering keys, cell paths and index terms.
//!
//! No encoding is a prefix of another, so encodings can be joined, and the descending form is the ascending one with
//! every bit flipped. The first byte is never 0x00 or 0xFF. Equal values have one encoding, so decoding may give
//! another spelling of the value than was encoded: 1.0 comes back as 1.
//!
//! ```text
//! empty value       03
//! integers, dates,  0D..F5            -16 to 216
//!   times, boolean  05..0C, F6..FD    negative with 8 to 1 bytes, positive with 1 to 8 bytes; then those
//!                   04, FE            a longer varint: its length as an integer, negated if it is negative; its bytes
//! text, blob, inet, [04 | FE] bytes 00    00 is written as 01 01 and 01 as 01 02; the lead is there only before
//!   duration                              a first byte below 05 or above FD
//! float, double     04, then the bits, with the sign flipped, or all flipped if negative
//! decimal           05 (negative: the rest is flipped), 06 (zero) or 07; the exponent; pairs of digits plus 1; 00
//! timeuuid          version and time from high to low; the other bytes with their top bits flipped
//! uuid              10 + version; the bytes, the time first in version 1
//! collections,      04, the elements, 01      null is 02, and trailing nulls are left out
//!   tuples, vectors
//! lexical uuid      04, the bytes, with the signs of both halves flipped
//! composites        for each component: 04, its class as text if it is dynamic, its value, its end as an integer; then 01
//! ```

mod decode;
mod encode;

pub use decode::{decode, skip};
pub use encode::encode;

/// The least and the greatest text that an ascending key in `start..end` can begin with, among those of printable ASCII
/// that are not empty. Either may lie further out. The ends may be any bytes.
pub(crate) fn ascii_bounds<'a>(start: &'a [u8], end: &[u8]) -> (&'a str, String) {
    fn printable(key: &[u8]) -> &str {
        let length = key.iter().take_while(|byte| (b' '..=b'~').contains(*byte)).count();
        str::from_utf8(&key[..length]).unwrap_or_default()
    }
    // Such text is encoded as itself and a zero.
    let mut last = printable(end).to_owned();
    last.extend(end.get(last.len()).filter(|&&byte| byte > b'~').map(|_| char::MAX));
    (printable(start), last)
}

const END: u8 = 0x01;
const NULL: u8 = 0x02;
const EMPTY: u8 = 0x03;
/// The least first byte of a value that is not empty.
const LOW: u8 = 0x04;
/// The greatest first byte.
const HIGH: u8 = 0xFE;

/// The integers that take one byte, and the byte of zero.
const SMALL: std::ops::RangeInclusive<i128> = -16..=216;
const ZERO: u8 = 0x1D;
const FIRST_SMALL: u8 = 0x0D;
const LAST_SMALL: u8 = 0xF5;

const DECIMAL_NEGATIVE: u8 = 0x05;
const DECIMAL_ZERO: u8 = 0x06;
const DECIMAL_POSITIVE: u8 = 0x07;
const UUID_VERSION_0: u8 = 0x10;
const ESCAPE: u8 = 0x01;

/// Dates are kept as days from the epoch, which makes the usual ones short.
const EPOCH_DAY: i128 = 1 << 31;
