//! The order of values, as Cassandra has it.

use std::cmp::Ordering;

use super::{Type, number, packed, timeuuid};

impl Type {
    /// Compares two values of this type. Different bytes may be equal, as the decimals 1.0 and 1.00 are.
    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        if a.is_empty() || b.is_empty() {
            return b.is_empty().cmp(&a.is_empty());
        }
        match self {
            Type::Ascii | Type::Text | Type::Blob | Type::Inet | Type::Date | Type::Time | Type::Duration => a.cmp(b),
            Type::Boolean => (a[0] != 0).cmp(&(b[0] != 0)),
            Type::TinyInt | Type::SmallInt | Type::Int | Type::BigInt | Type::Counter | Type::Timestamp => {
                number::integer(a).cmp(&number::integer(b))
            }
            Type::VarInt => number::compare_varints(a, b),
            Type::Decimal => number::compare_decimals(a, b),
            Type::Float | Type::Double => number::float_rank(a).cmp(&number::float_rank(b)),
            Type::Uuid => timeuuid::uuid_rank(a).cmp(&timeuuid::uuid_rank(b)),
            Type::TimeUuid => timeuuid::timeuuid_rank(a).cmp(&timeuuid::timeuuid_rank(b)),
            Type::List { element, .. } | Type::Set { element, .. } => {
                in_turn(packed::elements(a), packed::elements(b), |a, b| element.compare(a, b))
            }
            Type::Map { key, value, .. } => in_turn(packed::entries(a), packed::entries(b), |a, b| {
                key.compare(a.0, b.0).then_with(|| value.compare(a.1, b.1))
            }),
            Type::Vector { element, .. } => {
                let elements = |vector| packed::vector_elements(element, vector);
                in_turn(elements(a), elements(b), |a, b| element.compare(a, b))
            }
            Type::Custom(custom) => custom.compare(a, b),
            Type::Tuple(_) | Type::Udt { .. } => {
                in_turn(self.typed_components(a), self.typed_components(b), |(ty, a), (_, b)| match (a, b) {
                    (Some(a), Some(b)) => ty.compare(a, b),
                    _ => a.is_some().cmp(&b.is_some()),
                })
            }
        }
    }
}

/// Compares two sequences item by item; one that ends first is less.
fn in_turn<T>(
    mut a: impl Iterator<Item = T>,
    mut b: impl Iterator<Item = T>,
    compare: impl Fn(T, T) -> Ordering,
) -> Ordering {
    loop {
        let order = match (a.next(), b.next()) {
            (Some(a), Some(b)) => compare(a, b),
            (a, b) => return a.is_some().cmp(&b.is_some()),
        };
        if order.is_ne() {
            return order;
        }
    }
}
