//! Which type may replace that of a dropped column: one that can read whatever the old one stored.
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
        _ if new.widens(old) => true,
        (Udt { .. }, _) => false,
        (Tuple(_), Tuple(_)) | (List { .. }, List { .. }) => new.pairwise(old, has_values_of),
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
        _ if new.widens_in_order(old) => true,
        (Tuple(_) | Udt { .. }, Tuple(_))
        | (List { .. }, List { .. })
        | (Set { .. }, Set { .. })
        | (Map { .. }, Map { .. }) => new.pairwise(old, sorts_like),
        _ => expand_user_types(new) == *old,
    }
}
