//! The types of CQL.
//!
//! Everything inside a frozen type or a tuple is itself frozen, but for the elements of a vector.
//! [`Type::freeze`] establishes that, so that equal types compare equal.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::CustomType;

/// A CQL type. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    /// US-ASCII text.
    Ascii,
    /// A 64-bit integer.
    BigInt,
    /// Any bytes.
    Blob,
    /// True or false.
    Boolean,
    /// A 64-bit integer that is only ever added to.
    Counter,
    /// Days, unsigned, with the epoch at 2^31.
    Date,
    /// A 32-bit scale and an unscaled varint.
    Decimal,
    /// A 64-bit float.
    Double,
    /// Months, days and nanoseconds. It has no order.
    Duration,
    /// A 32-bit float.
    Float,
    /// An IPv4 or IPv6 address.
    Inet,
    /// A 32-bit integer.
    Int,
    /// A 16-bit integer.
    SmallInt,
    /// UTF-8 text, also spelled `varchar`.
    Text,
    /// Nanoseconds since midnight.
    Time,
    /// Milliseconds since the epoch.
    Timestamp,
    /// A version 1 UUID.
    TimeUuid,
    /// An 8-bit integer.
    TinyInt,
    /// A UUID of any version.
    Uuid,
    /// An integer of any size.
    VarInt,
    /// `list<element>`.
    List {
        /// The type of the elements.
        element: Arc<Type>,
        /// Whether the list is stored as one value.
        frozen: bool,
    },
    /// `set<element>`.
    Set {
        /// The type of the elements.
        element: Arc<Type>,
        /// Whether the set is stored as one value.
        frozen: bool,
    },
    /// `map<key, value>`.
    Map {
        /// The type of the keys.
        key: Arc<Type>,
        /// The type of the values.
        value: Arc<Type>,
        /// Whether the map is stored as one value.
        frozen: bool,
    },
    /// `tuple<...>`, which is always frozen.
    Tuple(Arc<[Type]>),
    /// A user-defined type.
    Udt {
        /// The type's name and fields.
        definition: Arc<UserType>,
        /// Whether the fields are stored as one value.
        frozen: bool,
    },
    /// `vector<element, dimension>`.
    Vector {
        /// The type of the elements.
        element: Arc<Type>,
        /// The number of elements in every value.
        dimension: usize,
    },
    /// `'CompositeType(...)'`, `'DynamicCompositeType(...)'` or `'LexicalUUIDType'`.
    Custom(Arc<CustomType>),
}

/// The definition of a user-defined type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UserType {
    /// The keyspace that holds the type.
    pub keyspace: String,
    /// The type's name, unquoted.
    pub name: String,
    /// The fields, in the order in which values hold them. It only grows.
    pub fields: Vec<Field>,
}

/// One field of a user-defined type.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    /// The field's name, unquoted.
    pub name: String,
    /// The field's type.
    pub ty: Type,
}

impl UserType {
    /// The position of the field with this name.
    pub fn position(&self, field: &str) -> Option<usize> {
        self.fields.iter().position(|f| f.name == field)
    }
}

impl Type {
    /// A list that is not frozen.
    pub fn list(element: Type) -> Type {
        Type::List { element: Arc::new(element), frozen: false }
    }

    /// A set that is not frozen.
    pub fn set(element: Type) -> Type {
        Type::Set { element: Arc::new(element), frozen: false }
    }

    /// A map that is not frozen.
    pub fn map(key: Type, value: Type) -> Type {
        Type::Map { key: Arc::new(key), value: Arc::new(value), frozen: false }
    }

    /// A tuple. Its components are frozen.
    pub fn tuple(components: impl IntoIterator<Item = Type>) -> Type {
        Type::Tuple(components.into_iter().map(|ty| ty.freeze()).collect())
    }

    /// A user-defined type that is not frozen.
    pub fn udt(definition: Arc<UserType>) -> Type {
        Type::Udt { definition, frozen: false }
    }

    /// A vector. Each element is one value, but as in Cassandra its type is frozen only if it was written so.
    pub fn vector(element: Type, dimension: usize) -> Type {
        Type::Vector { element: Arc::new(element), dimension }
    }

    /// The frozen form of this type, with the collections and user types inside it frozen too.
    #[must_use]
    pub fn freeze(&self) -> Type {
        let inner = |ty: &Arc<Type>| Arc::new(ty.freeze());
        match self {
            Type::List { element, .. } => Type::List { element: inner(element), frozen: true },
            Type::Set { element, .. } => Type::Set { element: inner(element), frozen: true },
            Type::Map { key, value, .. } => Type::Map { key: inner(key), value: inner(value), frozen: true },
            Type::Udt { definition, .. } => Type::Udt { definition: definition.clone(), frozen: true },
            other => other.clone(),
        }
    }

    /// Whether a column of this type is stored as one cell for each element or field.
    pub fn is_multi_cell(&self) -> bool {
        matches!(
            self,
            Type::List { frozen: false, .. }
                | Type::Set { frozen: false, .. }
                | Type::Map { frozen: false, .. }
                | Type::Udt { frozen: false, .. }
        )
    }

    /// Whether this is a list, a set or a map, frozen or not.
    pub fn is_collection(&self) -> bool {
        matches!(self, Type::List { .. } | Type::Set { .. } | Type::Map { .. })
    }

    /// Whether this is `ascii` or `text`.
    pub fn is_text(&self) -> bool {
        matches!(self, Type::Ascii | Type::Text)
    }

    /// Whether arithmetic applies to this type.
    pub fn is_numeric(&self) -> bool {
        use Type::*;
        matches!(self, TinyInt | SmallInt | Int | BigInt | Counter | VarInt | Float | Double | Decimal)
    }

    /// The types directly inside this one.
    pub fn children(&self) -> Vec<&Type> {
        match self {
            Type::List { element, .. } | Type::Set { element, .. } | Type::Vector { element, .. } => vec![element],
            Type::Map { key, value, .. } => vec![key, value],
            Type::Tuple(components) => components.iter().collect(),
            Type::Udt { definition, .. } => definition.fields.iter().map(|field| &field.ty).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether this type, or any type inside it, passes `test`.
    pub fn contains(&self, test: &impl Fn(&Type) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.contains(test))
    }

    /// Whether a duration is in this type, which then has no order.
    pub fn contains_duration(&self) -> bool {
        self.contains(&|ty| *ty == Type::Duration)
    }

    /// Whether `<` and `>` are refused, as they are where there is a duration. Cassandra does not look inside vectors.
    pub fn lacks_order(&self) -> bool {
        *self == Type::Duration
            || (!matches!(self, Type::Vector { .. }) && self.children().into_iter().any(Type::lacks_order))
    }

    /// The type of a tuple's component or a user type's field.
    pub fn component(&self, position: usize) -> Option<&Type> {
        match self {
            Type::Tuple(components) => components.get(position),
            Type::Udt { definition, .. } => definition.fields.get(position).map(|field| &field.ty),
            _ => None,
        }
    }
}
