//! Which types can read the bytes of which others.
//!
//! Assigning a value (`binding::fit`) and adding a dropped column again (`ddl::compatibility`) share these rules, and
//! differ in how they treat types that hold others.

use super::Type;

impl Type {
    /// Whether this native type reads every value of `other` as it is, though it may sort them in another way.
    pub(crate) fn widens(&self, other: &Type) -> bool {
        use Type::*;
        matches!(
            (self, other),
            (Blob, _)
                | (VarInt, Int | BigInt | Timestamp)
                | (BigInt, Timestamp)
                | (Timestamp | Time, BigInt)
                | (Date, Int)
                | (Uuid, TimeUuid)
        )
    }

    /// Whether this native type reads every value of another one as it is, and keeps their order.
    pub(crate) fn widens_in_order(&self, other: &Type) -> bool {
        matches!((self, other), (Type::Blob, Type::Ascii | Type::Text) | (Type::Text, Type::Ascii))
    }

    /// Whether each type inside `other` has one inside this with which it passes `test`. This may have more at its end.
    pub(crate) fn pairwise(&self, other: &Type, test: fn(&Type, &Type) -> bool) -> bool {
        let (ours, theirs) = (self.children(), other.children());
        ours.len() >= theirs.len() && ours.into_iter().zip(theirs).all(|(ours, theirs)| test(ours, theirs))
    }
}
