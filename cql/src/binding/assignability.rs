//! Which types may be assigned to which.

use super::ColumnSpec;
use crate::schema::Schema;
use crate::types::Type;

/// How well an expression suits a receiver. Overload resolution ranks by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    /// The expression cannot be assigned.
    None,
    /// The expression can be read as the receiver's type.
    Weak,
    /// The expression has the receiver's type.
    Exact,
}

/// An expression that can be the argument of a function.
pub trait Assignable {
    /// How well the expression suits `receiver`.
    fn fit(&self, receiver: &ColumnSpec, schema: &Schema) -> Fit;

    /// The expression's own or preferred type when it has no receiver, in a statement on the table of `table`.
    fn known_type(&self, table: &ColumnSpec, schema: &Schema) -> Option<Type>;

    /// The number of elements, if this is a `[...]` literal in a selection, which may stand for a vector.
    fn array_length(&self) -> Option<usize> {
        None
    }

    /// Whether this is a bind marker outside a selection. An operator's overloads are then not told apart by its
    /// result.
    fn is_marker(&self) -> bool {
        false
    }
}

impl Fit {
    /// How well a value of type `actual` suits a receiver. A frozen value suits one that is not frozen.
    pub fn of_type(actual: &Type, receiver: &Type) -> Fit {
        if actual.is_multi_cell() { Fit::strictly(actual, receiver) } else { Fit::strictly(actual, &receiver.freeze()) }
    }

    /// How well a function's result suits a receiver, which may be frozen when the result's type is not.
    pub fn of_result(result: &Type, receiver: &Type) -> Fit {
        if receiver.is_multi_cell() {
            Fit::strictly(result, receiver)
        } else {
            Fit::strictly(&result.freeze(), receiver)
        }
    }

    /// How well a value of type `actual` suits a receiver, if both must be frozen or neither.
    pub fn strictly(actual: &Type, receiver: &Type) -> Fit {
        if actual == receiver { Fit::Exact } else { Fit::weak_if(reads(receiver, actual)) }
    }

    /// The worst of these fits; exact if there are none.
    pub fn all(fits: impl IntoIterator<Item = Fit>) -> Fit {
        let worst = fits.into_iter().try_fold(Fit::Exact, |worst, fit| fit.is_assignable().then(|| worst.min(fit)));
        worst.unwrap_or(Fit::None)
    }

    /// Weak if `assignable`, and otherwise none.
    pub fn weak_if(assignable: bool) -> Fit {
        if assignable { Fit::Weak } else { Fit::None }
    }

    /// Whether the expression can be assigned at all.
    pub fn is_assignable(self) -> bool {
        self != Fit::None
    }
}

/// Whether every value of type `actual` is also one of type `receiver`.
fn reads(receiver: &Type, actual: &Type) -> bool {
    use Type::*;
    match (receiver, actual) {
        _ if receiver.widens(actual) => true,
        _ if receiver.is_multi_cell() != actual.is_multi_cell() => false,
        (List { element: ours, .. }, List { element: theirs, .. }) => reads(ours, theirs),
        (Map { key, value, .. }, Map { key: their_key, value: their_value, .. }) => {
            sorts(key, their_key) && reads(value, their_value)
        }
        (Tuple(_), Tuple(_) | Udt { .. }) => receiver.pairwise(actual, reads),
        _ => sorts(receiver, actual),
    }
}

/// Whether `receiver` reads the values of type `actual` and puts them in the same order.
fn sorts(receiver: &Type, actual: &Type) -> bool {
    use Type::*;
    match (receiver, actual) {
        _ if receiver.widens_in_order(actual) => true,
        (List { .. }, List { .. }) | (Set { .. }, Set { .. }) | (Map { .. }, Map { .. }) => {
            receiver.pairwise(actual, sorts)
        }
        (Tuple(_), Tuple(_) | Udt { .. }) | (Udt { .. }, Udt { .. }) => receiver.pairwise(actual, sorts),
        _ => receiver == actual,
    }
}
