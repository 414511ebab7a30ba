//! Spells serialized values as one line of text.
//!
//! Values that a driver could tell apart are spelled differently: `1.0` and `1.00`, null and empty, and two orders
//! of one set.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use num_bigint::BigInt;

use super::{Scalar, Type};
use crate::notation::Reader;

/// Spells a value of type `kind`. Bytes that are not such a value are shown as `malformed(0x..)`.
pub fn render(kind: &Type, value: Option<&[u8]>) -> String {
    match (kind, value) {
        (_, None) => "null".to_owned(),
        (Type::Scalar(Scalar::Ascii | Scalar::Text | Scalar::Blob), Some(bytes)) | (_, Some(bytes @ [_, ..])) => {
            whole(kind, Reader(bytes)).unwrap_or_else(|_| format!("malformed(0x{})", hex(bytes)))
        }
        (_, Some([])) => "empty".to_owned(),
    }
}

/// Two lower-case digits for each byte.
fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn whole(kind: &Type, mut bytes: Reader) -> Result<String> {
    let input = &mut bytes;
    let part = |kind, input: &mut Reader| anyhow::Ok(render(kind, input.bytes()?));
    // A tuple or user type may end before its last fields, which are then null.
    let field = |kind, input: &mut Reader| if input.is_empty() { Ok(render(kind, None)) } else { part(kind, input) };
    let text = match kind {
        Type::Scalar(kind) => scalar(*kind, input)?,
        Type::List(element) => format!("[{}]", join((0..input.int()?).map(|_| part(element, input)))?),
        Type::Set(element) => format!("{{{}}}", join((0..input.int()?).map(|_| part(element, input)))?),
        Type::Map(key, value) => {
            let entries = (0..input.int()?).map(|_| Ok(format!("{}: {}", part(key, input)?, part(value, input)?)));
            format!("{{{}}}", join(entries)?)
        }
        Type::Tuple(elements) => format!("({})", join(elements.iter().map(|kind| field(kind, input)))?),
        Type::User(_, fields) => {
            format!("{{{}}}", join(fields.iter().map(|(name, kind)| Ok(format!("{name}: {}", field(kind, input)?))))?)
        }
        Type::Vector(element, dimension) => {
            let elements = (0..*dimension).map(|_| {
                let length = match element.fixed_length() {
                    Some(length) => length,
                    None => input.unsigned_vint()?.try_into()?,
                };
                Ok(render(element, Some(input.take(length)?)))
            });
            format!("[{}]", join(elements)?)
        }
        Type::Custom(_) => scalar(Scalar::Blob, input)?,
    };
    ensure!(bytes.is_empty(), "bytes are left over");
    Ok(text)
}

fn join(parts: impl Iterator<Item = Result<String>>) -> Result<String> {
    Ok(parts.collect::<Result<Vec<_>>>()?.join(", "))
}

fn scalar(kind: Scalar, input: &mut Reader) -> Result<String> {
    Ok(match kind {
        Scalar::Ascii | Scalar::Text => quote(str::from_utf8(rest(input))?),
        Scalar::Blob => format!("0x{}", hex(rest(input))),
        Scalar::Boolean => (input.array()? != [0]).to_string(),
        Scalar::Tinyint => i8::from_be_bytes(input.array()?).to_string(),
        Scalar::Smallint => i16::from_be_bytes(input.array()?).to_string(),
        Scalar::Int => input.int()?.to_string(),
        Scalar::Bigint | Scalar::Counter => i64::from_be_bytes(input.array()?).to_string(),
        Scalar::Varint => BigInt::from_signed_bytes_be(rest(input)).to_string(),
        Scalar::Decimal => decimal(input.int()?, &BigInt::from_signed_bytes_be(rest(input))),
        Scalar::Float => format!("{:?}", f32::from_be_bytes(input.array()?)),
        Scalar::Double => format!("{:?}", f64::from_be_bytes(input.array()?)),
        Scalar::Inet if input.0.len() == 4 => format!("'{}'", Ipv4Addr::from(input.array::<4>()?)),
        Scalar::Inet => format!("'{}'", Ipv6Addr::from(input.array::<16>()?)),
        Scalar::Uuid | Scalar::Timeuuid => {
            let groups = [4, 2, 2, 2, 6].map(|length| input.take(length).map(hex));
            groups.into_iter().collect::<Result<Vec<_>>>()?.join("-")
        }
        Scalar::Date => format!("'{}'", date(i64::from(u32::from_be_bytes(input.array()?)) - (1 << 31))),
        Scalar::Time => {
            let nanos = i64::from_be_bytes(input.array()?);
            format!("'{}.{:09}'", clock(nanos / 1_000_000_000), nanos % 1_000_000_000)
        }
        Scalar::Timestamp => {
            let millis = i64::from_be_bytes(input.array()?);
            let (days, millis) = (millis.div_euclid(86_400_000), millis.rem_euclid(86_400_000));
            format!("'{}T{}.{:03}Z'", date(days), clock(millis / 1000), millis % 1000)
        }
        Scalar::Duration => format!("{}mo{}d{}ns", input.vint()?, input.vint()?, input.vint()?),
    })
}

fn rest<'a>(input: &mut Reader<'a>) -> &'a [u8] {
    std::mem::take(&mut input.0)
}

fn quote(text: &str) -> String {
    let escape = |character: char| match character {
        '\'' => "''".to_owned(),
        _ if character == '\\' || character.is_control() => character.escape_default().to_string(),
        _ => character.to_string(),
    };
    format!("'{}'", text.chars().map(escape).collect::<String>())
}

fn decimal(scale: i32, unscaled: &BigInt) -> String {
    match usize::try_from(scale) {
        Ok(0) => unscaled.to_string(),
        Ok(scale @ ..=40) => {
            let sign = if *unscaled < BigInt::ZERO { "-" } else { "" };
            let digits = format!("{:0>width$}", unscaled.magnitude().to_string(), width = scale + 1);
            let (whole, fraction) = digits.split_at(digits.len() - scale);
            format!("{sign}{whole}.{fraction}")
        }
        _ => format!("{unscaled}e{}", -i64::from(scale)),
    }
}

fn clock(seconds: i64) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// The Gregorian date `days` after 1970-01-01, counted in 400-year eras whose years start in March.
fn date(days: i64) -> String {
    let (era, day_of_era) = ((days + 719_468).div_euclid(146_097), (days + 719_468).rem_euclid(146_097));
    let year_of_era = (day_of_era - day_of_era / 1460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
    let day_of_year = day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100);
    let from_march = (5 * day_of_year + 2) / 153;
    let (month, day) = ((from_march + 2) % 12 + 1, day_of_year - (153 * from_march + 2) / 5 + 1);
    format!("{:04}-{month:02}-{day:02}", era * 400 + year_of_era + i64::from(month <= 2))
}
