//! The types of CQL, and how they are spelled.
//!
//! Everything inside a frozen type or a tuple is itself frozen, but for the elements of a vector.
//! [`Type::freeze`] establishes that, so that equal types compare equal.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::syntax::quote_type_name;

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
        /// Its name and fields.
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

/// Each native type with its CQL name and the name of its class in Cassandra.
pub const NATIVE_TYPES: [(Type, &str, &str); 20] = [
    (Type::Ascii, "ascii", "AsciiType"),
    (Type::BigInt, "bigint", "LongType"),
    (Type::Blob, "blob", "BytesType"),
    (Type::Boolean, "boolean", "BooleanType"),
    (Type::Counter, "counter", "CounterColumnType"),
    (Type::Date, "date", "SimpleDateType"),
    (Type::Decimal, "decimal", "DecimalType"),
    (Type::Double, "double", "DoubleType"),
    (Type::Duration, "duration", "DurationType"),
    (Type::Float, "float", "FloatType"),
    (Type::Inet, "inet", "InetAddressType"),
    (Type::Int, "int", "Int32Type"),
    (Type::SmallInt, "smallint", "ShortType"),
    (Type::Text, "text", "UTF8Type"),
    (Type::Time, "time", "TimeType"),
    (Type::Timestamp, "timestamp", "TimestampType"),
    (Type::TimeUuid, "timeuuid", "TimeUUIDType"),
    (Type::TinyInt, "tinyint", "ByteType"),
    (Type::Uuid, "uuid", "UUIDType"),
    (Type::VarInt, "varint", "IntegerType"),
];

/// The package of those classes.
pub const CLASS_PACKAGE: &str = "org.apache.cassandra.db.marshal.";

impl Type {
    /// The native type with this lower-case name.
    pub fn native(name: &str) -> Option<Type> {
        let name = if name == "varchar" { "text" } else { name };
        NATIVE_TYPES.into_iter().find(|native| native.1 == name).map(|native| native.0)
    }

    /// The native type that Cassandra implements with this class, which is named without its package.
    pub fn native_of_class(class: &str) -> Option<Type> {
        NATIVE_TYPES.into_iter().find(|native| native.2 == class).map(|native| native.0)
    }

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

    /// The name of the type's class in Cassandra, by which the protocol names custom types.
    pub fn class_name(&self) -> String {
        let children = || self.children().into_iter().map(Type::class_name).collect::<Vec<_>>().join(",");
        let class = match self {
            Type::List { .. } => format!("ListType({})", children()),
            Type::Set { .. } => format!("SetType({})", children()),
            Type::Map { .. } => format!("MapType({})", children()),
            Type::Tuple(_) => format!("TupleType({})", children()),
            Type::Vector { dimension, .. } => format!("VectorType({} , {dimension})", children()),
            Type::Udt { definition, .. } => {
                let name = hex::encode(&definition.name);
                let field = |field: &Field| format!(",{}:{}", hex::encode(&field.name), field.ty.class_name());
                let fields: String = definition.fields.iter().map(field).collect();
                format!("UserType({},{name}{fields})", definition.keyspace)
            }
            native => native.native_names().1.to_owned(),
        };
        format!("{CLASS_PACKAGE}{class}")
    }

    fn native_names(&self) -> (&'static str, &'static str) {
        let native = NATIVE_TYPES.into_iter().find(|native| native.0 == *self);
        native.map(|native| (native.1, native.2)).expect("every type without parameters is in NATIVE_TYPES")
    }
}

/// Spells the type as `system_schema` and DESCRIBE do, such as `frozen<map<text, int>>`.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let can_freeze = self.is_collection() || matches!(self, Type::Tuple(_) | Type::Udt { .. });
        let frozen = can_freeze && !self.is_multi_cell();
        if frozen {
            f.write_str("frozen<")?;
        }
        match self {
            Type::List { element, .. } => write!(f, "list<{element}>")?,
            Type::Set { element, .. } => write!(f, "set<{element}>")?,
            Type::Map { key, value, .. } => write!(f, "map<{key}, {value}>")?,
            Type::Tuple(components) => {
                write!(f, "tuple<{}>", components.iter().map(Type::to_string).collect::<Vec<_>>().join(", "))?
            }
            Type::Udt { definition, .. } => f.write_str(&quote_type_name(&definition.name))?,
            Type::Vector { element, dimension } => write!(f, "vector<{element}, {dimension}>")?,
            native => f.write_str(native.native_names().0)?,
        }
        if frozen {
            f.write_str(">")?;
        }
        Ok(())
    }
}
