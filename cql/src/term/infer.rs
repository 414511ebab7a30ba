//! The types that an expression can have.
//!
//! To choose among a function's overloads, each argument is tried with each parameter type, and an argument may be
//! a call itself. [`Typing`] remembers the answers for calls, which would otherwise take exponential time.

use std::cell::RefCell;
use std::collections::HashMap;

use super::{Assignable, ColumnSpec, Fit};
use crate::Result;
use crate::functions::{self, Function};
use crate::schema::Schema;
use crate::syntax::ast::{Constant, ConstantKind, QualifiedName, Term};
use crate::types::{Type, number, timeuuid};

/// The memoized overload resolutions of one expression.
#[derive(Default)]
pub(super) struct Typing {
    /// The function that each call resolves to.
    calls: RefCell<HashMap<CallSite, Result<Function>>>,
}

/// A call, known by its address, and the type that is expected of it, if any.
type CallSite = (*const Term, Option<Type>);

/// The name and the arguments of a call, an operator or a cast.
pub(super) fn as_call(term: &Term) -> Option<(QualifiedName, Vec<&Term>)> {
    match term {
        Term::Call(name, arguments) => Some((name.clone(), arguments.iter().collect())),
        Term::Cast(argument, ty) => Some((functions::cast_name(*ty), vec![argument])),
        Term::Negate(argument) => Some((functions::negate_name(), vec![argument])),
        Term::Arithmetic(left, op, right) => Some((functions::operator_name(*op), vec![left, right])),
        _ => None,
    }
}

impl Typing {
    /// The function that `term` calls; `None` if it is no call.
    pub fn function(
        &self,
        term: &Term,
        table: &ColumnSpec,
        expected: Option<&Type>,
        schema: &Schema,
    ) -> Option<Result<Function>> {
        let key = (std::ptr::from_ref(term), expected.cloned());
        if let Some(known) = self.calls.borrow().get(&key) {
            return Some(known.clone());
        }
        let (name, arguments) = as_call(term)?;
        let arguments: Vec<_> = arguments.into_iter().map(|term| Argument { term, typing: self }).collect();
        let arguments: Vec<_> = arguments.iter().map(|argument| argument as &dyn Assignable).collect();
        let function = functions::resolve(&name, &arguments, table, expected, schema);
        self.calls.borrow_mut().insert(key, function.clone());
        Some(function)
    }

    pub fn fit(&self, term: &Term, receiver: &ColumnSpec, schema: &Schema) -> Fit {
        let fit = |term, receiver: &ColumnSpec| self.fit(term, receiver, schema);
        let elements = |elements: &[Term]| {
            let element = receiver.value_spec();
            Fit::all(elements.iter().map(|term| self.fit(term, &element, schema)))
        };
        let component = |position, term| receiver.component_spec(position).map_or(Fit::None, |spec| fit(term, &spec));
        match (term, &receiver.ty) {
            (Term::Null, ty) => Fit::weak_if(*ty != Type::Counter),
            (Term::Marker(_), _) => Fit::Weak,
            (Term::Constant(constant), ty) => constant_fit(constant, ty),
            (Term::List(items), Type::List { .. }) | (Term::Set(items), Type::Set { .. } | Type::Map { .. })
                if items.is_empty() =>
            {
                Fit::Weak
            }
            (Term::List(items), Type::List { .. }) | (Term::Set(items), Type::Set { .. }) => elements(items),
            (Term::List(items), Type::Vector { dimension, .. }) if items.len() == *dimension => elements(items),
            (Term::Map(entries), Type::Map { .. }) => {
                let (key, value) = (receiver.key_spec(), receiver.value_spec());
                Fit::all(entries.iter().flat_map(|(k, v)| [fit(k, &key), fit(v, &value)]))
            }
            (Term::Tuple(items), Type::Tuple(_) | Type::Udt { .. }) => {
                Fit::all(items.iter().enumerate().map(|(position, term)| component(position, term))).min(Fit::Weak)
            }
            (Term::Tuple(items), _) if items.len() == 1 => fit(&items[0], receiver),
            (Term::UserType(fields), Type::Udt { definition, .. }) => {
                let known = fields.iter().filter_map(|(name, term)| Some(component(definition.position(name)?, term)));
                Fit::all(known).min(Fit::Weak)
            }
            (Term::Hint(name, _), ty) => {
                schema.resolve_type(&receiver.keyspace, name).map_or(Fit::None, |hinted| Fit::strictly(&hinted, ty))
            }
            _ => match self.function(term, receiver, Some(&receiver.ty), schema) {
                Some(Ok(function)) if !function.is_generic() => Fit::strictly(function.returns(), &receiver.ty),
                // A call that does not resolve passes here, so that preparing it reports why.
                Some(_) => Fit::Weak,
                None => Fit::None,
            },
        }
    }

    /// The type of `term` with no receiver. Constants have one only if `guess` is set.
    fn known_type(&self, term: &Term, guess: bool, table: &ColumnSpec, schema: &Schema) -> Option<Type> {
        let common = |terms: &mut dyn Iterator<Item = &Term>| {
            common_type(terms.filter_map(|term| self.known_type(term, guess, table, schema)))
        };
        match term {
            Term::Constant(constant) => guess.then(|| preferred_type(constant)),
            Term::Set(elements) => Some(Type::set(common(&mut elements.iter())?).freeze()),
            Term::Map(entries) => {
                let (mut keys, mut values) = (entries.iter().map(|e| &e.0), entries.iter().map(|e| &e.1));
                Some(Type::map(common(&mut keys)?, common(&mut values)?).freeze())
            }
            Term::Tuple(items) => {
                let types = items.iter().map(|term| self.known_type(term, false, table, schema));
                types.collect::<Option<Vec<_>>>().map(Type::tuple)
            }
            Term::Hint(name, _) => schema.resolve_type(&table.keyspace, name).ok(),
            _ => Some(self.function(term, table, None, schema)?.ok()?.returns().clone()),
        }
    }
}

/// The one among `types` to which all the others can be assigned.
pub fn common_type(types: impl IntoIterator<Item = Type>) -> Option<Type> {
    let mut distinct = Vec::new();
    for ty in types {
        if !distinct.contains(&ty) {
            distinct.push(ty);
        }
    }
    distinct.iter().find(|&wide| distinct.iter().all(|ty| Fit::of_type(ty, wide).is_assignable())).cloned()
}

/// An argument of a call, which shares the [`Typing`] of the whole expression.
struct Argument<'a> {
    term: &'a Term,
    typing: &'a Typing,
}

impl Assignable for Argument<'_> {
    fn fit(&self, receiver: &ColumnSpec, schema: &Schema) -> Fit {
        self.typing.fit(self.term, receiver, schema)
    }

    fn known_type(&self, table: &ColumnSpec, schema: &Schema) -> Option<Type> {
        self.typing.known_type(self.term, true, table, schema)
    }

    fn is_marker(&self) -> bool {
        matches!(self.term, Term::Marker(_))
    }
}

impl Assignable for Term {
    fn fit(&self, receiver: &ColumnSpec, schema: &Schema) -> Fit {
        Typing::default().fit(self, receiver, schema)
    }

    fn known_type(&self, table: &ColumnSpec, schema: &Schema) -> Option<Type> {
        Typing::default().known_type(self, true, table, schema)
    }
}

fn constant_fit(constant: &Constant, receiver: &Type) -> Fit {
    use Type::*;
    let can_be_read = match constant.kind {
        ConstantKind::String => matches!(receiver, Ascii | Text | Inet | Date | Time | Timestamp),
        ConstantKind::Integer => receiver.is_numeric() || matches!(receiver, Date | Time | Timestamp | Duration),
        ConstantKind::Float => matches!(receiver, Float | Double | Decimal),
        ConstantKind::Boolean => *receiver == Boolean,
        ConstantKind::Duration => *receiver == Duration,
        ConstantKind::Uuid => matches!(receiver, Uuid | TimeUuid),
        ConstantKind::Hex => *receiver == Blob || *receiver == preferred_type(constant),
    };
    // No constant prefers `float`, and for the elements of a long vector it would be slow to find that out.
    let is_exact = can_be_read && *receiver != Float && preferred_type(constant) == *receiver;
    if is_exact { Fit::Exact } else { Fit::weak_if(can_be_read || matches!(receiver, Tuple(_) | Custom(_))) }
}

/// The narrowest of the usual types that holds a constant.
fn preferred_type(Constant { kind, text }: &Constant) -> Type {
    match kind {
        ConstantKind::String if text.is_ascii() => Type::Ascii,
        ConstantKind::String => Type::Text,
        ConstantKind::Integer if text.parse::<i32>().is_ok() => Type::Int,
        ConstantKind::Integer if text.parse::<i64>().is_ok() => Type::BigInt,
        ConstantKind::Integer => Type::VarInt,
        ConstantKind::Float if survives_as_double(text) => Type::Double,
        ConstantKind::Float => Type::Decimal,
        ConstantKind::Boolean => Type::Boolean,
        ConstantKind::Duration => Type::Duration,
        ConstantKind::Uuid if Type::Uuid.parse(text).is_ok_and(|uuid| timeuuid::version(&uuid) == 1) => Type::TimeUuid,
        ConstantKind::Uuid => Type::Uuid,
        // Cassandra takes any hex constant for a `tinyint`. One that cannot be is a blob here.
        ConstantKind::Hex if text.len() == "0x00".len() => Type::TinyInt,
        ConstantKind::Hex => Type::Blob,
    }
}

fn survives_as_double(text: &str) -> bool {
    let (Ok(exact), Ok(double)) = (Type::Decimal.parse(text), Type::Double.parse(text)) else { return true };
    let printed = Type::Decimal.parse(&number::format_floating(&double));
    printed.is_ok_and(|printed| Type::Decimal.compare(&exact, &printed).is_eq())
}
