//! Types that are written as the name of their class in Cassandra, such as `'MapType(UTF8Type, Int32Type)'`.

use crate::syntax::ast::TypeName;
use crate::syntax::native_type;
use crate::types::{CLASS_PACKAGE, Type};

const MAX_DEPTH: usize = 32;

/// The CQL name of the type with this class, if it has one. Cassandra takes no class at all for `blob`.
pub fn type_of_class(class: &str) -> Option<TypeName> {
    let mut rest = if class.trim().is_empty() { "BytesType" } else { class };
    read(&mut rest, 0).filter(|_| rest.trim().is_empty())
}

fn read(rest: &mut &str, depth: usize) -> Option<TypeName> {
    let class = word(rest);
    let class = class.strip_prefix(CLASS_PACKAGE).unwrap_or(class);
    let has_parameters = depth < MAX_DEPTH && eat(rest, '(').is_some();
    let inner = |rest: &mut &str| has_parameters.then(|| read(rest, depth + 1))?;
    let element = |rest: &mut &str| inner(rest).map(|name| Box::new(frozen(name)));
    let name = match class {
        // This class only says that a clustering column descends, and CLUSTERING ORDER BY decides that.
        "ReversedType" => inner(rest)?,
        "FrozenType" => frozen(inner(rest)?),
        "ListType" => TypeName::List(element(rest)?),
        "SetType" => TypeName::Set(element(rest)?),
        "MapType" => TypeName::Map(element(rest)?, eat(rest, ',').and_then(|()| element(rest))?),
        "VectorType" => {
            TypeName::Vector(Box::new(inner(rest)?), eat(rest, ',').and_then(|()| word(rest).parse().ok())?)
        }
        "TupleType" => {
            let mut components = vec![inner(rest)?];
            while eat(rest, ',').is_some() {
                components.push(inner(rest)?);
            }
            TypeName::Tuple(components)
        }
        "LexicalUUIDType" if depth > 0 => TypeName::Custom(class.into()),
        "DateType" => native("TimestampType")?,
        "LegacyTimeUUIDType" => native("TimeUUIDType")?,
        class => native(class)?,
    };
    if has_parameters {
        eat(rest, ')')?;
    }
    Some(name)
}

fn native(class: &str) -> Option<TypeName> {
    native_type(&Type::native_of_class(class)?.to_string()).map(TypeName::Native)
}

fn frozen(name: TypeName) -> TypeName {
    let has_cells = matches!(name, TypeName::List(_) | TypeName::Set(_) | TypeName::Map(..));
    if has_cells { TypeName::Frozen(Box::new(name)) } else { name }
}

fn word<'a>(rest: &mut &'a str) -> &'a str {
    let word;
    (word, *rest) = rest.split_at(rest.find(['(', ',', ')']).unwrap_or(rest.len()));
    word.trim()
}

fn eat(rest: &mut &str, symbol: char) -> Option<()> {
    rest.trim_start().strip_prefix(symbol).map(|after| *rest = after)
}
