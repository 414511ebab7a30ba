//! The types that have only the name of their class: `CompositeType`, `DynamicCompositeType` and `LexicalUUIDType`.
//!
//! ```text
//! composite = (length:u16 value end:i8)*
//! dynamic   = (header length:u16 value end:i8)*      header = 0x80 alias:u8 | length:u16 class
//! ```
//!
//! `end` is 0, but in the last component of a bound: -1 sorts before all that continues it, and 1 after.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::{CLASS_PACKAGE, Type};
use crate::syntax::ast::Order;

const ALIAS: u8 = 0x80;
const MAX_COMPONENTS: usize = 256;

/// A type that CQL names by its class in Cassandra.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CustomType(pub(super) Class);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Class {
    /// A UUID that sorts as two signed numbers.
    LexicalUuid,
    Composite(Vec<Comparator>),
    /// With its aliases.
    Dynamic(Vec<(u8, Comparator)>),
}

/// The type of a component: a native one or `LexicalUUIDType`, perhaps in `ReversedType`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Comparator {
    pub ty: Type,
    is_reversed: bool,
}

/// One component of a value.
pub(super) struct Component<'a> {
    pub comparator: Comparator,
    pub value: &'a [u8],
    pub end: i8,
}

/// Splits `Name(parameters)`, with or without the package.
fn split_class(class: &str) -> Option<(&str, Option<&str>)> {
    let class = class.trim();
    let class = class.strip_prefix(CLASS_PACKAGE).unwrap_or(class);
    match class.split_once('(') {
        Some((name, rest)) => Some((name.trim(), Some(rest.strip_suffix(')')?))),
        None => Some((class, None)),
    }
}

impl Comparator {
    pub fn parse(class: &str) -> Option<Self> {
        let (name, is_reversed) = match split_class(class)? {
            ("ReversedType", Some(inner)) => (split_class(inner).filter(|(_, inner)| inner.is_none())?.0, true),
            (name, None | Some("")) => (name, false),
            _ => return None,
        };
        let ty = match name {
            "LexicalUUIDType" => Type::Custom(CustomType(Class::LexicalUuid).into()),
            "DateType" => Type::Timestamp,
            name => Type::native_of_class(name).filter(|ty| *ty != Type::Counter)?,
        };
        Some(Self { ty, is_reversed })
    }

    fn class_name(&self) -> String {
        if self.is_reversed {
            format!("{CLASS_PACKAGE}ReversedType({})", self.ty.class_name())
        } else {
            self.ty.class_name()
        }
    }

    /// The class without its package. Components of different types sort by this.
    pub fn short_name(&self) -> String {
        self.class_name().replace(CLASS_PACKAGE, "")
    }

    pub fn order(&self) -> Order {
        if self.is_reversed { Order::Descending } else { Order::Ascending }
    }

    fn parse_value(&self, text: &str) -> Option<Vec<u8>> {
        if self.ty == Type::Blob { hex::decode(text).ok() } else { self.ty.parse(text).ok() }
    }
}

impl CustomType {
    /// The type with this class, if it is one of these.
    pub(crate) fn of_class(class: &str) -> Option<Self> {
        let (name, parameters) = split_class(class)?;
        let parameters = parameters.into_iter().filter(|it| !it.trim().is_empty()).flat_map(|it| it.split(','));
        let alias = |text: &str| match text.split_once("=>").map(|(alias, class)| (alias.trim().as_bytes(), class))? {
            (&[alias], class) if alias.is_ascii_alphanumeric() => Some((alias, Comparator::parse(class)?)),
            _ => None,
        };
        Some(Self(match (name, parameters.clone().count()) {
            ("LexicalUUIDType", 0) => Class::LexicalUuid,
            ("CompositeType", 1..MAX_COMPONENTS) => {
                Class::Composite(parameters.map(Comparator::parse).collect::<Option<_>>()?)
            }
            ("DynamicCompositeType", ..MAX_COMPONENTS) => Class::Dynamic(parameters.map(alias).collect::<Option<_>>()?),
            _ => return None,
        }))
    }

    /// The class, without its package.
    pub(super) fn class_name(&self) -> String {
        match &self.0 {
            Class::LexicalUuid => "LexicalUUIDType".into(),
            Class::Composite(types) => {
                format!("CompositeType({})", types.iter().map(Comparator::class_name).collect::<Vec<_>>().join(","))
            }
            Class::Dynamic(aliases) => {
                let alias = |(alias, ty): &(u8, Comparator)| format!("{}=>{}", char::from(*alias), ty.class_name());
                format!("DynamicCompositeType({})", aliases.iter().map(alias).collect::<Vec<_>>().join(","))
            }
        }
    }

    pub(super) fn is_uuid(&self) -> bool {
        self.0 == Class::LexicalUuid
    }

    /// The components of a composite value, if it is well formed.
    pub(super) fn components<'a>(&self, mut value: &'a [u8]) -> Option<Vec<Component<'a>>> {
        fn take<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
            let length = u16::from_be_bytes(*input.split_off(..2)?.first_chunk()?);
            input.split_off(..length.into())
        }
        let mut components = Vec::new();
        while !value.is_empty() {
            let comparator = match (&self.0, value) {
                (Class::Composite(types), _) => types.get(components.len())?.clone(),
                (Class::Dynamic(aliases), [ALIAS..=u8::MAX, alias, rest @ ..]) => {
                    value = rest;
                    aliases.iter().find(|(known, _)| known == alias)?.1.clone()
                }
                (Class::Dynamic(_), _) => Comparator::parse(str::from_utf8(take(&mut value)?).ok()?)?,
                (Class::LexicalUuid, _) => return None,
            };
            let (bytes, end) = (take(&mut value)?, value.split_off_first()?.cast_signed());
            (end == 0 || value.is_empty()).then_some(())?;
            components.push(Component { comparator, value: bytes, end });
        }
        Some(components)
    }

    /// Appends a component to a value. A dynamic one names its type by an alias if it has one.
    pub(super) fn append(&self, Component { comparator, value, end }: &Component<'_>, out: &mut Vec<u8>) -> Option<()> {
        if let Class::Dynamic(aliases) = &self.0 {
            match aliases.iter().find(|(_, known)| known == comparator) {
                Some((alias, _)) => out.extend([ALIAS, *alias]),
                None => put_short(comparator.short_name().as_bytes(), out)?,
            }
        }
        put_short(value, out).map(|()| out.push(end.cast_unsigned()))
    }

    pub(super) fn is_valid(&self, value: &[u8]) -> bool {
        let is_valid = |it: &Component<'_>| it.value.is_empty() || it.comparator.ty.validate(it.value).is_ok();
        match self.is_uuid() {
            true => matches!(value.len(), 0 | 16),
            false => self.components(value).is_some_and(|components| components.iter().all(is_valid)),
        }
    }

    /// Compares values that are valid and not empty.
    pub(super) fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        if self.is_uuid() {
            return flip_signs(a).cmp(&flip_signs(b));
        }
        let [a, b] = [a, b].map(|value| self.components(value).unwrap_or_default());
        let compare = |(a, b): (&Component<'_>, &Component<'_>)| {
            let order = match a.comparator == b.comparator {
                true if a.comparator.is_reversed => a.comparator.ty.compare(b.value, a.value),
                true => a.comparator.ty.compare(a.value, b.value),
                false => a.comparator.short_name().cmp(&b.comparator.short_name()),
            };
            order.then(a.end.cmp(&b.end))
        };
        a.iter().zip(&b).map(compare).find(|order| order.is_ne()).unwrap_or(a.len().cmp(&b.len()))
    }

    /// Reads `1:a`, or `i@1:s@a` if the type is dynamic. A last component `_` or `!` makes a lower or an upper bound.
    pub(super) fn parse(&self, text: &str) -> Option<Vec<u8>> {
        if self.is_uuid() {
            return Type::Uuid.parse(text).ok();
        }
        let mut out = Vec::new();
        for (position, part) in super::parse::split_at_colons(text).iter().enumerate() {
            if let Some(end) = [("_", u8::MAX), ("!", 1)].iter().find(|(bound, _)| bound == part) {
                return out.pop().map(|_| [&out[..], &[end.1]].concat());
            }
            let (comparator, text) = match &self.0 {
                Class::Composite(types) => (types.get(position)?.clone(), part.as_str()),
                Class::Dynamic(aliases) => {
                    let (name, text) = part.split_once('@')?;
                    let alias = aliases.iter().find(|(alias, _)| [*alias] == name.as_bytes());
                    match alias {
                        Some((alias, _)) => out.extend([ALIAS, *alias]),
                        None => put_short(name.as_bytes(), &mut out)?,
                    }
                    (alias.map(|(_, comparator)| comparator.clone()).or_else(|| Comparator::parse(name))?, text)
                }
                Class::LexicalUuid => return None,
            };
            put_short(&comparator.parse_value(text)?, &mut out)?;
            out.push(0);
        }
        Some(out)
    }
}

fn put_short(bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    out.extend(u16::try_from(bytes.len()).ok()?.to_be_bytes());
    out.extend_from_slice(bytes);
    Some(())
}

/// Turns a UUID into bytes that sort as `LexicalUUIDType` does, and back.
pub(super) fn flip_signs(uuid: &[u8]) -> Vec<u8> {
    uuid.iter().enumerate().map(|(at, byte)| if at % 8 == 0 { byte ^ 0x80 } else { *byte }).collect()
}
