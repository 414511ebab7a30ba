//! The operators: arithmetic on numbers, `+` on text, and a duration added to or taken from a date or a timestamp.

use std::num::Wrapping;
use std::ops::{Add, Div, Mul, Rem, Sub};

use bigdecimal::{BigDecimal, Zero};

use super::builtins::{self, Builtins};
use super::function::native_name;
use super::numeric::{Computed, DIVISION_BY_ZERO, NUMERIC_TYPES, Number};
use super::{Function, decimal, time};
use crate::syntax::ast::{ArithmeticOp, QualifiedName};
use crate::types::Type;

const OPERATORS: [ArithmeticOp; 5] = {
    use ArithmeticOp::*;
    [Add, Subtract, Multiply, Divide, Remainder]
};
const NEGATE: &str = "_negate";

/// The names are Cassandra's, spelling included: clients see them in the names of bind markers.
fn name(op: ArithmeticOp) -> &'static str {
    match op {
        ArithmeticOp::Add => "_add",
        ArithmeticOp::Subtract => "_substract",
        ArithmeticOp::Multiply => "_multiply",
        ArithmeticOp::Divide => "_divide",
        ArithmeticOp::Remainder => "_modulo",
    }
}

/// The function behind a binary operator.
pub fn operator_name(op: ArithmeticOp) -> QualifiedName {
    native_name(name(op))
}

/// The function behind a minus sign before an expression.
pub fn negate_name() -> QualifiedName {
    native_name(NEGATE)
}

/// The operator `+` on two values of type `ty`, if it has one.
pub fn addition(ty: &Type) -> Option<Function> {
    let mut overloads = builtins::overloads(name(ArithmeticOp::Add)).iter();
    overloads.find(|function| function.parameters().iter().all(|parameter| parameter == ty)).cloned()
}

pub(super) fn operator_of(function: &str) -> Option<ArithmeticOp> {
    OPERATORS.into_iter().find(|&op| name(op) == function)
}

pub(super) fn add_to(builtins: &mut Builtins) {
    for left in NUMERIC_TYPES {
        for (right, op) in NUMERIC_TYPES.iter().flat_map(|right| OPERATORS.map(|op| (right, op))) {
            let parameters = [left.clone(), right.clone()];
            builtins.add(Function::strict(name(op), &parameters, result_type(&left, right), move |f, arguments| {
                let [a, b] = [0, 1].map(|at| Number::read(&f.parameters()[at], arguments[at]));
                compute(op, &a, &b, f.returns()).and_then(|n| n.write(f.returns())).map_err(|why| f.failure(why))
            }));
        }
        builtins.add(super::math::unary(NEGATE, left, |number| Ok(negate(number))));
    }
    for (left, right) in [Type::Ascii, Type::Text].into_iter().flat_map(|a| [(a.clone(), Type::Ascii), (a, Type::Text)])
    {
        let returns = if left == right { left.clone() } else { Type::Text };
        builtins.add(Function::strict(name(ArithmeticOp::Add), &[left, right], returns, |_, texts| Ok(texts.concat())));
    }
    for ty in [Type::Timestamp, Type::Date] {
        builtins.add(time::shift(name(ArithmeticOp::Add), ty.clone(), 1));
        builtins.add(time::shift(name(ArithmeticOp::Subtract), ty, -1));
    }
}

/// As wide as the wider operand, and with a fraction if either has one.
fn result_type(left: &Type, right: &Type) -> Type {
    let class = |ty: &Type| match ty {
        Type::TinyInt => (1, false),
        Type::SmallInt => (2, false),
        Type::Int => (4, false),
        Type::Float => (4, true),
        Type::BigInt | Type::Counter => (8, false),
        Type::Double => (8, true),
        other => (u8::MAX, *other == Type::Decimal),
    };
    let (left, right) = (class(left), class(right));
    let wanted = (left.0.max(right.0), left.1 || right.1);
    NUMERIC_TYPES.into_iter().find(|ty| class(ty) == wanted).expect("a fraction comes with a width that has a float")
}

fn compute(op: ArithmeticOp, a: &Number, b: &Number, result: &Type) -> Computed<Number> {
    Ok(match result {
        Type::Float => Number::Float(apply(op, a.to_f32(), b.to_f32())),
        Type::Double => Number::Double(apply(op, a.to_f64(), b.to_f64())),
        Type::VarInt => Number::VarInt(apply_to_integers(op, a.to_varint(), b.to_varint())?),
        Type::Decimal => {
            let (a, b) = (decimal_operand(a)?, decimal_operand(b)?);
            Number::Decimal(match op {
                ArithmeticOp::Add => decimal::add(&a, &b)?,
                ArithmeticOp::Subtract => decimal::add(&a, &-b)?,
                ArithmeticOp::Multiply => decimal::multiply(&a, &b)?,
                ArithmeticOp::Divide => decimal::divide(&a, &b)?,
                ArithmeticOp::Remainder => decimal::remainder(&a, &b)?,
            })
        }
        _ => Number::Integer(apply_to_integers(op, Wrapping(a.to_i64()), Wrapping(b.to_i64()))?.0),
    })
}

/// As in Cassandra, an operand of fixed width becomes a decimal by way of a double: the `int` 2 is 2.0.
fn decimal_operand(number: &Number) -> Computed<BigDecimal> {
    match number {
        Number::VarInt(_) | Number::Decimal(_) => number.to_decimal(),
        _ => Number::Double(number.to_f64()).to_decimal(),
    }
}

trait Operand:
    Zero + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + Div<Output = Self> + Rem<Output = Self>
{
}
impl<T: Zero + Sub<Output = T> + Mul<Output = T> + Div<Output = T> + Rem<Output = T>> Operand for T {}

fn apply<T: Operand>(op: ArithmeticOp, a: T, b: T) -> T {
    match op {
        ArithmeticOp::Add => a + b,
        ArithmeticOp::Subtract => a - b,
        ArithmeticOp::Multiply => a * b,
        ArithmeticOp::Divide => a / b,
        ArithmeticOp::Remainder => a % b,
    }
}

fn apply_to_integers<T: Operand>(op: ArithmeticOp, a: T, b: T) -> Computed<T> {
    let divides = matches!(op, ArithmeticOp::Divide | ArithmeticOp::Remainder);
    if divides && b.is_zero() { Err(DIVISION_BY_ZERO) } else { Ok(apply(op, a, b)) }
}

fn negate(number: Number) -> Number {
    match number {
        Number::Integer(n) => Number::Integer(n.wrapping_neg()),
        Number::VarInt(n) => Number::VarInt(-n),
        Number::Float(n) => Number::Float(-n),
        Number::Double(n) => Number::Double(-n),
        Number::Decimal(n) => Number::Decimal(-n),
    }
}
