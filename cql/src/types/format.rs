//! Prints values as text and as CQL literals.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::calendar::{self, Day};
use super::{Duration, Type, number, packed, timestamp};
use crate::syntax::{quote_name, quote_string};

impl Type {
    /// A value as `CAST(value AS text)` gives it. Values that hold others are spelled as literals.
    pub fn to_text(&self, value: &[u8]) -> String {
        match self {
            Type::Blob => format!("0x{}", hex::encode(value)),
            Type::Custom(custom) if custom.is_uuid() => Type::Uuid.to_text(value),
            Type::Custom(_) => Type::Blob.to_text(value),
            _ if value.is_empty() => String::new(),
            Type::Ascii | Type::Text => String::from_utf8_lossy(value).into_owned(),
            Type::Boolean => (value[0] != 0).to_string(),
            Type::TinyInt | Type::SmallInt | Type::Int | Type::BigInt | Type::Counter => {
                number::integer(value).to_string()
            }
            Type::VarInt => number::varint(value).to_string(),
            Type::Decimal => number::format_decimal(&number::decimal(value)),
            Type::Float | Type::Double => number::format_floating(value),
            Type::Timestamp => timestamp::format_timestamp(number::integer(value), 'T'),
            Type::Date => Day::from_number(calendar::date_days(value)).to_string(),
            Type::Time => timestamp::format_time(number::integer(value)),
            Type::Duration => Duration::from_bytes(value).unwrap_or_default().to_string(),
            Type::Uuid | Type::TimeUuid => uuid::Uuid::from_slice(value).unwrap_or_default().to_string(),
            Type::Inet => format_inet(value),
            Type::List { element, .. } => {
                enclose('[', packed::elements(value).map(|e| element.to_literal(Some(e))), ']')
            }
            Type::Set { element, .. } => {
                enclose('{', packed::elements(value).map(|e| element.to_literal(Some(e))), '}')
            }
            Type::Vector { element, .. } => {
                enclose('[', packed::vector_elements(element, value).map(|e| element.to_literal(Some(e))), ']')
            }
            Type::Map { key, value: element, .. } => {
                let entry = |(k, v)| format!("{}: {}", key.to_literal(Some(k)), element.to_literal(Some(v)));
                enclose('{', packed::entries(value).map(entry), '}')
            }
            Type::Tuple(_) => enclose('(', self.typed_components(value).map(|(ty, c)| ty.to_literal(c)), ')'),
            Type::Udt { definition, .. } => {
                let fields = definition.fields.iter().zip(packed::components(value));
                enclose('{', fields.map(|(f, c)| format!("{}: {}", quote_name(&f.name), f.ty.to_literal(c))), '}')
            }
        }
    }

    /// A CQL literal for the value. An empty value that has no literal is spelled `null`.
    pub fn to_literal(&self, value: Option<&[u8]>) -> String {
        let Some(value) = value.filter(|value| !value.is_empty() || self.is_text() || *self == Type::Blob) else {
            return "null".to_owned();
        };
        let text = self.to_text(value);
        match self {
            Type::Ascii | Type::Text | Type::Inet | Type::Date | Type::Time | Type::Timestamp => quote_string(&text),
            Type::Duration if text.is_empty() => "0s".to_owned(),
            _ => text,
        }
    }
}

fn enclose(open: char, items: impl Iterator<Item = String>, close: char) -> String {
    format!("{open}{}{close}", items.collect::<Vec<_>>().join(", "))
}

/// Prints an address. IPv6 has all of its eight groups.
fn format_inet(value: &[u8]) -> String {
    let Ok(octets) = <[u8; 16]>::try_from(value) else {
        return Ipv4Addr::from(number::integer(value) as u32).to_string();
    };
    let address = Ipv6Addr::from(octets);
    match address.to_ipv4_mapped() {
        Some(v4) => v4.to_string(),
        None => address.segments().map(|group| format!("{group:x}")).join(":"),
    }
}
