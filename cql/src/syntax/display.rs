//! Terms and type names as Cassandra shows them in the names of result columns. This is not always valid CQL.

use std::fmt::{Display, Formatter, Result};

use super::ast::{Constant, ConstantKind, Term, TypeName};

/// Writes `items` between `brackets`, with commas between them.
fn write_list(f: &mut Formatter<'_>, brackets: [&str; 2], items: impl IntoIterator<Item: Display>) -> Result {
    f.write_str(brackets[0])?;
    for (i, item) in items.into_iter().enumerate() {
        write!(f, "{}{item}", if i == 0 { "" } else { ", " })?;
    }
    f.write_str(brackets[1])
}

impl Display for Constant {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self.kind {
            ConstantKind::String => write!(f, "'{}'", self.text),
            _ => f.write_str(&self.text),
        }
    }
}

impl Display for Term {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Term::Null => f.write_str("NULL"),
            Term::Constant(constant) => constant.fmt(f),
            Term::Marker(_) => f.write_str("?"),
            Term::List(elements) => write_list(f, ["[", "]"], elements),
            Term::Set(elements) => write_list(f, ["{", "}"], elements),
            Term::Map(pairs) => write_list(f, ["{", "}"], pairs.iter().map(|(key, value)| format!("{key}: {value}"))),
            Term::Tuple(components) => write_list(f, ["(", ")"], components),
            Term::UserType(fields) => {
                write_list(f, ["{", "}"], fields.iter().map(|(name, value)| format!("{name}: {value}")))
            }
            Term::Call(function, arguments) => write_list(f, [&format!("{function}("), ")"], arguments),
            Term::Hint(ty, term) => write!(f, "({ty}){term}"),
            Term::Cast(term, ty) => write!(f, "cast({term} as {})", ty.name()),
            Term::Negate(term) => write!(f, "-{term}"),
            Term::Arithmetic(left, op, right) => write!(f, "{left} {} {right}", op.symbol()),
        }
    }
}

impl Display for TypeName {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            TypeName::Native(native) => f.write_str(native.name()),
            TypeName::List(element) => write!(f, "list<{element}>"),
            TypeName::Set(element) => write!(f, "set<{element}>"),
            TypeName::Map(key, value) => write!(f, "map<{key}, {value}>"),
            TypeName::Tuple(components) => write_list(f, ["tuple<", ">"], components),
            TypeName::Vector(element, dimension) => write!(f, "vector<{element}, {dimension}>"),
            TypeName::Frozen(inner) => write!(f, "frozen<{inner}>"),
            TypeName::User(name) => name.fmt(f),
            TypeName::Custom(class) => write!(f, "'{class}'"),
        }
    }
}
