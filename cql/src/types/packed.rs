//! The serialized form of values that hold other values.
//!
//! ```text
//! list, set    [i32 count] count * item
//! map          [i32 count] count * (item item)
//! tuple, UDT   item*                  missing trailing items are null
//! vector       dimension * element    each after its vint length, unless the type has a fixed width
//! item         [i32 length] bytes     a negative length is null
//! ```
//!
//! The iterators end early at bytes that do not parse; [`Type::validate`] is what reports those.

use super::Type;
use crate::{Result, ensure, invalid};

/// Reads one item off the front of `input`. The outer `None` means that the bytes ran out.
pub(super) fn take_item<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    let (length, rest) = input.split_first_chunk()?;
    let Ok(length) = usize::try_from(i32::from_be_bytes(*length)) else {
        *input = rest;
        return Some(None);
    };
    let (item, rest) = rest.split_at_checked(length)?;
    *input = rest;
    Some(Some(item))
}

/// The number of elements or entries in a collection.
pub fn count(collection: &[u8]) -> usize {
    collection.first_chunk().map_or(0, |count| i32::from_be_bytes(*count).max(0) as usize)
}

/// The elements of a list or a set; for a map, its keys and values in turn.
pub fn elements(collection: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    components(collection.get(4..).unwrap_or_default()).map(Option::unwrap_or_default)
}

/// The elements of a list that has not been validated and may hold nulls; `None` if it is malformed.
pub fn nullable_elements(list: &[u8]) -> Option<Vec<Option<&[u8]>>> {
    let mut rest = list.get(4..)?;
    (0..count(list)).map(|_| take_item(&mut rest)).collect::<Option<_>>().filter(|_| rest.is_empty())
}

/// The keys and values of a map.
pub fn entries(map: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
    let mut items = elements(map);
    std::iter::from_fn(move || items.next().zip(items.next()))
}

/// The components of a tuple or a user type. There may be fewer than the type has.
pub fn components(mut value: &[u8]) -> impl Iterator<Item = Option<&[u8]>> + Clone {
    std::iter::from_fn(move || take_item(&mut value))
}

/// The elements of a vector of `element`s.
pub fn vector_elements<'a>(element: &Type, mut vector: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
    let width = element.width_in_vector();
    std::iter::from_fn(move || take_vector_element(width, &mut vector))
}

pub(super) fn take_vector_element<'a>(width: Option<usize>, input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = match width {
        Some(width) => width,
        None => usize::try_from(take_vint(input)?).ok()?,
    };
    input.split_off(..length)
}

/// Appends one item.
pub fn put(out: &mut Vec<u8>, item: Option<&[u8]>) {
    out.extend_from_slice(&item.map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
    out.extend_from_slice(item.unwrap_or_default());
}

/// Appends one item, whose bytes `write` appends.
pub fn put_with<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    let result = write(out);
    let length = out.len() - start - 4;
    set_count(out, start, length);
    result
}

/// Fills in the count or length whose four bytes were reserved at `position`.
pub(super) fn set_count(out: &mut [u8], position: usize, count: usize) {
    out[position..position + 4].copy_from_slice(&(count as i32).to_be_bytes());
}

/// A collection of `count` elements or entries, from its items in their final order.
pub fn pack_collection(count: usize, items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut out = (count as i32).to_be_bytes().to_vec();
    items.into_iter().for_each(|item| put(&mut out, Some(item.as_ref())));
    out
}

/// A set of these elements, which it sorts. Of equal ones, the first is kept.
pub fn pack_set<T: AsRef<[u8]>>(element: &Type, mut elements: Vec<T>) -> Vec<u8> {
    elements.sort_by(|a, b| element.compare(a.as_ref(), b.as_ref()));
    elements.dedup_by(|a, b| element.compare(a.as_ref(), b.as_ref()).is_eq());
    pack_collection(elements.len(), elements)
}

/// A map of these entries, which it sorts. Of entries with equal keys, the first key and the last value are kept.
pub fn pack_map<T: AsRef<[u8]>>(key: &Type, mut entries: Vec<(T, T)>) -> Vec<u8> {
    entries.sort_by(|a, b| key.compare(a.0.as_ref(), b.0.as_ref()));
    entries.dedup_by(|later, kept| {
        let same = key.compare(later.0.as_ref(), kept.0.as_ref()).is_eq();
        if same {
            std::mem::swap(&mut later.1, &mut kept.1);
        }
        same
    });
    pack_collection(entries.len(), entries.into_iter().flat_map(|(key, value)| [key, value]))
}

/// A tuple or a value of a user type.
pub fn pack_components<T: AsRef<[u8]>>(components: impl IntoIterator<Item = Option<T>>) -> Vec<u8> {
    let mut out = Vec::new();
    components.into_iter().for_each(|component| put(&mut out, component.as_ref().map(T::as_ref)));
    out
}

/// A vector of `element`s.
pub fn pack_vector(element: &Type, elements: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let prefixed = element.width_in_vector().is_none();
    let mut out = Vec::new();
    for element in elements {
        if prefixed {
            put_vint(&mut out, element.as_ref().len() as u64);
        }
        out.extend_from_slice(element.as_ref());
    }
    out
}

/// Reads an unsigned vint: its first byte has as many leading ones as further bytes follow.
pub(super) fn take_vint(input: &mut &[u8]) -> Option<u64> {
    let first = *input.split_off_first()?;
    let extra = first.leading_ones();
    let high = u64::from(first) & (0xFF >> extra);
    Some(input.split_off(..extra as usize)?.iter().fold(high, |number, &byte| number << 8 | u64::from(byte)))
}

pub(super) fn put_vint(out: &mut Vec<u8>, number: u64) {
    let extra = ((number | 1).ilog2() as usize / 7).min(8);
    let start = out.len();
    out.extend_from_slice(&u128::from(number).to_be_bytes()[15 - extra..]);
    out[start] |= (0xFF00_u16 >> extra) as u8;
}

impl Type {
    /// The value of this type that has these elements, these keys and values in turn, or these components.
    pub fn assemble<T: AsRef<[u8]>>(&self, parts: Vec<Option<T>>) -> Result<Vec<u8>> {
        if matches!(self, Type::Tuple(_) | Type::Udt { .. }) {
            return Ok(pack_components(parts));
        }
        let parts = parts.into_iter().collect::<Option<Vec<T>>>();
        let parts = parts.ok_or_else(|| invalid!("a value of type {self} cannot hold null; leave the element out"))?;
        Ok(match self {
            Type::Set { element, .. } => pack_set(element, parts),
            Type::Map { key, .. } => {
                let mut parts = parts.into_iter();
                pack_map(key, std::iter::from_fn(|| parts.next().zip(parts.next())).collect())
            }
            Type::Vector { element, dimension } => {
                ensure!(parts.len() == *dimension, "a {self} takes {dimension} elements, not {}", parts.len());
                let has_empty = element.empty_is_null() && parts.iter().any(|part| part.as_ref().is_empty());
                ensure!(!has_empty, "a {self} cannot hold an empty value");
                pack_vector(element, parts)
            }
            _ => pack_collection(parts.len(), parts),
        })
    }

    /// The width of this type's values in a vector, if Cassandra writes them there without a length.
    pub(crate) fn width_in_vector(&self) -> Option<usize> {
        match self {
            Type::Boolean => Some(1),
            Type::Int | Type::Float => Some(4),
            Type::BigInt | Type::Double | Type::Timestamp => Some(8),
            Type::Uuid | Type::TimeUuid => Some(16),
            Type::Custom(custom) => custom.is_uuid().then_some(16),
            Type::Vector { element, dimension } => Some(element.width_in_vector()?.saturating_mul(*dimension)),
            _ => None,
        }
    }
}
