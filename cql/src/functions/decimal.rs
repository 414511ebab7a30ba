//! Arithmetic on decimals, with the precision and the scale that Cassandra's results have.
//!
//! A few bytes can hold an exponent of a billion, so no operation here writes out more than [`MAX_SHIFT`] zeros.

use bigdecimal::{BigDecimal, Signed, Zero};
use num_bigint::BigInt;

use super::numeric::{Computed, DIVISION_BY_ZERO, TOO_LARGE};

/// The digits to which sums and products are rounded.
const PRECISION: i64 = 10_000;
/// A quotient has at least this many digits, and this many after the point, before its trailing zeros are dropped.
pub(super) const MIN_DIGITS: i64 = 32;
const MAX_QUOTIENT_SCALE: i64 = 1000;
const MAX_SHIFT: i64 = 200_000;

/// How a half is rounded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Half {
    Up,
    Even,
}

fn scale(number: &BigDecimal) -> i64 {
    number.fractional_digit_count()
}

/// The digits before the point; negative for zeros after it.
pub(super) fn magnitude(number: &BigDecimal) -> i64 {
    number.digits() as i64 - scale(number)
}

pub(super) fn power_of_ten(exponent: i64) -> Computed<BigInt> {
    if exponent > MAX_SHIFT { Err(TOO_LARGE) } else { Ok(BigInt::from(10).pow(exponent.max(0) as u32)) }
}

/// `number * 10^places`, without its fraction.
pub(super) fn shifted(number: &BigDecimal, places: i64) -> Computed<BigInt> {
    let (unscaled, scale) = number.as_bigint_and_scale();
    if number.is_zero() || magnitude(number) + places <= 0 {
        return Ok(BigInt::ZERO);
    }
    Ok(&*unscaled * power_of_ten(places - scale)? / power_of_ten(scale - places)?)
}

pub(super) fn truncate(number: &BigDecimal) -> Computed<BigInt> {
    shifted(number, 0)
}

/// `a / b` with `places` digits after the point.
pub(super) fn quotient(a: &BigDecimal, b: &BigDecimal, places: i64, half: Half) -> Computed<BigDecimal> {
    if b.is_zero() {
        return Err(DIVISION_BY_ZERO);
    } else if a.is_zero() || magnitude(a) - magnitude(b) + places < -1 {
        return Ok(BigDecimal::new(BigInt::ZERO, places));
    }
    let common = (scale(a) - places).max(scale(b));
    let (dividend, divisor) = (shifted(a, common + places)?, shifted(b, common)?);
    let (mut quotient, rest) = (&dividend / &divisor, &dividend % &divisor);
    let against_half = (rest.magnitude() * 2_u8).cmp(divisor.magnitude());
    if against_half.is_gt() || (against_half.is_eq() && (half == Half::Up || quotient.bit(0))) {
        quotient += dividend.signum() * divisor.signum();
    }
    Ok(BigDecimal::new(quotient, places))
}

/// Rounds to `places` digits after the point.
pub(super) fn round(number: &BigDecimal, places: i64, half: Half) -> Computed<BigDecimal> {
    quotient(number, &1.into(), places, half)
}

/// Rounds a number that has more than `digits` digits.
pub(super) fn limit(mut number: BigDecimal, digits: i64, half: Half) -> Computed<BigDecimal> {
    // Rounding 999 up adds a digit, which a second iteration removes.
    while number.digits() as i64 > digits {
        number = round(&number, digits - magnitude(&number), half)?;
    }
    Ok(number)
}

pub(super) fn exact_sum(a: &BigDecimal, b: &BigDecimal) -> Computed<BigDecimal> {
    let scale = scale(a).max(scale(b));
    Ok(BigDecimal::new(shifted(a, scale)? + shifted(b, scale)?, scale))
}

pub(super) fn add(a: &BigDecimal, b: &BigDecimal) -> Computed<BigDecimal> {
    let a_is_larger = b.is_zero() || (!a.is_zero() && magnitude(a) >= magnitude(b));
    let (large, small) = if a_is_larger { (a, b) } else { (b, a) };
    // Of an operand far below the last digit kept, only the sign matters.
    let floor = (PRECISION + 2 - magnitude(large)).max(scale(large)) + 1;
    let sum = if magnitude(small) < -floor && !large.is_zero() {
        exact_sum(large, &BigDecimal::new(small.as_bigint_and_scale().0.signum(), floor))
    } else {
        exact_sum(large, small)
    };
    limit(sum?, PRECISION, Half::Up)
}

pub(super) fn multiply(a: &BigDecimal, b: &BigDecimal) -> Computed<BigDecimal> {
    let ((a, a_scale), (b, b_scale)) = (a.as_bigint_and_scale(), b.as_bigint_and_scale());
    limit(BigDecimal::new(&*a * &*b, a_scale + b_scale), PRECISION, Half::Up)
}

pub(super) fn divide(a: &BigDecimal, b: &BigDecimal) -> Computed<BigDecimal> {
    let places = (MIN_DIGITS - magnitude(a) + magnitude(b)).max(scale(a)).max(scale(b));
    Ok(quotient(a, b, places.clamp(MIN_DIGITS, MAX_QUOTIENT_SCALE), Half::Up)?.normalized())
}

pub(super) fn remainder(a: &BigDecimal, b: &BigDecimal) -> Computed<BigDecimal> {
    if b.is_zero() {
        return Err(DIVISION_BY_ZERO);
    } else if a.is_zero() || magnitude(a) < magnitude(b) {
        return Ok(a.clone());
    }
    let common = scale(a).max(scale(b));
    let (dividend, divisor) = (shifted(a, common)?, shifted(b, common)?);
    // The result is `a - whole * b`, where the whole quotient sheds trailing zeros to come near the scale of `a`.
    let whole = BigDecimal::from(&dividend / &divisor).normalized();
    let places = if whole.is_zero() { scale(a) } else { scale(a).max(scale(&whole) + scale(b)) };
    round(&BigDecimal::new(dividend % divisor, common), places, Half::Up)
}
