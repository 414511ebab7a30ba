//! Reads, writes, compares and prints numbers.
//!
//! Integers of every size are big-endian two's complement. A decimal is `[i32 scale][varint unscaled]`, and stands
//! for `unscaled / 10^scale`. Text is spelled as Java spells it.

use std::cmp::Ordering;

use bigdecimal::BigDecimal;
use num_bigint::{BigInt, Sign};

use crate::{Result, ensure};

/// The most bytes in a varint or a decimal. Printing and multiplying them takes more than linear time.
const MAX_BYTES: usize = 64 << 10;
/// The most characters in the text of a varint or a decimal: more than a number of [`MAX_BYTES`] has.
const MAX_DIGITS: usize = MAX_BYTES * 5 / 2;

/// Refuses a varint or a decimal of this many bytes if it is too long.
pub fn check_size(bytes: usize) -> Result<()> {
    ensure!(bytes <= MAX_BYTES, "a varint or decimal may take {MAX_BYTES} bytes, but this one takes {bytes}");
    Ok(())
}

/// Reads an integer of up to eight bytes; of a longer one, the low eight.
pub fn integer(value: &[u8]) -> i64 {
    let sign = if is_negative(value) { -1 } else { 0 };
    value.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
}

/// Reads a `float` or a `double`, told apart by their length.
pub fn floating(value: &[u8]) -> f64 {
    match value.try_into() {
        Ok(float) => f32::from_be_bytes(float).into(),
        Err(_) => value.try_into().map_or(0.0, f64::from_be_bytes),
    }
}

/// Reads a `varint`.
pub fn varint(value: &[u8]) -> BigInt {
    BigInt::from_signed_bytes_be(value)
}

/// Reads a `decimal`.
pub fn decimal(value: &[u8]) -> BigDecimal {
    let (scale, unscaled) = value.split_at(value.len().min(4));
    BigDecimal::new(varint(unscaled), integer(scale))
}

/// Serializes a `decimal`, unless its scale is out of range.
pub fn decimal_bytes(number: &BigDecimal) -> Option<Vec<u8>> {
    let (unscaled, scale) = number.as_bigint_and_scale();
    Some([&i32::try_from(scale).ok()?.to_be_bytes()[..], &unscaled.to_signed_bytes_be()].concat())
}

pub(super) fn is_negative(value: &[u8]) -> bool {
    value.first().is_some_and(|&byte| byte >= 0x80)
}

/// A varint without the leading bytes that only repeat its sign.
pub(super) fn trim_varint(mut value: &[u8]) -> &[u8] {
    while let [0x00, 0x00..=0x7F, ..] | [0xFF, 0x80..=0xFF, ..] = value {
        value = &value[1..];
    }
    value
}

pub(super) fn compare_varints(a: &[u8], b: &[u8]) -> Ordering {
    let rank = |value| {
        let value = trim_varint(value);
        (if is_negative(value) { -(value.len() as i64) } else { value.len() as i64 }, value)
    };
    rank(a).cmp(&rank(b))
}

pub(super) fn compare_decimals(a: &[u8], b: &[u8]) -> Ordering {
    if a.len() > 4 && b.len() > 4 && a[..4] == b[..4] {
        return compare_varints(&a[4..], &b[4..]);
    }
    let (a, b) = (Scientific::of(a), Scientific::of(b));
    let size = (a.exponent, &a.digits).cmp(&(b.exponent, &b.digits));
    a.sign.cmp(&b.sign).then(if a.sign == Sign::Minus { size.reverse() } else { size })
}

/// A decimal as `0.digits * 10^exponent`, which is the same for equal decimals.
pub(super) struct Scientific {
    pub sign: Sign,
    pub exponent: i64,
    /// From 0 to 9, with no zero at either end.
    pub digits: Vec<u8>,
}

impl Scientific {
    pub fn of(value: &[u8]) -> Scientific {
        let (unscaled, scale) = decimal(value).into_bigint_and_scale();
        let (sign, mut digits) = unscaled.to_radix_be(10);
        let exponent = if sign == Sign::NoSign { 0 } else { digits.len() as i64 - scale };
        digits.truncate(digits.iter().rposition(|&digit| digit != 0).map_or(0, |last| last + 1));
        Scientific { sign, exponent, digits }
    }

    /// The likeliest spelling: the fewest digits, but a whole number of moderate size is written out.
    pub fn into_bytes(mut self) -> Option<Vec<u8>> {
        let scale = self.digits.len() as i64 - self.exponent;
        let zeros = if (-40..0).contains(&scale) { -scale } else { (i64::from(i32::MIN) - scale).max(0) };
        self.digits.resize(self.digits.len() + usize::try_from(zeros).ok().filter(|&n| n <= MAX_DIGITS)?, 0);
        decimal_bytes(&BigDecimal::new(BigInt::from_radix_be(self.sign, &self.digits, 10)?, scale + zeros))
    }
}

/// Sorts as `float` and `double` do: -0.0 before 0.0, and every NaN as one value after all others.
/// A float's rank is in the top four bytes.
pub(super) fn float_rank(value: &[u8]) -> u64 {
    let unused_bits = if value.len() == 4 { 32 } else { 0 };
    let bits = match (floating(value).is_nan(), value.len()) {
        (true, 4) => 0x7FC0_0000,
        (true, _) => 0x7FF8_0000_0000_0000,
        (false, _) => integer(value),
    } << unused_bits;
    (if bits < 0 { !bits } else { bits ^ i64::MIN }) as u64
}

pub(super) fn float_of_rank(rank: u64) -> [u8; 8] {
    (if rank >> 63 == 0 { !rank } else { rank ^ 1 << 63 }).to_be_bytes()
}

/// Parses digits after an optional sign.
pub fn parse_varint(text: &str) -> Option<BigInt> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    (digits.len() <= MAX_DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

/// Parses a number with an optional fraction and exponent, keeping its scale.
pub fn parse_decimal(text: &str) -> Option<BigDecimal> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if fraction.starts_with(['+', '-']) {
        return None;
    }
    let scale = i32::try_from((fraction.len() as i64).checked_sub(exponent.parse().ok()?)?).ok()?;
    Some(BigDecimal::new(parse_varint(&[whole, fraction].concat())?, scale.into()))
}

/// Prints a decimal in full, or with an exponent if its scale is negative or it is below 0.000001.
pub fn format_decimal(number: &BigDecimal) -> String {
    let (unscaled, scale) = number.as_bigint_and_scale();
    let sign = if unscaled.sign() == Sign::Minus { "-" } else { "" };
    let digits = unscaled.magnitude().to_string();
    let exponent = digits.len() as i64 - 1 - scale;
    if scale == 0 {
        format!("{sign}{digits}")
    } else if scale > 0 && exponent >= -6 {
        format!("{sign}{}", place_point(&digits, exponent))
    } else {
        let point = if digits.len() > 1 { "." } else { "" };
        format!("{sign}{}{point}{}E{exponent:+}", &digits[..1], &digits[1..])
    }
}

/// Writes `d.igits * 10^exponent` with at least one digit on each side of the point.
fn place_point(digits: &str, exponent: i64) -> String {
    match usize::try_from(exponent) {
        Ok(exponent) if exponent + 1 < digits.len() => format!("{}.{}", &digits[..=exponent], &digits[exponent + 1..]),
        Ok(exponent) => format!("{digits}{}.0", "0".repeat(exponent + 1 - digits.len())),
        Err(_) => format!("0.{}{digits}", "0".repeat((-exponent - 1) as usize)),
    }
}

/// Prints a `float` or a `double`: in full from 0.001 up to 10,000,000, and otherwise as `1.5E10`.
pub fn format_floating(value: &[u8]) -> String {
    let number = floating(value);
    let sign = if number.is_sign_negative() { "-" } else { "" };
    if number.is_nan() {
        return "NaN".to_owned();
    } else if number.is_infinite() {
        return format!("{sign}Infinity");
    } else if number == 0.0 {
        return format!("{sign}0.0");
    }
    let (digits, exponent) = super::digits::digits(number.abs(), value.len() == 4);
    if (-3..7).contains(&exponent) {
        format!("{sign}{}", place_point(&digits, exponent))
    } else {
        format!("{sign}{}E{exponent}", place_point(&digits, 0))
    }
}
