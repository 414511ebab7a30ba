//! Values to their ordered form.

use num_bigint::Sign;

use super::*;
use crate::syntax::ast::Order;
use crate::types::custom::{Class, CustomType, flip_signs};
use crate::types::number::{self, Scientific};
use crate::types::{Type, packed, timeuuid};

/// Appends the ordered form of `value`. Returns whether [`decode`] gives back these very bytes.
pub fn encode(ty: &Type, order: Order, value: &[u8], out: &mut Vec<u8>) -> bool {
    let start = out.len();
    let exact = ascending(ty, value, out);
    if order == Order::Descending {
        flip(&mut out[start..]);
    }
    exact
}

fn flip(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

fn ascending(ty: &Type, value: &[u8], out: &mut Vec<u8>) -> bool {
    if value.is_empty() {
        out.push(EMPTY);
        return true;
    }
    match ty {
        Type::Ascii | Type::Text | Type::Blob | Type::Inet | Type::Duration => bytes(value, out),
        Type::TinyInt | Type::SmallInt | Type::Int | Type::BigInt | Type::Counter | Type::Timestamp => {
            integer(number::integer(value).into(), out)
        }
        Type::Date => integer(i128::from(number::integer(value) as u32) - EPOCH_DAY, out),
        Type::Time => integer((number::integer(value) as u64).into(), out),
        Type::TimeUuid => out.extend_from_slice(&timeuuid::timeuuid_rank(value).to_be_bytes()),
        Type::Uuid => {
            let (version, rank) = timeuuid::uuid_rank(value);
            out.push(UUID_VERSION_0 + version);
            out.extend_from_slice(&rank.to_be_bytes());
        }
        Type::Boolean => {
            integer((value[0] != 0).into(), out);
            return value[0] <= 1;
        }
        Type::Float | Type::Double => {
            let (rank, width) = (number::float_rank(value), if *ty == Type::Float { 4 } else { 8 });
            out.push(LOW);
            out.extend_from_slice(&rank.to_be_bytes()[..width]);
            return number::float_of_rank(rank)[..width] == *value;
        }
        Type::Custom(custom) if custom.is_uuid() => out.extend([LOW].into_iter().chain(flip_signs(value))),
        Type::Custom(custom) => return composite(custom, value, out),
        Type::VarInt => return varint(value, out),
        Type::Decimal => return decimal(value, out),
        Type::List { element, .. } | Type::Set { element, .. } => {
            return sequence(packed::elements(value).map(|e| (&**element, Some(e))), out);
        }
        Type::Map { key, value: element, .. } => {
            return sequence(packed::entries(value).flat_map(|(k, v)| [(&**key, Some(k)), (&**element, Some(v))]), out);
        }
        Type::Vector { element, .. } => {
            return sequence(packed::vector_elements(element, value).map(|e| (&**element, Some(e))), out);
        }
        Type::Tuple(_) | Type::Udt { .. } => {
            let complete = ty.component(packed::components(value).count()).is_none();
            return sequence(ty.typed_components(value), out) && complete;
        }
    }
    true
}

fn sequence<'a>(items: impl Iterator<Item = (&'a Type, Option<&'a [u8]>)>, out: &mut Vec<u8>) -> bool {
    out.push(LOW);
    let (mut exact, mut end) = (true, out.len());
    for (ty, item) in items {
        match item {
            None => out.push(NULL),
            Some(item) => {
                exact &= ascending(ty, item, out);
                end = out.len();
            }
        }
    }
    out.truncate(end);
    out.push(END);
    exact
}

fn bytes(value: &[u8], out: &mut Vec<u8>) {
    out.reserve(value.len() + 2);
    match value[0] {
        ..=LOW => out.push(LOW),
        HIGH.. => out.push(HIGH),
        _ => {}
    }
    let mut rest = value;
    while let Some(special) = rest.iter().position(|&byte| byte <= ESCAPE) {
        out.extend_from_slice(&rest[..special]);
        out.extend_from_slice(&[ESCAPE, rest[special] + 1]);
        rest = &rest[special + 1..];
    }
    out.extend_from_slice(rest);
    out.push(0);
}

/// Encodes a number that fits an `i64` or a `u64`.
fn integer(number: i128, out: &mut Vec<u8>) {
    if SMALL.contains(&number) {
        return out.push((number + i128::from(ZERO)) as u8);
    }
    let magnitude = if number < 0 { !number } else { number };
    let length = magnitude.ilog2() as u8 / 8 + 1;
    out.push(if number < 0 { FIRST_SMALL - length } else { LAST_SMALL + length });
    out.extend_from_slice(&number.to_be_bytes()[16 - usize::from(length)..]);
}

fn varint(value: &[u8], out: &mut Vec<u8>) -> bool {
    let trimmed = number::trim_varint(value);
    if trimmed.len() <= 8 {
        integer(number::integer(trimmed).into(), out);
    } else {
        let (lead, sign) = if number::is_negative(trimmed) { (LOW, -1) } else { (HIGH, 1) };
        out.push(lead);
        integer(sign * trimmed.len() as i128, out);
        out.extend_from_slice(trimmed);
    }
    trimmed.len() == value.len()
}

fn decimal(value: &[u8], out: &mut Vec<u8>) -> bool {
    let number = Scientific::of(value);
    out.push(match number.sign {
        Sign::Minus => DECIMAL_NEGATIVE,
        Sign::NoSign => DECIMAL_ZERO,
        Sign::Plus => DECIMAL_POSITIVE,
    });
    if number.sign != Sign::NoSign {
        let start = out.len();
        integer(number.exponent.into(), out);
        out.extend(number.digits.chunks(2).map(|pair| pair[0] * 10 + pair.get(1).unwrap_or(&0) + 1));
        out.push(0);
        if number.sign == Sign::Minus {
            flip(&mut out[start..]);
        }
    }
    number.into_bytes().is_some_and(|decoded| decoded == value)
}

fn composite(custom: &CustomType, value: &[u8], out: &mut Vec<u8>) -> bool {
    let (mut exact, mut decoded) = (true, Vec::new());
    for component in custom.components(value).unwrap_or_default() {
        out.push(LOW);
        if matches!(custom.0, Class::Dynamic(_)) {
            bytes(component.comparator.short_name().as_bytes(), out);
        }
        exact &= encode(&component.comparator.ty, component.comparator.order(), component.value, out);
        integer(component.end.into(), out);
        custom.append(&component, &mut decoded);
    }
    out.push(END);
    exact && decoded == value
}
