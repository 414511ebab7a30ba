//! How a collection or a user type that is not frozen maps to storage cells, one for each element or field.
//!
//! ```text
//!            path                              cell value
//! list       [u64 position]                    the element
//! set        the element's ordered form        its spelling
//! map        the key's ordered form            the value; after [vint length][spelling] if the key can have one
//! user type  [u16 position of the field]       the field
//! ```
//!
//! A *spelling* is empty unless the path decodes to other bytes than were written, as it does for the decimal 1.50;
//! then it is those bytes.

use std::borrow::Cow;

use super::{Type, ordered, packed};
use crate::syntax::ast::Order;
use crate::{Error, Result};

/// A key and a value, both serialized.
pub type Entry<'a> = (Cow<'a, [u8]>, Cow<'a, [u8]>);

/// The path of the cell that holds a set's element or a map's key.
pub fn element_path(collection: &Type, key: &[u8]) -> Vec<u8> {
    keyed_cell(collection, key, &[]).0
}

/// The path of the cell that holds a user type's field.
pub fn field_path(position: usize) -> [u8; 2] {
    (position as u16).to_be_bytes()
}

/// The path of a list's cell. Elements are in the order of their positions, which need not be consecutive.
pub fn list_path(position: i64) -> [u8; 8] {
    (position ^ i64::MIN).to_be_bytes()
}

/// The path and value of the cell for a map's entry, or for a set's element, which has no `value`.
pub fn keyed_cell<'a>(collection: &Type, key: &'a [u8], value: &'a [u8]) -> (Vec<u8>, Cow<'a, [u8]>) {
    let key_type = key_type(collection);
    let mut path = Vec::new();
    let spelling = if ordered::encode(key_type, Order::Ascending, key, &mut path) { &[] } else { key };
    let cell = match collection {
        Type::Map { .. } if has_spellings(key_type) => {
            let mut cell = Vec::new();
            packed::put_vint(&mut cell, spelling.len() as u64);
            cell.extend(spelling.iter().chain(value));
            Cow::Owned(cell)
        }
        Type::Map { .. } => Cow::Borrowed(value),
        _ => Cow::Borrowed(spelling),
    };
    (path, cell)
}

/// The key and the value in one cell. Both are the element for a set; the key is the path for a list or a user type.
pub fn element<'a>(ty: &Type, path: &'a [u8], cell: &'a [u8]) -> Result<Entry<'a>> {
    if !matches!(ty, Type::Set { .. } | Type::Map { .. }) {
        return Ok((path.into(), cell.into()));
    }
    let (spelling, value) = split_cell(ty, cell)?;
    let mut key = Vec::new();
    append_key(ty, path, spelling, &mut key)?;
    let value = value.map_or_else(|| key.clone().into(), Cow::Borrowed);
    Ok((key.into(), value))
}

/// Appends the serialized value that these live cells, in path order, make up. With no cells the value is null:
/// it appends nothing and returns false.
pub fn append_value<'a>(
    ty: &Type,
    cells: impl Iterator<Item = (&'a [u8], &'a [u8])>,
    out: &mut Vec<u8>,
) -> Result<bool> {
    let mut cells = cells.peekable();
    if cells.peek().is_none() {
        return Ok(false);
    }
    if let Type::Udt { definition, .. } = ty {
        for position in 0..definition.fields.len() {
            packed::put(out, cells.next_if(|(path, _)| *path == field_path(position)).map(|(_, field)| field));
        }
        return Ok(true);
    }
    let (start, mut count) = (out.len(), 0);
    out.extend_from_slice(&[0; 4]);
    for (path, cell) in cells {
        let (spelling, value) = split_cell(ty, cell)?;
        if !matches!(ty, Type::List { .. }) {
            packed::put_with(out, |out| append_key(ty, path, spelling, out))?;
        }
        if value.is_some() {
            packed::put(out, value);
        }
        count += 1;
    }
    packed::set_count(out, start, count);
    Ok(true)
}

fn key_type(collection: &Type) -> &Type {
    match collection {
        Type::Map { key, .. } | Type::Set { element: key, .. } => key,
        other => other,
    }
}

/// Whether equal map keys of this type can be told apart by a client. The answer must survive `ALTER TYPE`.
fn has_spellings(key: &Type) -> bool {
    key.contains(&|ty| matches!(ty, Type::Decimal | Type::Tuple(_) | Type::Udt { .. }))
}

/// The spelling of the key in a collection's cell, and the value unless it is a set.
fn split_cell<'a>(collection: &Type, mut cell: &'a [u8]) -> Result<(&'a [u8], Option<&'a [u8]>)> {
    match collection {
        Type::Set { .. } => Ok((cell, None)),
        Type::Map { key, .. } if has_spellings(key) => {
            let spelling = packed::take_vint(&mut cell).and_then(|length| cell.split_off(..length as usize));
            let damaged = || Error::Server(format!("a stored cell of a {collection} is damaged"));
            Ok((spelling.ok_or_else(damaged)?, Some(cell)))
        }
        _ => Ok((&[], Some(cell))),
    }
}

fn append_key(collection: &Type, path: &[u8], spelling: &[u8], out: &mut Vec<u8>) -> Result<()> {
    if spelling.is_empty() {
        ordered::decode(key_type(collection), Order::Ascending, path, out)?;
    }
    out.extend_from_slice(spelling);
    Ok(())
}
