//! Reads values of the native types from text: that of a CQL literal, or a string in JSON.

use std::net::Ipv6Addr;
use std::str::FromStr;

use super::{Duration, Type, number, packed, timestamp};
use crate::{Result, invalid};

impl Type {
    /// The value of this native type that `text`, which has no quotes, stands for.
    pub fn parse(&self, text: &str) -> Result<Vec<u8>> {
        let value = self.parse_unchecked(text).filter(|value| self.validate(value).is_ok());
        value.ok_or_else(|| {
            invalid!("'{text:.100}' is not a value of type {self}, which takes {}", self.expected_text())
        })
    }

    fn parse_unchecked(&self, text: &str) -> Option<Vec<u8>> {
        Some(match self {
            Type::Ascii | Type::Text => text.into(),
            Type::Blob => hex::decode(text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))?).ok()?,
            Type::Boolean if text.eq_ignore_ascii_case("true") => vec![1],
            Type::Boolean if text.eq_ignore_ascii_case("false") || text.is_empty() => vec![0],
            _ if text.is_empty() => Vec::new(),
            Type::TinyInt => text.parse::<i8>().ok()?.to_be_bytes().into(),
            Type::SmallInt => text.parse::<i16>().ok()?.to_be_bytes().into(),
            Type::Int => text.parse::<i32>().ok()?.to_be_bytes().into(),
            Type::BigInt | Type::Counter => text.parse::<i64>().ok()?.to_be_bytes().into(),
            Type::VarInt => number::parse_varint(text)?.to_signed_bytes_be(),
            Type::Decimal => number::decimal_bytes(&number::parse_decimal(text)?)?,
            Type::Float => parse_floating::<f32>(text)?.to_be_bytes().into(),
            Type::Double => parse_floating::<f64>(text)?.to_be_bytes().into(),
            Type::Timestamp => timestamp::parse_timestamp(text)?.to_be_bytes().into(),
            Type::Date => timestamp::parse_date(text)?.into(),
            Type::Time => timestamp::parse_time(text)?.to_be_bytes().into(),
            Type::Duration => Duration::parse(text)?.to_bytes(),
            Type::Uuid | Type::TimeUuid => text.parse::<uuid::fmt::Hyphenated>().ok()?.into_uuid().into_bytes().into(),
            Type::Inet => parse_inet(text)?,
            Type::Tuple(types) => parse_tuple(types, text)?,
            Type::Custom(custom) => custom.parse(text)?,
            _ => return None,
        })
    }

    fn expected_text(&self) -> &'static str {
        match self {
            Type::Ascii => "only US-ASCII characters",
            Type::Blob => "0x and an even number of hex digits",
            Type::Boolean => "true or false",
            Type::TinyInt => "an integer from -128 to 127",
            Type::SmallInt => "an integer from -32768 to 32767",
            Type::Int => "an integer of 32 bits",
            Type::BigInt | Type::Counter => "an integer of 64 bits",
            Type::VarInt => "an integer of up to 64 KiB",
            Type::Decimal => "a finite number of up to 64 KiB",
            Type::Float | Type::Double => "a number, NaN or Infinity",
            Type::Timestamp => "milliseconds since 1970, or a date and time such as '2024-01-31 13:30:00.250+0100'",
            Type::Date => "a date such as '2024-01-31'",
            Type::Time => "a time of day such as '13:30:00.250'",
            Type::Duration => "units from largest to smallest, such as 1mo2d3h, with months and days of 32 bits",
            Type::Uuid => "a UUID",
            Type::TimeUuid => "a UUID of version 1",
            Type::Inet => "an IPv4 or IPv6 address",
            Type::Custom(custom) if custom.is_uuid() => "a UUID",
            Type::Custom(_) => "a blob, or its components with colons between them",
            _ => "a literal of its own kind",
        }
    }
}

/// Reads a number as Java does, which allows spaces around it and a suffix, and has one NaN.
fn parse_floating<T: FromStr>(text: &str) -> Option<T> {
    let text = text.trim();
    match text.strip_prefix(['+', '-']).unwrap_or(text) {
        "NaN" => "NaN".parse().ok(),
        "Infinity" => text.parse().ok(),
        digits if digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') => {
            text.strip_suffix(['f', 'F', 'd', 'D']).unwrap_or(text).parse().ok()
        }
        _ => None,
    }
}

/// Reads an address. Host names are not looked up.
fn parse_inet(text: &str) -> Option<Vec<u8>> {
    if text.contains(':') {
        let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        let address: Ipv6Addr = text.split_once('%').map_or(text, |(address, _scope)| address).parse().ok()?;
        return Some(address.to_ipv4_mapped().map_or_else(|| address.octets().into(), |v4| v4.octets().into()));
    }
    // The last of up to four numbers fills the bytes that are left: 127.1 is 127.0.0.1.
    let number = |part: &str| part.parse::<u32>().ok().filter(|_| !part.starts_with('+'));
    let numbers = text.splitn(4, '.').map(number).collect::<Option<Vec<_>>>()?;
    let (last, leading) = numbers.split_last()?;
    let last = last.to_be_bytes();
    let (unused, tail) = last.split_at(leading.len());
    let leading = leading.iter().map(|&number| u8::try_from(number).ok());
    unused.iter().all(|&byte| byte == 0).then(|| leading.chain(tail.iter().copied().map(Some)).collect())?
}

/// Reads the old spelling of a tuple: its components between colons, with `@` for null and `\:` and `\@` for those signs.
fn parse_tuple(types: &[Type], text: &str) -> Option<Vec<u8>> {
    let fields = split_at_colons(text);
    let component = |(position, field): (usize, &String)| match (types.get(position)?, field.as_str()) {
        (_, "@") => Some(None),
        (ty, field) => ty.parse_unchecked(&field.replace("\\@", "@")).map(Some),
    };
    fields.iter().enumerate().map(component).collect::<Option<Vec<_>>>().map(packed::pack_components)
}

/// Splits a text at each colon that has no backslash before it.
pub(crate) fn split_at_colons(text: &str) -> Vec<String> {
    let mut fields: Vec<String> = Vec::new();
    for piece in text.split(':') {
        match fields.last_mut().filter(|field| field.ends_with('\\')) {
            Some(field) => field.replace_range(field.len() - 1.., &format!(":{piece}")),
            None => fields.push(piece.to_owned()),
        }
    }
    fields
}
