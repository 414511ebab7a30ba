//! CQL types, read from result metadata.
//!
//! The protocol does not say which types are frozen, so neither does [`Type`].

use std::fmt;

use anyhow::{Context, Result, bail};

use super::encode::unhex;
use crate::notation::Reader;

/// A type without parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "CQL's own names")]
pub enum Scalar {
    Ascii,
    Bigint,
    Blob,
    Boolean,
    Counter,
    Date,
    Decimal,
    Double,
    Duration,
    Float,
    Inet,
    Int,
    Smallint,
    Text,
    Time,
    Timestamp,
    Timeuuid,
    Tinyint,
    Uuid,
    Varint,
}

/// Each scalar with its id in the protocol and its class in Cassandra.
const SCALARS: [(Scalar, u16, &str); 20] = [
    (Scalar::Ascii, 0x01, "AsciiType"),
    (Scalar::Bigint, 0x02, "LongType"),
    (Scalar::Blob, 0x03, "BytesType"),
    (Scalar::Boolean, 0x04, "BooleanType"),
    (Scalar::Counter, 0x05, "CounterColumnType"),
    (Scalar::Decimal, 0x06, "DecimalType"),
    (Scalar::Double, 0x07, "DoubleType"),
    (Scalar::Float, 0x08, "FloatType"),
    (Scalar::Int, 0x09, "Int32Type"),
    (Scalar::Timestamp, 0x0B, "TimestampType"),
    (Scalar::Uuid, 0x0C, "UUIDType"),
    (Scalar::Text, 0x0D, "UTF8Type"),
    (Scalar::Varint, 0x0E, "IntegerType"),
    (Scalar::Timeuuid, 0x0F, "TimeUUIDType"),
    (Scalar::Inet, 0x10, "InetAddressType"),
    (Scalar::Date, 0x11, "SimpleDateType"),
    (Scalar::Time, 0x12, "TimeType"),
    (Scalar::Smallint, 0x13, "ShortType"),
    (Scalar::Tinyint, 0x14, "ByteType"),
    (Scalar::Duration, 0x15, "DurationType"),
];

impl Scalar {
    /// Every scalar type.
    pub fn all() -> [Scalar; 20] {
        SCALARS.map(|(scalar, ..)| scalar)
    }
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A CQL type.
#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    /// A type without parts.
    Scalar(Scalar),
    /// A list of this element.
    List(Box<Type>),
    /// A set of this element.
    Set(Box<Type>),
    /// A map from the first type to the second.
    Map(Box<Type>, Box<Type>),
    /// A tuple of these elements.
    Tuple(Vec<Type>),
    /// A user-defined type: its name and its fields.
    User(String, Vec<(String, Type)>),
    /// A vector: its element and dimension.
    Vector(Box<Type>, usize),
    /// Any other type, by its class.
    Custom(String),
}

impl Type {
    pub(crate) fn read(body: &mut Reader) -> Result<Self> {
        Ok(match body.short()? {
            0x00 => Self::from_class(&body.string()?)?,
            0x20 => Self::List(Self::read(body)?.into()),
            0x21 => Self::Map(Self::read(body)?.into(), Self::read(body)?.into()),
            0x22 => Self::Set(Self::read(body)?.into()),
            0x30 => {
                let (_keyspace, name) = (body.string()?, body.string()?);
                let fields = (0..body.short()?).map(|_| Ok((body.string()?, Self::read(body)?)));
                Self::User(name, fields.collect::<Result<_>>()?)
            }
            0x31 => Self::Tuple((0..body.short()?).map(|_| Self::read(body)).collect::<Result<_>>()?),
            id => match SCALARS.iter().find(|entry| entry.1 == id) {
                Some(&(scalar, ..)) => Self::Scalar(scalar),
                None => bail!("unknown type id {id:#06x}"),
            },
        })
    }

    /// Parses a class name, the form in which vectors and their elements are sent.
    fn from_class(class: &str) -> Result<Self> {
        let Some(short) = class.strip_prefix("org.apache.cassandra.db.marshal.") else {
            return Ok(Self::Custom(class.to_owned()));
        };
        let (name, arguments) = short.strip_suffix(')').and_then(|open| open.split_once('(')).unwrap_or((short, ""));
        let boxed = |class| Self::from_class(class).map(Box::new);
        let text = |digits| anyhow::Ok(String::from_utf8(unhex(digits)?)?);
        Ok(match (name, split_arguments(arguments).as_slice()) {
            ("FrozenType" | "ReversedType", [inner]) => Self::from_class(inner)?,
            // A few of Cassandra's functions let this internal variant of timeuuid show.
            ("LegacyTimeUUIDType", _) => Self::Scalar(Scalar::Timeuuid),
            ("ListType", [element]) => Self::List(boxed(element)?),
            ("SetType", [element]) => Self::Set(boxed(element)?),
            ("MapType", [key, value]) => Self::Map(boxed(key)?, boxed(value)?),
            ("VectorType", [element, dimension]) => Self::Vector(boxed(element)?, dimension.parse()?),
            ("TupleType", elements) => {
                Self::Tuple(elements.iter().map(|class| Self::from_class(class)).collect::<Result<_>>()?)
            }
            ("UserType", [_keyspace, name, fields @ ..]) => {
                let fields = fields.iter().map(|field| {
                    let (name, class) = field.split_once(':').context("a field has no type")?;
                    Ok((text(name)?, Self::from_class(class)?))
                });
                Self::User(text(name)?, fields.collect::<Result<_>>()?)
            }
            _ => match SCALARS.iter().find(|entry| entry.2 == name) {
                Some(&(scalar, ..)) => Self::Scalar(scalar),
                None => Self::Custom(class.to_owned()),
            },
        })
    }

    /// The length of a value as an element of a vector, for types that are written there without one.
    pub(super) fn fixed_length(&self) -> Option<usize> {
        match self {
            Self::Scalar(Scalar::Boolean) => Some(1),
            Self::Scalar(Scalar::Int | Scalar::Float) => Some(4),
            Self::Scalar(Scalar::Bigint | Scalar::Double | Scalar::Timestamp) => Some(8),
            Self::Scalar(Scalar::Uuid | Scalar::Timeuuid) => Some(16),
            Self::Vector(element, dimension) => Some(element.fixed_length()? * dimension),
            _ => None,
        }
    }
}

/// Splits at the commas outside parentheses.
fn split_arguments(arguments: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_separator = |character| {
        depth += i32::from(character == '(') - i32::from(character == ')');
        character == ',' && depth == 0
    };
    arguments.split(is_separator).map(str::trim).collect()
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar(scalar) => scalar.fmt(f),
            Self::List(element) => write!(f, "list<{element}>"),
            Self::Set(element) => write!(f, "set<{element}>"),
            Self::Map(key, value) => write!(f, "map<{key}, {value}>"),
            Self::Tuple(elements) => {
                write!(f, "tuple<{}>", elements.iter().map(Self::to_string).collect::<Vec<_>>().join(", "))
            }
            Self::User(name, fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, kind)| format!("{name} {kind}")).collect();
                write!(f, "{name}{{{}}}", fields.join(", "))
            }
            Self::Vector(element, dimension) => write!(f, "vector<{element}, {dimension}>"),
            Self::Custom(class) => write!(f, "'{class}'"),
        }
    }
}
