//! The aggregates `count`, `min`, `max`, `sum` and `avg`.
//!
//! A sum or an average has the type of its argument, so a sum of integers may wrap around, and their average loses its
//! fraction. Both are zero if there are no values.

use std::cmp::Ordering;
use std::slice;

use bigdecimal::{BigDecimal, Zero};
use num_bigint::BigInt;

use super::Function;
use super::builtins::Builtins;
use super::decimal::{self, Half};
use super::numeric::{Computed, NUMERIC_TYPES, Number};
use super::resolve::Generic;
use crate::Result;
use crate::types::Type;

/// What an aggregate computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Aggregate {
    CountRows,
    Count,
    /// The minimum (`Less`) or the maximum (`Greater`).
    Extreme(Ordering),
    Sum,
    Average,
}

pub(super) fn add_to(builtins: &mut Builtins) {
    builtins.add(Function::count_rows());
    builtins.add(Function::count_rows().renamed("countRows".to_owned()));
    builtins.add(Function::aggregate("count", &[Type::Blob], Type::BigInt, Aggregate::Count));
    for ty in NUMERIC_TYPES {
        builtins.add(over("sum", ty.clone()));
        builtins.add(over("avg", ty));
    }
}

/// `min`, `max`, `sum` or `avg` of values of type `ty`.
pub(super) fn over(name: &str, ty: Type) -> Function {
    let aggregate = match name {
        "min" => Aggregate::Extreme(Ordering::Less),
        "max" => Aggregate::Extreme(Ordering::Greater),
        "sum" => Aggregate::Sum,
        _ => Aggregate::Average,
    };
    Function::aggregate(name, slice::from_ref(&ty), ty.clone(), aggregate)
}

pub(super) fn extreme(call: &Generic<'_>) -> Result<Function> {
    call.check_count(1..=1)?;
    Ok(over(call.name, call.type_or(0, call.expected)?))
}

/// The state of an aggregate over the rows that it has seen.
#[derive(Clone, Debug)]
pub struct Accumulator {
    aggregate: Aggregate,
    function: Function,
    count: i64,
    extreme: Option<Vec<u8>>,
    total: Total,
}

#[derive(Clone, Debug)]
enum Total {
    Integer(i128),
    VarInt(BigInt),
    Floating(Compensated),
    /// The sum, or for an average the average so far.
    Decimal(BigDecimal),
    /// The sum of doubles that are averaged, once it is too large for a double.
    Overflowed(BigDecimal),
}

/// Kahan's summation, which carries each addition's rounding error into the next.
#[derive(Clone, Copy, Debug, Default)]
struct Compensated {
    sum: f64,
    error: f64,
    /// The plain sum, which stays infinite where the other turns into NaN.
    plain: f64,
}

impl Compensated {
    fn plus(self, number: f64) -> Compensated {
        let corrected = number - self.error;
        let sum = self.sum + corrected;
        Compensated { sum, error: (sum - self.sum) - corrected, plain: self.plain + number }
    }

    fn total(self) -> f64 {
        let total = self.sum + self.error;
        if total.is_nan() && self.plain.is_infinite() { self.plain } else { total }
    }
}

impl Accumulator {
    pub(super) fn new(aggregate: Aggregate, function: Function) -> Accumulator {
        let total = match function.returns() {
            Type::VarInt => Total::VarInt(BigInt::ZERO),
            Type::Float | Type::Double => Total::Floating(Compensated::default()),
            Type::Decimal => Total::Decimal(BigDecimal::zero()),
            _ => Total::Integer(0),
        };
        Accumulator { aggregate, function, count: 0, extreme: None, total }
    }

    /// Adds one row's argument. Null is skipped, except by `count(*)`.
    pub fn add(&mut self, value: Option<&[u8]>) -> Result<()> {
        match (self.aggregate, value) {
            (Aggregate::CountRows, _) | (Aggregate::Count, Some(_)) => self.count += 1,
            (Aggregate::Extreme(wanted), Some(value)) => {
                let beats = |best: &Vec<u8>| self.function.returns().compare(value, best) == wanted;
                if self.extreme.as_ref().is_none_or(beats) {
                    value.clone_into(self.extreme.get_or_insert_default());
                }
            }
            (Aggregate::Sum | Aggregate::Average, Some(value @ [_, ..])) => {
                self.count += 1;
                let number = Number::read(self.function.returns(), value);
                self.add_number(&number).map_err(|why| self.function.failure(why))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn add_number(&mut self, number: &Number) -> Computed<()> {
        let is_average = self.aggregate == Aggregate::Average;
        match &mut self.total {
            Total::Integer(sum) => *sum += i128::from(number.to_i64()),
            Total::VarInt(sum) => *sum += number.to_varint(),
            Total::Floating(sum) => {
                let next = sum.plus(number.to_f64());
                if is_average && next.sum.is_infinite() && sum.sum.is_finite() && number.to_f64().is_finite() {
                    let so_far = Number::Double(sum.sum).to_decimal()?;
                    self.total = Total::Overflowed(decimal::exact_sum(&so_far, &number.to_decimal()?)?);
                } else {
                    *sum = next;
                }
            }
            Total::Decimal(average) if is_average => {
                let distance = decimal::exact_sum(&number.to_decimal()?, &-&*average)?;
                *average = decimal::exact_sum(average, &divide_at_scale(&distance, self.count)?)?;
            }
            Total::Decimal(sum) | Total::Overflowed(sum) => *sum = decimal::exact_sum(sum, &number.to_decimal()?)?,
        }
        Ok(())
    }

    /// The aggregate of what has been added.
    pub fn finish(&self) -> Result<Option<Vec<u8>>> {
        let divisor = match self.aggregate {
            Aggregate::CountRows | Aggregate::Count => return Ok(Some(self.count.to_be_bytes().into())),
            Aggregate::Extreme(_) => return Ok(self.extreme.clone()),
            Aggregate::Sum => 1,
            Aggregate::Average => self.count.max(1),
        };
        let number = match &self.total {
            Total::Integer(sum) => Ok(Number::Integer((sum / i128::from(divisor)) as i64)),
            Total::VarInt(sum) => Ok(Number::VarInt(sum / divisor)),
            Total::Floating(sum) => Ok(Number::Double(sum.total() / divisor as f64)),
            Total::Decimal(result) => Ok(Number::Decimal(result.clone())),
            Total::Overflowed(sum) => divide_at_scale(sum, divisor).map(Number::Decimal),
        };
        number.and_then(|n| n.write(self.function.returns())).map(Some).map_err(|why| self.function.failure(why))
    }
}

/// Divides without adding digits after the point.
fn divide_at_scale(number: &BigDecimal, count: i64) -> Computed<BigDecimal> {
    decimal::quotient(number, &count.into(), number.fractional_digit_count(), Half::Even)
}
