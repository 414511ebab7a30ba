//! What the class of a type says about how its values are stored.

use crate::error::{Problem, Step};

const PACKAGE: &str = "org.apache.cassandra.db.marshal.";
const MAX_DEPTH: usize = 64;

/// The type of a column in a file.
#[derive(Clone, Debug)]
pub(crate) struct StoredType {
    /// The class, without packages, `ReversedType` and `FrozenType` around it.
    pub class: String,
    /// The length of every value, if they are stored without one.
    pub width: Option<usize>,
    pub shape: Shape,
    pub is_reversed: bool,
}

/// Whether a column has one cell, or one for each element or field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Single,
    Counter,
    List,
    Set,
    Map,
    Fields,
}

impl Shape {
    pub fn has_paths(self) -> bool {
        !matches!(self, Self::Single | Self::Counter)
    }
}

impl StoredType {
    pub fn parse(class: &str) -> Step<Self> {
        let class = class.replace(PACKAGE, "");
        let (reversed, outer) = (inside(&class, "ReversedType"), &*class);
        let frozen = inside(reversed.unwrap_or(outer), "FrozenType");
        let class = frozen.or(reversed).unwrap_or(outer);
        let shape = match class.split('(').next() {
            _ if frozen.is_some() => Shape::Single,
            Some("CounterColumnType") => Shape::Counter,
            Some("ListType") => Shape::List,
            Some("SetType") => Shape::Set,
            Some("MapType") => Shape::Map,
            Some("UserType") => Shape::Fields,
            _ => Shape::Single,
        };
        Ok(Self { class: class.into(), width: width(class, 0)?, shape, is_reversed: reversed.is_some() })
    }
}

fn inside<'a>(class: &'a str, name: &str) -> Option<&'a str> {
    class.strip_prefix(name)?.strip_prefix('(')?.strip_suffix(')')
}

fn width(class: &str, depth: usize) -> Step<Option<usize>> {
    if let Some(parameters) = inside(class, "VectorType") {
        let malformed = || Problem::damaged("the type of a vector is malformed");
        let (element, dimension) = parameters.rsplit_once(',').filter(|_| depth < MAX_DEPTH).ok_or_else(malformed)?;
        let dimension: usize = dimension.trim().parse().map_err(|_| malformed())?;
        return Ok(width(element.trim(), depth + 1)?.map(|width| width.saturating_mul(dimension)));
    }
    Ok(match class {
        "EmptyType" => Some(0),
        "BooleanType" => Some(1),
        "Int32Type" | "FloatType" => Some(4),
        "LongType" | "DoubleType" | "TimestampType" | "DateType" => Some(8),
        "UUIDType" | "TimeUUIDType" | "LexicalUUIDType" => Some(16),
        _ => None,
    })
}
