//! Which type may take the place of a dropped column's: one that can read whatever the old one stored.
//!
//! The rules are Cassandra's, and so are stricter than Terrace's own files need.

use crate::schema::expand_user_types;
use crate::types::Type;

/// Whether a column of type `new` can read the cells of one of type `old`, which has no user-defined types.
pub(super) fn can_read(new: &Type, old: &Type) -> bool {
    new.is_multi_cell() == old.is_multi_cell() && stores_like(new, old)
}

fn stores_like(new: &Type, old: &Type) -> bool {
    match (new, old) {
        (Type::List { element: new, .. }, Type::List { element: old, .. }) => stores_like(new, old),
        (Type::Map { key, value, .. }, Type::Map { key: old_key, value: old_value, .. }) => {
            sorts_like(key, old_key) && stores_like(value, old_value)
        }
        (Type::Blob, _) if old.is_collection() => false,
        _ => has_values_of(new, old) && new.width_in_vector() == old.width_in_vector(),
    }
}

/// Whether every value of `old` is one of `new`.
fn has_values_of(new: &Type, old: &Type) -> bool {
    use Type::*;
    match (new, old) {
        (Blob, _)
        | (VarInt, Int | BigInt | Timestamp)
        | (BigInt, Timestamp)
        | (Timestamp | Time, BigInt)
        | (Date, Int)
        | (Uuid, TimeUuid) => true,
        (Udt { .. }, _) => false,
        (Tuple(_), Tuple(_)) | (List { .. }, List { .. }) => part_by_part(new, old, has_values_of),
        (Map { key, value, .. }, Map { key: old_key, value: old_value, .. }) => {
            sorts_like(key, old_key) && has_values_of(value, old_value)
        }
        _ => sorts_like(new, old),
    }
}

/// Whether every value of `old` is one of `new`, and they keep their order.
fn sorts_like(new: &Type, old: &Type) -> bool {
    use Type::*;
    match (new, old) {
        (Blob, Ascii | Text) | (Text, Ascii) => true,
        (Tuple(_) | Udt { .. }, Tuple(_))
        | (List { .. }, List { .. })
        | (Set { .. }, Set { .. })
        | (Map { .. }, Map { .. }) => part_by_part(new, old, sorts_like),
        _ => expand_user_types(new) == *old,
    }
}

/// A tuple may have grown at its end.
fn part_by_part(new: &Type, old: &Type, fits: fn(&Type, &Type) -> bool) -> bool {
    let (new, old) = (new.children(), old.children());
    new.len() >= old.len() && new.into_iter().zip(old).all(|(new, old)| fits(new, old))
}
