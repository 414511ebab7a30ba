//! `abs`, `round`, `exp`, `log` and `log10`. Each returns the type of its argument.

use bigdecimal::{BigDecimal, One, Signed, Zero};
use num_bigint::BigInt;

use super::Function;
use super::builtins::Builtins;
use super::decimal::{self, Half};
use super::numeric::{Computed, NUMERIC_TYPES, Number, TOO_LARGE};
use crate::types::Type;

/// The most digits computed of the exponential or the logarithm of a decimal.
const MAX_DIGITS: i64 = 1000;
const NOT_POSITIVE: &str = "only a positive number has a logarithm";

pub(super) fn add_to(builtins: &mut Builtins) {
    for ty in NUMERIC_TYPES {
        builtins.add(unary("abs", ty.clone(), |number| Ok(abs(number))));
        builtins.add(unary("round", ty.clone(), round));
        builtins.add(unary("exp", ty.clone(), |number| transcendental(number, f64::exp, Fixed::exp)));
        builtins.add(unary("log", ty.clone(), |number| transcendental(number, f64::ln, Fixed::ln)));
        builtins.add(unary("log10", ty, |number| transcendental(number, f64::log10, Fixed::log10)));
    }
}

/// A function from a numeric type to itself.
pub(super) fn unary(name: &str, ty: Type, compute: fn(Number) -> Computed<Number>) -> Function {
    Function::strict(name, std::slice::from_ref(&ty), ty.clone(), move |function, arguments| {
        let ty = function.returns();
        compute(Number::read(ty, arguments[0])).and_then(|n| n.write(ty)).map_err(|why| function.failure(why))
    })
}

fn abs(number: Number) -> Number {
    match number {
        Number::Integer(n) => Number::Integer(n.wrapping_abs()),
        Number::VarInt(n) => Number::VarInt(n.abs()),
        Number::Float(n) => Number::Float(n.abs()),
        Number::Double(n) => Number::Double(n.abs()),
        Number::Decimal(n) => Number::Decimal(n.abs()),
    }
}

/// A float is rounded to an `int` and a double to a `bigint`, halves upwards; a decimal's halves go away from zero.
fn round(number: Number) -> Computed<Number> {
    let nearest = |n: f64| if n - n.floor() >= 0.5 { n.ceil() } else { n.floor() };
    Ok(match number {
        Number::Float(n) => Number::Integer((nearest(n.into()) as i32).into()),
        Number::Double(n) => Number::Integer(nearest(n) as i64),
        Number::Decimal(n) => Number::Decimal(decimal::round(&n, 0, Half::Up)?),
        whole => whole,
    })
}

/// Types of fixed width are computed as doubles; the others to as many digits as they have, and at least 32.
fn transcendental(
    number: Number,
    of_double: fn(f64) -> f64,
    of_decimal: fn(&Fixed, &BigDecimal) -> Computed<BigDecimal>,
) -> Computed<Number> {
    if !matches!(number, Number::VarInt(_) | Number::Decimal(_)) {
        return Ok(Number::Double(of_double(number.to_f64())));
    }
    let argument = number.to_decimal()?;
    let digits = (argument.digits() as i64).clamp(decimal::MIN_DIGITS, MAX_DIGITS);
    // The logarithm of a number near 1 starts with as many zeros as the number has digits.
    let places = 2 * digits + 30;
    let fixed = Fixed { places, one: decimal::power_of_ten(places)? };
    let result = decimal::limit(of_decimal(&fixed, &argument)?, digits, Half::Even)?;
    Ok(if let Number::VarInt(_) = number {
        Number::VarInt(decimal::truncate(&result)?)
    } else {
        Number::Decimal(result)
    })
}

/// Fixed-point arithmetic, on integers that stand for themselves divided by `one`.
struct Fixed {
    places: i64,
    one: BigInt,
}

impl Fixed {
    /// `ln(a / b)`, by the series of `2 atanh((a - b) / (a + b))`.
    fn ln_of_ratio(&self, a: &BigInt, b: &BigInt) -> BigInt {
        let mut power = (a - b) * &self.one / (a + b);
        let square = &power * &power / &self.one;
        let (mut sum, mut divisor) = (BigInt::ZERO, 1_u32);
        while !power.is_zero() {
            sum += &power / divisor;
            power = power * &square / &self.one;
            divisor += 2;
        }
        sum * 2
    }

    fn ln_10(&self) -> BigInt {
        self.ln_of_ratio(&2.into(), &1.into()) * 3 + self.ln_of_ratio(&5.into(), &4.into())
    }

    fn fixed_ln(&self, x: &BigDecimal) -> Computed<BigInt> {
        if !x.is_positive() {
            return Err(NOT_POSITIVE);
        }
        let tens = decimal::magnitude(x) - 1;
        Ok(self.ln_of_ratio(&decimal::shifted(x, self.places - tens)?, &self.one) + self.ln_10() * tens)
    }

    fn ln(&self, x: &BigDecimal) -> Computed<BigDecimal> {
        Ok(self.logarithm(self.fixed_ln(x)?))
    }

    fn log10(&self, x: &BigDecimal) -> Computed<BigDecimal> {
        Ok(self.logarithm(self.fixed_ln(x)? * &self.one / self.ln_10()))
    }

    fn logarithm(&self, fixed: BigInt) -> BigDecimal {
        if fixed.is_zero() { BigDecimal::zero() } else { BigDecimal::new(fixed, self.places) }
    }

    /// `10^tens * e^rest`, where the rest is small enough for Taylor's series.
    fn exp(&self, x: &BigDecimal) -> Computed<BigDecimal> {
        if x.is_zero() {
            return Ok(BigDecimal::one());
        }
        let (x, ln_10) = (decimal::shifted(x, self.places)?, self.ln_10());
        let tens = i32::try_from(&x / &ln_10).or(Err(TOO_LARGE))?;
        let rest = x % ln_10;
        let (mut sum, mut term, mut divisor) = (BigInt::ZERO, self.one.clone(), 1_u32);
        while !term.is_zero() {
            sum += &term;
            term = term * &rest / &self.one / divisor;
            divisor += 1;
        }
        Ok(BigDecimal::new(sum, self.places - i64::from(tens)))
    }
}
