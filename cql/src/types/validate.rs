//! Checks the values that clients send, and puts their sets and maps in order.

use std::borrow::Cow;

use super::{Duration, Type, number, packed, timeuuid};
use crate::{Error, Result, ensure, invalid};

impl Type {
    /// Checks that `value` is a serialized value of this type.
    pub fn validate(&self, value: &[u8]) -> Result<()> {
        let valid = match self {
            Type::Blob => true,
            Type::Custom(custom) => custom.is_valid(value),
            Type::Text => value.is_ascii() || str::from_utf8(value).is_ok(),
            Type::Ascii => value.is_ascii(),
            Type::Boolean => value.len() <= 1,
            Type::TinyInt => value.len() == 1,
            Type::SmallInt => value.len() == 2,
            Type::Date => value.len() == 4,
            Type::Time => value.len() == 8,
            Type::Int | Type::Float => matches!(value.len(), 0 | 4),
            Type::BigInt | Type::Counter | Type::Double | Type::Timestamp => matches!(value.len(), 0 | 8),
            Type::Inet => matches!(value.len(), 0 | 4 | 16),
            Type::Uuid => matches!(value.len(), 0 | 16),
            Type::TimeUuid => value.is_empty() || (value.len() == 16 && timeuuid::version(value) == 1),
            Type::VarInt => return number::check_size(value.len()),
            Type::Decimal if matches!(value.len(), 1..4) => false,
            Type::Decimal => return number::check_size(value.len()),
            Type::Duration => Duration::from_bytes(value).is_some(),
            Type::List { element, .. } | Type::Set { element, .. } => return self.validate_items(&[element], value),
            Type::Map { key, value: element, .. } => return self.validate_items(&[key, element], value),
            Type::Tuple(_) | Type::Udt { .. } => return self.validate_components(value),
            Type::Vector { element, dimension } => return self.validate_vector(element, *dimension, value),
        };
        if valid { Ok(()) } else { Err(self.malformed(value)) }
    }

    /// Validates `value`, and sorts every set and map in it and rids them of duplicates.
    pub fn normalize<'a>(&self, value: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        self.validate(value)?;
        Ok(self.sorted(value))
    }

    /// Whether the empty value means nothing in this type, so that functions take it for null.
    pub fn empty_is_null(&self) -> bool {
        !matches!(self, Type::Ascii | Type::Text | Type::Blob | Type::Tuple(_) | Type::Udt { .. })
    }

    fn validate_items(&self, types: &[&Type], value: &[u8]) -> Result<()> {
        let mut rest = value.get(4..).ok_or_else(|| self.malformed(value))?;
        ensure!(value[0] < 0x80, "a value of type {self} cannot have a negative number of elements");
        for _ in 0..packed::count(value) {
            for ty in types {
                let item = packed::take_item(&mut rest).ok_or_else(|| self.malformed(value))?;
                ty.validate(item.ok_or_else(|| invalid!("a value of type {self} cannot hold null"))?)?;
            }
        }
        if rest.is_empty() { Ok(()) } else { Err(self.malformed(value)) }
    }

    fn validate_components(&self, value: &[u8]) -> Result<()> {
        let (mut rest, mut position) = (value, 0);
        while !rest.is_empty() {
            let (ty, item) =
                self.component(position).zip(packed::take_item(&mut rest)).ok_or_else(|| self.malformed(value))?;
            item.map_or(Ok(()), |item| ty.validate(item))?;
            position += 1;
        }
        Ok(())
    }

    fn validate_vector(&self, element: &Type, dimension: usize, value: &[u8]) -> Result<()> {
        let (mut rest, width) = (value, element.width_in_vector());
        for _ in 0..dimension {
            element.validate(packed::take_vector_element(width, &mut rest).ok_or_else(|| self.malformed(value))?)?;
        }
        if rest.is_empty() { Ok(()) } else { Err(self.malformed(value)) }
    }

    #[cold]
    fn malformed(&self, value: &[u8]) -> Error {
        invalid!("these {} bytes are not a value of type {self}; serialize the value as that type", value.len())
    }

    fn sorted<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        if self.is_sorted(value) {
            return Cow::Borrowed(value);
        }
        Cow::Owned(match self {
            Type::List { element, .. } => {
                packed::pack_collection(packed::count(value), packed::elements(value).map(|e| element.sorted(e)))
            }
            Type::Set { element, .. } => {
                packed::pack_set(element, packed::elements(value).map(|e| element.sorted(e)).collect())
            }
            Type::Map { key, value: element, .. } => {
                packed::pack_map(key, packed::entries(value).map(|(k, v)| (key.sorted(k), element.sorted(v))).collect())
            }
            Type::Vector { element, .. } => {
                packed::pack_vector(element, packed::vector_elements(element, value).map(|e| element.sorted(e)))
            }
            _ => packed::pack_components(self.typed_components(value).map(|(ty, c)| c.map(|c| ty.sorted(c)))),
        })
    }

    fn is_sorted(&self, value: &[u8]) -> bool {
        match self {
            Type::List { element, .. } => packed::elements(value).all(|e| element.is_sorted(e)),
            Type::Set { element, .. } => {
                packed::elements(value).all(|e| element.is_sorted(e))
                    && packed::elements(value).is_sorted_by(|a, b| element.compare(a, b).is_lt())
            }
            Type::Map { key, value: element, .. } => {
                packed::entries(value).all(|(k, v)| key.is_sorted(k) && element.is_sorted(v))
                    && packed::entries(value).is_sorted_by(|a, b| key.compare(a.0, b.0).is_lt())
            }
            Type::Vector { element, .. } => packed::vector_elements(element, value).all(|e| element.is_sorted(e)),
            Type::Tuple(_) | Type::Udt { .. } => {
                self.typed_components(value).all(|(ty, component)| component.is_none_or(|c| ty.is_sorted(c)))
            }
            _ => true,
        }
    }

    /// Every component of a tuple or user type with its type. Those that the value lacks are null.
    pub fn typed_components<'a>(&self, value: &'a [u8]) -> impl Iterator<Item = (&Type, Option<&'a [u8]>)> + Clone {
        (0..)
            .map_while(|position| self.component(position))
            .zip(packed::components(value).chain(std::iter::repeat(None)))
    }
}
