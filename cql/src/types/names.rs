//! The two names of each type: in CQL, and as a class of Cassandra.

use std::fmt;

use super::{Field, Type};
use crate::syntax::quote_type_name;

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
            Type::Custom(custom) => custom.class_name(),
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
            Type::Custom(_) => write!(f, "'{}'", self.class_name())?,
            native => f.write_str(native.native_names().0)?,
        }
        if frozen {
            f.write_str(">")?;
        }
        Ok(())
    }
}
