//! Serializes the values that a script binds.
//!
//! The values are spelled as CQL literals, with these limits and additions:
//!
//! - A timestamp, date or time is an integer, and a duration is `1mo2d3ns` with all three parts.
//! - `0x..` stands for exactly those bytes in any type, so scripts can send empty and malformed values.
//! - `unset` leaves a marker unset.
//! - A user type gives its fields in their declared order.
//! - Sets and maps are sent in the order written, sorted or not.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use num_bigint::BigInt;

use super::{Scalar, Type};
use crate::notation::Bound;

/// Serializes comma-separated values, one for each of `kinds`. Further values are taken as blobs.
pub fn encode_all<'a>(text: &str, kinds: impl IntoIterator<Item = &'a Type>) -> Result<Vec<Bound>> {
    let mut kinds = kinds.into_iter();
    split(text, ',').into_iter().map(|text| encode(kinds.next().unwrap_or(&Type::Scalar(Scalar::Blob)), text)).collect()
}

fn encode(kind: &Type, text: &str) -> Result<Bound> {
    Ok(match (text, text.strip_prefix("0x")) {
        ("null", _) => Bound::Null,
        ("unset", _) => Bound::Unset,
        (_, Some(digits)) => Bound::Value(unhex(digits)?),
        _ => Bound::Value(serialize(kind, text).with_context(|| format!("cannot bind {text} as {kind}"))?),
    })
}

fn serialize(kind: &Type, text: &str) -> Result<Vec<u8>> {
    if let Type::Scalar(kind) = kind {
        return scalar(*kind, text);
    }
    let inner = text.strip_prefix(['[', '{', '(']).and_then(|rest| rest.strip_suffix([']', '}', ')']));
    let parts = split(inner.context("brackets are missing")?, ',');
    let mut out = Vec::new();
    if matches!(kind, Type::List(_) | Type::Set(_) | Type::Map(..)) {
        out.extend((parts.len() as i32).to_be_bytes());
    }
    for (index, part) in parts.into_iter().enumerate() {
        match (kind, split(part, ':').as_slice()) {
            (Type::List(element) | Type::Set(element), [text]) => encode(element, text)?.put(&mut out),
            (Type::Map(key_kind, value_kind), [key, value]) => {
                encode(key_kind, key)?.put(&mut out);
                encode(value_kind, value)?.put(&mut out);
            }
            (Type::Tuple(elements), [text]) => {
                encode(elements.get(index).context("too many elements")?, text)?.put(&mut out);
            }
            (Type::User(_, fields), [_name, text]) => {
                encode(&fields.get(index).context("too many fields")?.1, text)?.put(&mut out);
            }
            (Type::Vector(element, _), [text]) => {
                let Bound::Value(bytes) = encode(element, text)? else { bail!("a vector cannot hold {text}") };
                if element.fixed_length().is_none() {
                    put_unsigned_vint(&mut out, bytes.len() as u64);
                }
                out.extend(bytes);
            }
            _ => bail!("{part} does not belong in it"),
        }
    }
    Ok(out)
}

fn scalar(kind: Scalar, text: &str) -> Result<Vec<u8>> {
    Ok(match kind {
        Scalar::Ascii | Scalar::Text => unquote(text)?.into_bytes(),
        Scalar::Blob => bail!("a blob starts with 0x"),
        Scalar::Boolean => vec![text.parse::<bool>()?.into()],
        Scalar::Tinyint => text.parse::<i8>()?.to_be_bytes().into(),
        Scalar::Smallint => text.parse::<i16>()?.to_be_bytes().into(),
        Scalar::Int => text.parse::<i32>()?.to_be_bytes().into(),
        Scalar::Date => text.parse::<u32>()?.to_be_bytes().into(),
        Scalar::Bigint | Scalar::Counter | Scalar::Time | Scalar::Timestamp => {
            text.parse::<i64>()?.to_be_bytes().into()
        }
        Scalar::Float => text.parse::<f32>()?.to_be_bytes().into(),
        Scalar::Double => text.parse::<f64>()?.to_be_bytes().into(),
        Scalar::Varint => text.parse::<BigInt>()?.to_signed_bytes_be(),
        Scalar::Decimal => {
            let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
            let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
            let scale = fraction.len() as i32 - exponent.parse::<i32>()?;
            [scale.to_be_bytes().into(), scalar(Scalar::Varint, &[whole, fraction].concat())?].concat()
        }
        Scalar::Uuid | Scalar::Timeuuid => unhex(&text.replace('-', ""))?,
        Scalar::Inet => match unquote(text)?.parse()? {
            IpAddr::V4(address) => address.octets().into(),
            IpAddr::V6(address) => address.octets().into(),
        },
        Scalar::Duration => duration(text)?,
    })
}

fn duration(text: &str) -> Result<Vec<u8>> {
    let (sign, mut rest) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let mut out = Vec::new();
    for unit in ["mo", "d", "ns"] {
        let (digits, after) = rest.split_once(unit).context("a duration is spelled 1mo2d3ns")?;
        let value = sign * digits.parse::<i64>()?;
        put_unsigned_vint(&mut out, (value << 1 ^ value >> 63) as u64);
        rest = after;
    }
    Ok(out)
}

fn put_unsigned_vint(out: &mut Vec<u8>, value: u64) {
    let extra = (0..8).find(|extra| value >> (7 * (extra + 1)) == 0).unwrap_or(8);
    let first = out.len();
    out.extend(&u128::from(value).to_be_bytes()[15 - extra..]);
    out[first] |= (0xFF00_u16 >> extra) as u8;
}

fn unquote(text: &str) -> Result<String> {
    let inner = text.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
    Ok(inner.context("quotes are missing")?.replace("''", "'"))
}

pub(super) fn unhex(digits: &str) -> Result<Vec<u8>> {
    ensure!(digits.len().is_multiple_of(2), "{digits} has an odd number of digits");
    digits.as_bytes().chunks(2).map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?)).collect()
}

/// Splits at each `separator` that is outside quotes and brackets.
fn split(text: &str, separator: char) -> Vec<&str> {
    let (mut depth, mut quoted) = (0, false);
    let is_separator = |character| {
        match character {
            '\'' => quoted = !quoted,
            '[' | '{' | '(' if !quoted => depth += 1,
            ']' | '}' | ')' if !quoted => depth -= 1,
            _ => {}
        }
        character == separator && depth == 0 && !quoted
    };
    text.split(is_separator).map(str::trim).filter(|part| !part.is_empty()).collect()
}
