//! Chooses the decimal digits of a float or a double.
//!
//! The digits always read back as the same number, but are not always the fewest that do: Cassandra prints what Java 11
//! and 17 print, which is `1.23456792E8` for the float nearest to 123456789.

use num_bigint::BigUint;

/// The digits of a positive, finite number, without trailing zeros, and the power of ten of the first.
pub(super) fn digits(number: f64, single: bool) -> (String, i64) {
    // The number is `mantissa * 2^power`, and its neighbours are one step of the mantissa away.
    let (bits, width, bias) =
        if single { ((number as f32).to_bits().into(), 23, 150) } else { (number.to_bits(), 52, 1075) };
    let biased = (bits >> width) as i64;
    let mantissa = bits & ((1 << width) - 1) | u64::from(biased > 0) << width;
    let power = biased.max(1) - bias;

    let (mut digits, exponent) = if number.fract() == 0.0 && number < 2f64.powi(63) {
        whole_digits(number as u64, power)
    } else {
        fraction_digits(mantissa, power, number.log10().floor() as i64)
    };
    digits.truncate(digits.trim_end_matches('0').len());
    (digits, exponent)
}

/// A whole number is written out, but for the digits that lie within a quarter of a step.
fn whole_digits(number: u64, power: i64) -> (String, i64) {
    let dropped = if power > 2 { (1_u64 << (power - 2)).ilog10() } else { 0 };
    let unit = 10_u64.pow(dropped);
    let digits = ((number + unit / 2) / unit).to_string();
    let exponent = digits.len() as i64 - 1 + i64::from(dropped);
    (digits, exponent)
}

/// Steele and White's method: produces digits until what is left over is within the margin of the number.
fn fraction_digits(mantissa: u64, power: i64, estimate: i64) -> (String, i64) {
    // `rest / unit` is the number divided by 10^exponent. The estimate may be one off, so start above it.
    let mut exponent = estimate + 1;
    let ten = |power: i64| BigUint::from(10_u8).pow(power.max(0) as u32);
    let quarter_step = ten(-exponent) << power.max(0);
    let unit = ten(exponent) << (2 + (-power).max(0));
    let mut rest = &quarter_step * mantissa * 4_u8;
    // Below a power of two the steps are half as wide.
    let mut margin = if mantissa.is_power_of_two() { quarter_step } else { quarter_step * 2_u8 };
    while rest < unit {
        (rest, margin, exponent) = (rest * 10_u8, margin * 10_u8, exponent - 1);
    }

    // With an exponent a second digit is printed anyway, so it may as well be right.
    let least = if (-3..8).contains(&exponent) { 1 } else { 2 };
    let (mut number, mut count) = (0_u64, 0);
    loop {
        number = number * 10 + u64::try_from(&rest / &unit).unwrap_or_default();
        rest %= &unit;
        count += 1;
        let (down, up) = (rest < margin, &rest + &margin > unit);
        if (down || up) && count >= least {
            let half = (&rest * 2_u8).cmp(&unit);
            let round_up = up && (!down || half.is_gt() || (half.is_eq() && number % 2 == 1));
            let digits = (number + u64::from(round_up)).to_string();
            let carry = digits.len() as i64 - count;
            return (digits, exponent + carry);
        }
        (rest, margin) = (rest * 10_u8, margin * 10_u8);
    }
}
