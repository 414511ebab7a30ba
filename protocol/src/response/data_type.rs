//! Column types, as result metadata spells them.
//!
//! This crate has no model of types. The caller's own implements [`DataType`] by calling the one method of
//! [`TypeEncoder`] that describes it, so nothing is built or allocated on the way.

use crate::Version;
use crate::notation::Writer;

/// A type that can describe itself to a [`TypeEncoder`].
pub trait DataType {
    /// Describes the type.
    fn encode(&self, encoder: TypeEncoder<'_>);
}

/// A type with no parameters. The discriminants are the ids on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant is the CQL type of that name")]
pub enum Native {
    Ascii = 0x01,
    Bigint = 0x02,
    Blob = 0x03,
    Boolean = 0x04,
    Counter = 0x05,
    Decimal = 0x06,
    Double = 0x07,
    Float = 0x08,
    Int = 0x09,
    Timestamp = 0x0B,
    Uuid = 0x0C,
    Text = 0x0D,
    Varint = 0x0E,
    Timeuuid = 0x0F,
    Inet = 0x10,
    Date = 0x11,
    Time = 0x12,
    Smallint = 0x13,
    Tinyint = 0x14,
    Duration = 0x15,
}

impl DataType for Native {
    /// A type that is newer than the version goes as a custom type, under the name of Cassandra's class for it.
    fn encode(&self, encoder: TypeEncoder<'_>) {
        match (self, encoder.version) {
            (Self::Date, Version::V3) => encoder.custom("org.apache.cassandra.db.marshal.SimpleDateType"),
            (Self::Time, Version::V3) => encoder.custom("org.apache.cassandra.db.marshal.TimeType"),
            (Self::Smallint, Version::V3) => encoder.custom("org.apache.cassandra.db.marshal.ShortType"),
            (Self::Tinyint, Version::V3) => encoder.custom("org.apache.cassandra.db.marshal.ByteType"),
            (Self::Duration, Version::V3 | Version::V4) => {
                encoder.custom("org.apache.cassandra.db.marshal.DurationType");
            }
            _ => encoder.out.short(*self as u16),
        }
    }
}

/// Writes one type.
#[derive(Debug)]
pub struct TypeEncoder<'a> {
    version: Version,
    out: &'a mut Vec<u8>,
}

impl<'a> TypeEncoder<'a> {
    pub(super) fn new(version: Version, out: &'a mut Vec<u8>) -> Self {
        Self { version, out }
    }

    /// A type known by the name of Cassandra's class for it, as vectors are.
    pub fn custom(self, class: &str) {
        self.out.short(0x00);
        self.out.string(class);
    }

    /// A list.
    pub fn list(mut self, element: impl DataType) {
        self.out.short(0x20);
        self.nested(element);
    }

    /// A map.
    pub fn map(mut self, key: impl DataType, value: impl DataType) {
        self.out.short(0x21);
        self.nested(key);
        self.nested(value);
    }

    /// A set.
    pub fn set(mut self, element: impl DataType) {
        self.out.short(0x22);
        self.nested(element);
    }

    /// A user-defined type, with the name and type of each field.
    pub fn user_defined<'f>(
        mut self,
        keyspace: &str,
        name: &str,
        fields: impl ExactSizeIterator<Item = (&'f str, impl DataType)>,
    ) {
        self.out.short(0x30);
        self.out.string(keyspace);
        self.out.string(name);
        self.out.short(fields.len() as u16);
        for (name, field) in fields {
            self.out.string(name);
            self.nested(field);
        }
    }

    /// A tuple.
    pub fn tuple(mut self, elements: impl ExactSizeIterator<Item: DataType>) {
        self.out.short(0x31);
        self.out.short(elements.len() as u16);
        elements.for_each(|element| self.nested(element));
    }

    fn nested(&mut self, inner: impl DataType) {
        inner.encode(TypeEncoder::new(self.version, self.out));
    }
}
