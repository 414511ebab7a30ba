//! A number of any CQL type, and the conversions between them, which are Java's: an integer that is too wide loses
//! its high bits, and a float that is too large becomes the greatest `int` or `bigint`.

use bigdecimal::{BigDecimal, ToPrimitive};
use num_bigint::BigInt;

use super::decimal;
use crate::types::{Type, number};

/// The types that arithmetic applies to.
pub(super) const NUMERIC_TYPES: [Type; 9] = {
    use Type::*;
    [TinyInt, SmallInt, Int, BigInt, Counter, VarInt, Float, Double, Decimal]
};

/// A number, or why there is none.
pub(super) type Computed<T> = Result<T, &'static str>;

pub(super) const DIVISION_BY_ZERO: &str = "division by zero";
pub(super) const TOO_LARGE: &str = "the result has too many digits";

/// The value of a numeric type.
#[derive(Clone, Debug)]
pub(super) enum Number {
    Integer(i64),
    VarInt(BigInt),
    Float(f32),
    Double(f64),
    Decimal(BigDecimal),
}

impl Number {
    pub fn read(ty: &Type, value: &[u8]) -> Number {
        match ty {
            Type::VarInt => Number::VarInt(number::varint(value)),
            Type::Float => Number::Float(number::floating(value) as f32),
            Type::Double => Number::Double(number::floating(value)),
            Type::Decimal => Number::Decimal(number::decimal(value)),
            _ => Number::Integer(number::integer(value)),
        }
    }

    /// Converts the number to type `ty`, and serializes it.
    pub fn write(&self, ty: &Type) -> Computed<Vec<u8>> {
        // The processor's NaN may have its sign set; Java's does not.
        let value = match ty {
            Type::TinyInt => vec![self.to_i32() as u8],
            Type::SmallInt => (self.to_i32() as i16).to_be_bytes().into(),
            Type::Int => self.to_i32().to_be_bytes().into(),
            Type::VarInt => self.to_varint().to_signed_bytes_be(),
            Type::Float => Some(self.to_f32()).filter(|n| !n.is_nan()).unwrap_or(f32::NAN).to_be_bytes().into(),
            Type::Double => Some(self.to_f64()).filter(|n| !n.is_nan()).unwrap_or(f64::NAN).to_be_bytes().into(),
            Type::Decimal => number::decimal_bytes(&self.to_decimal()?).ok_or(TOO_LARGE)?,
            _ => self.to_i64().to_be_bytes().into(),
        };
        number::check_size(value.len()).map(|()| value).or(Err(TOO_LARGE))
    }

    fn to_i32(&self) -> i32 {
        match self {
            Number::Float(_) | Number::Double(_) => self.to_f64() as i32,
            _ => self.to_i64() as i32,
        }
    }

    pub fn to_i64(&self) -> i64 {
        match self {
            Number::Integer(n) => *n,
            Number::VarInt(n) => number::integer(&n.to_signed_bytes_be()),
            Number::Float(_) | Number::Double(_) => self.to_f64() as i64,
            // A multiple of 10^64 has no low bits set.
            Number::Decimal(n) if n.fractional_digit_count() <= -64 => 0,
            Number::Decimal(n) => decimal::truncate(n).map_or(0, |n| Number::VarInt(n).to_i64()),
        }
    }

    /// Other types than `varint` go by way of `bigint`, as in Cassandra.
    pub fn to_varint(&self) -> BigInt {
        if let Number::VarInt(n) = self { n.clone() } else { self.to_i64().into() }
    }

    pub fn to_f32(&self) -> f32 {
        match self {
            Number::Integer(n) => *n as f32,
            Number::VarInt(n) => n.to_f32().unwrap_or(f32::NAN),
            Number::Float(_) | Number::Double(_) => self.to_f64() as f32,
            Number::Decimal(n) => number::format_decimal(n).parse().unwrap_or(f32::NAN),
        }
    }

    pub fn to_f64(&self) -> f64 {
        match self {
            Number::Integer(n) => *n as f64,
            Number::VarInt(n) => n.to_f64().unwrap_or(f64::NAN),
            Number::Float(n) => (*n).into(),
            Number::Double(n) => *n,
            Number::Decimal(n) => number::format_decimal(n).parse().unwrap_or(f64::NAN),
        }
    }

    /// A float or a double gives the digits that it is printed with.
    pub fn to_decimal(&self) -> Computed<BigDecimal> {
        let printed = match self {
            Number::Integer(n) => return Ok((*n).into()),
            Number::VarInt(n) => return Ok(n.clone().into()),
            Number::Decimal(n) => return Ok(n.clone()),
            Number::Float(n) => number::format_floating(&n.to_be_bytes()),
            Number::Double(n) => number::format_floating(&n.to_be_bytes()),
        };
        number::parse_decimal(&printed).ok_or("a decimal cannot be NaN or infinite")
    }
}
