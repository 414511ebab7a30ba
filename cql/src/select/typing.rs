//! The second step from a selector's text: gives every part a type, and the whole the name that Cassandra gives it.

use super::expression::{Expression, Node, Notation, resolve_function, unknown_type};
use super::metadata;
use super::selector::{Op, Selector};
use crate::functions::{self, Function};
use crate::restrictions::Binder;
use crate::syntax::ast::{self, NativeType, QualifiedName, TypeName};
use crate::term::{Assignable, Fit};
use crate::types::{Type, UserType};
use crate::{Result, ensure, invalid};

/// A selector, and the column of the result that it would make.
pub(super) struct Typed {
    pub selector: Selector,
    pub name: String,
    pub ty: Type,
}

impl Typed {
    fn new(op: Op, args: impl IntoIterator<Item = Typed>, name: String, ty: Type) -> Self {
        Self { selector: Selector { op, args: args.into_iter().map(|arg| arg.selector).collect() }, name, ty }
    }
}

impl Expression<'_> {
    /// Types the expression. `expected` is the type of its receiver, if it has one.
    pub fn build(&self, expected: Option<&Type>, binder: &mut Binder<'_>) -> Result<Typed> {
        match &self.node {
            Node::Name(name) => {
                let (position, ty) = (binder.table.position(name)?, binder.table.column(name)?.ty.clone());
                Ok(Typed::new(Op::Column(position), [], (*name).to_owned(), ty))
            }
            Node::Term(term) => {
                let ty = expected.ok_or_else(|| unknown_type(term))?;
                let prepared = binder.term(term, &binder.spec("[selection]", ty.clone()))?;
                Ok(Typed::new(Op::Term(prepared), [], term.to_string(), ty.clone()))
            }
            Node::Call(function, notation) => self.call(function, *notation, binder),
            Node::Metadata(kind) => {
                let (of, function) = (self.args[0].build(None, binder)?, metadata::name(*kind));
                let is_key = |&position: &usize| binder.table.columns()[position].is_primary_key();
                ensure!(
                    !of.selector.columns().iter().any(is_key),
                    "{} is in the primary key, which has no {function}",
                    of.name
                );
                let (name, ty) = (format!("{function}({})", of.name), metadata::result_type(*kind, &of.ty));
                Ok(Typed::new(Op::Metadata(*kind), [of], name, ty))
            }
            Node::Cast(to) => self.cast(*to, binder),
            Node::Hint(name) => {
                let ty = self.ty.clone().ok_or_else(|| unknown_type(name))?;
                let fits = self.args[0].fit(&binder.spec("", ty.clone()), binder.schema) != Fit::None;
                ensure!(fits, "the value after ({name}) is not of that type; use CAST to convert it");
                let inner = self.args[0].build(Some(&ty), binder)?;
                Ok(Typed {
                    name: format!("({}){}", spelled(name, false, &binder.table.keyspace), inner.name),
                    ty,
                    ..inner
                })
            }
            Node::Field(field) => self.field(field, binder),
            Node::Element(key) => self.elements(&[Some(key)], None, binder),
            Node::Range(ends) => self.elements(ends, expected, binder),
            Node::List | Node::Set | Node::Map | Node::Tuple => self.literal(expected, binder),
        }
    }

    fn build_args<'t>(&self, types: impl IntoIterator<Item = &'t Type>, binder: &mut Binder<'_>) -> Result<Vec<Typed>> {
        self.args.iter().zip(types).map(|(arg, ty)| arg.build(Some(ty), binder)).collect()
    }

    fn call(&self, function: &Function, notation: Notation, binder: &mut Binder<'_>) -> Result<Typed> {
        let args = self.build_args(function.parameters(), binder)?;
        ensure!(
            !(function.is_aggregate() && args.iter().any(|arg| arg.selector.has_aggregate())),
            "an aggregate cannot be an argument of another, here {}",
            function.name()
        );
        let name = match notation {
            Notation::Named if function.is_aggregate() && args.is_empty() => "count".to_owned(),
            Notation::Named if function.name().starts_with("cast") => cast_text(&join(&args, ""), function.returns()),
            Notation::Named => format!("system.{}({})", function.name(), join(&args, ", ")),
            Notation::Prefix(symbol) => format!("{symbol}{}", join(&args, "")),
            Notation::Infix(symbol) => join(&args, &format!(" {symbol} ")),
        };
        Ok(Typed::new(Op::Call(function.clone()), args, name, function.returns().clone()))
    }

    fn cast(&self, to: NativeType, binder: &mut Binder<'_>) -> Result<Typed> {
        let arg = self.args[0].build(None, binder)?;
        if Some(&arg.ty) == self.ty.as_ref() {
            // Cassandra leaves the cast out of the name, unless it is of a descending column.
            let is_descending = matches!(arg.selector.op, Op::Column(at) if binder.table.columns()[at].is_descending());
            return Ok(if is_descending { Typed { name: cast_text(&arg.name, &arg.ty), ..arg } } else { arg });
        }
        let function = resolve_function(&functions::cast_name(to), &self.args, binder)
            .map_err(|_| invalid!("{}, of type {}, cannot be cast to {}", arg.name, arg.ty, to.name()))?;
        let (name, ty) = (cast_text(&arg.name, function.returns()), function.returns().clone());
        Ok(Typed::new(Op::Call(function), [arg], name, ty))
    }

    fn field(&self, field: &str, binder: &mut Binder<'_>) -> Result<Typed> {
        let of = &self.args[0];
        let in_parentheses =
            of.args.first().filter(|_| matches!(of.node, Node::Tuple)).and_then(|inner| inner.ty.as_ref());
        let of = of.build(in_parentheses, binder)?;
        let Type::Udt { definition, .. } = &of.ty else {
            return Err(invalid!("{} is of type {}, which has no fields", of.name, of.ty));
        };
        let position = field_position(definition, field)?;
        let (name, ty) = (format!("{}.{field}", of.name), definition.fields[position].ty.clone());
        Ok(Typed::new(Op::Field(position), [of], name, ty))
    }

    /// One element by its key, or a range of elements by its two ends.
    fn elements(&self, keys: &[Option<&ast::Term>], expected: Option<&Type>, binder: &mut Binder<'_>) -> Result<Typed> {
        let of = self.args[0].build(expected, binder)?;
        let (whole, ty) = (binder.spec(&of.name, of.ty.clone()), of.ty.clone());
        let (receiver, element) = match &ty {
            Type::Set { element, .. } => (whole.value_spec(), Type::clone(element)),
            Type::Map { value, .. } => (whole.key_spec(), Type::clone(value)),
            _ => return Err(invalid!("[] selects from a set or a map, but {} is of type {ty}", of.name)),
        };
        let written: Vec<String> = keys.iter().map(|key| key.map(key_text).unwrap_or_default()).collect();
        let name = format!("{}[{}]", of.name, written.join(".."));
        let mut key = |at: usize| keys.get(at).copied().flatten().map(|key| binder.term(key, &receiver)).transpose();
        Ok(match [key(0)?, key(1)?] {
            [Some(key), None] if keys.len() == 1 => Typed::new(Op::Element(ty, key), [of], name, element),
            ends => Typed::new(Op::Range(ty.clone(), ends), [of], name, ty),
        })
    }

    fn literal(&self, expected: Option<&Type>, binder: &mut Binder<'_>) -> Result<Typed> {
        let ty = match (&self.node, expected) {
            (Node::List, Some(vector @ Type::Vector { .. })) => vector,
            _ => self.ty.as_ref().or(expected).ok_or_else(|| unknown_type("in brackets"))?,
        };
        let (count, parts) = (self.args.len(), ty.children());
        let [open, close] = match (&self.node, ty) {
            (Node::Map, Type::Udt { definition, .. }) => return self.user_type(definition, ty, binder),
            (Node::List, Type::List { .. }) => ["[", "]"],
            (Node::List, Type::Vector { dimension, .. }) if *dimension == count => ["[", "]"],
            (Node::Set, Type::Set { .. }) | (Node::Map, Type::Map { .. }) if *parts[0] != Type::Duration => ["{", "}"],
            (Node::Set, Type::Map { .. }) if count == 0 => ["{", "}"],
            (Node::Tuple, Type::Tuple(_)) if count <= parts.len() => ["(", ")"],
            (Node::Tuple, _) if count == 1 => {
                let inner = self.args[0].build(expected, binder)?;
                return Ok(Typed { name: format!("({})", inner.name), ..inner });
            }
            _ => return Err(invalid!("a literal in the selection cannot be of type {ty}")),
        };
        let args = self.build_args(parts.iter().copied().cycle(), binder)?;
        for (arg, part) in args.iter().zip(parts.iter().cycle()) {
            let fits = Fit::of_type(&arg.ty.freeze(), &part.freeze()) != Fit::None;
            ensure!(fits, "{} is of type {}, so it cannot be part of a {ty}", arg.name, arg.ty);
        }
        let items = match self.node {
            Node::Map => args.chunks(2).map(|entry| join(entry, ": ")).collect::<Vec<_>>().join(", "),
            _ => join(&args, ", "),
        };
        Ok(Typed::new(Op::Compose(ty.clone()), args, format!("{open}{items}{close}"), ty.clone()))
    }

    fn user_type(&self, definition: &UserType, ty: &Type, binder: &mut Binder<'_>) -> Result<Typed> {
        let mut fields: Vec<Selector> = definition.fields.iter().map(|_| Selector::leaf(Op::Null)).collect();
        let mut written = Vec::new();
        for entry in self.args.chunks(2) {
            let Node::Name(field) = entry[0].node else {
                return Err(invalid!("the keys in a literal of type {ty} must be the names of its fields"));
            };
            let position = field_position(definition, field)?;
            let value = entry[1].build(Some(&definition.fields[position].ty), binder)?;
            written.push(format!("{field}: {}", value.name));
            fields[position] = value.selector;
        }
        let selector = Selector { op: Op::Compose(ty.clone()), args: fields };
        Ok(Typed { selector, name: format!("{{{}}}", written.join(", ")), ty: ty.clone() })
    }
}

fn cast_text(arg: &str, to: &Type) -> String {
    format!("cast({arg} as {to})")
}

/// A key in brackets, where Cassandra writes operators as the functions behind them.
fn key_text(key: &ast::Term) -> String {
    let call = |function: QualifiedName, args: &[String]| format!("system.\"{}\"({})", function.name, args.join(", "));
    match key {
        ast::Term::Arithmetic(left, op, right) => {
            call(functions::operator_name(*op), &[key_text(left), key_text(right)])
        }
        ast::Term::Negate(term) => call(functions::negate_name(), &[key_text(term)]),
        other => other.to_string(),
    }
}

/// A type name as Cassandra writes it: with the keyspace before each user type, and `frozen` around every collection
/// and user type that is, but around no tuple.
fn spelled(name: &TypeName, is_frozen: bool, keyspace: &str) -> TypeName {
    let inner = |name: &TypeName| Box::new(spelled(name, is_frozen, keyspace));
    let open = match name {
        TypeName::User(user) => TypeName::User(QualifiedName { keyspace: Some(keyspace.to_owned()), ..user.clone() }),
        TypeName::List(element) => TypeName::List(inner(element)),
        TypeName::Set(element) => TypeName::Set(inner(element)),
        TypeName::Map(key, value) => TypeName::Map(inner(key), inner(value)),
        TypeName::Tuple(parts) => return TypeName::Tuple(parts.iter().map(|it| spelled(it, true, keyspace)).collect()),
        TypeName::Vector(element, dimension) => return TypeName::Vector(inner(element), *dimension),
        TypeName::Frozen(name) => return spelled(name, true, keyspace),
        TypeName::Native(_) | TypeName::Custom(_) => return name.clone(),
    };
    if is_frozen { TypeName::Frozen(Box::new(open)) } else { open }
}

fn field_position(definition: &UserType, field: &str) -> Result<usize> {
    definition.position(field).ok_or_else(|| invalid!("the type {} has no field {field}", definition.name))
}

fn join(args: &[Typed], separator: &str) -> String {
    args.iter().map(|arg| arg.name.as_str()).collect::<Vec<_>>().join(separator)
}
