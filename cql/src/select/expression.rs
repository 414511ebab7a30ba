//! The first step from a selector's text: finding its columns and its functions.
//!
//! Types flow both ways. A function is chosen by the types of its arguments, and then gives its parameters' types to
//! those that have none of their own, such as literals and markers. This step works bottom-up; `typing` works top-down.

use super::metadata;
use crate::functions::{self, Function};
use crate::restrictions::Binder;
use crate::schema::Schema;
use crate::syntax::ast::{self, CellMetadata, NativeType, QualifiedName, Selectable};
use crate::term::{Assignable, ColumnSpec, Fit, common_type};
use crate::types::Type;
use crate::{Result, invalid};

pub(super) struct Expression<'a> {
    pub node: Node<'a>,
    pub args: Vec<Expression<'a>>,
    /// The expression's type, if that does not depend on its context.
    pub ty: Option<Type>,
}

pub(super) enum Node<'a> {
    /// A column; or, as a key in braces, perhaps a field.
    Name(&'a str),
    Term(&'a ast::Term),
    Call(Function, Notation),
    Metadata(CellMetadata),
    Cast(NativeType),
    Hint(&'a ast::TypeName),
    Field(&'a str),
    Element(&'a ast::Term),
    Range([Option<&'a ast::Term>; 2]),
    List,
    Set,
    /// The arguments alternate between keys and values.
    Map,
    Tuple,
}

/// How a call appears in the name of a result column.
#[derive(Clone, Copy)]
pub(super) enum Notation {
    Named,
    Prefix(char),
    Infix(char),
}

impl<'a> Expression<'a> {
    pub fn resolve(selectable: &'a Selectable, binder: &Binder<'_>) -> Result<Self> {
        let all =
            |items: &'a [Selectable]| items.iter().map(|item| Self::resolve(item, binder)).collect::<Result<Vec<_>>>();
        let one = |item: &'a Selectable| all(std::slice::from_ref(item));
        let (node, args) = match selectable {
            Selectable::Column(name) => {
                binder.table.column(name)?;
                (Node::Name(name), Vec::new())
            }
            Selectable::Term(term) => (Node::Term(term), Vec::new()),
            Selectable::Call(name, args) if !counts_rows(name, args) => {
                call(name, all(args)?, Notation::Named, binder)?
            }
            Selectable::CountRows | Selectable::Call(..) => {
                (Node::Call(Function::count_rows(), Notation::Named), Vec::new())
            }
            Selectable::Negate(arg) => call(&functions::negate_name(), one(arg)?, Notation::Prefix('-'), binder)?,
            Selectable::Arithmetic(left, op, right) => {
                let args = vec![Self::resolve(left, binder)?, Self::resolve(right, binder)?];
                call(&functions::operator_name(*op), args, Notation::Infix(op.symbol()), binder)?
            }
            Selectable::CellMetadata(kind, of) => (Node::Metadata(*kind), one(of)?),
            Selectable::Cast(arg, to) => (Node::Cast(*to), one(arg)?),
            Selectable::Hint(name, arg) => (Node::Hint(name), one(arg)?),
            Selectable::Field(of, field) => (Node::Field(field), one(of)?),
            Selectable::Element(of, key) => (Node::Element(key), one(of)?),
            Selectable::Slice(of, from, to) => (Node::Range([from.as_ref(), to.as_ref()]), one(of)?),
            Selectable::List(items) => (Node::List, all(items)?),
            Selectable::Set(items) => (Node::Set, all(items)?),
            Selectable::Tuple(items) => (Node::Tuple, all(items)?),
            Selectable::Map(entries) => {
                let key = |key: &'a Selectable| match key {
                    Selectable::Column(name) => Self::new(Node::Name(name), Vec::new(), binder),
                    key => Self::resolve(key, binder),
                };
                let items = entries.iter().flat_map(|entry| [key(&entry.0), Self::resolve(&entry.1, binder)]);
                (Node::Map, items.collect::<Result<_>>()?)
            }
        };
        Self::new(node, args, binder)
    }

    fn new(node: Node<'a>, args: Vec<Self>, binder: &Binder<'_>) -> Result<Self> {
        let first = args.first().and_then(|arg| arg.ty.as_ref());
        let ty = match &node {
            Node::Name(name) => binder.table.find_column(name).map(|column| column.ty.clone()),
            Node::Call(function, _) => Some(function.returns().clone()),
            Node::Metadata(kind) => first.map(|of| metadata::result_type(*kind, of)),
            Node::Cast(to) => Type::native(to.name()),
            Node::Hint(name) => Some(binder.schema.resolve_type(&binder.table.keyspace, name)?.freeze()),
            Node::Field(name) => match first {
                Some(Type::Udt { definition, .. }) => {
                    definition.position(name).map(|at| definition.fields[at].ty.clone())
                }
                _ => None,
            },
            Node::Element(_) => first.filter(|of| of.is_collection()).and_then(|of| of.children().pop().cloned()),
            Node::Range(_) => first.filter(|of| of.is_collection()).cloned(),
            node => composite_type(node, args.iter().map(|arg| arg.ty.clone())),
        };
        Ok(Self { node, args, ty })
    }

    fn fit_all<'t>(
        args: &[Self],
        types: impl Iterator<Item = &'t Type>,
        receiver: &ColumnSpec,
        schema: &Schema,
    ) -> Fit {
        Fit::all(
            args.iter().zip(types).map(|(arg, ty)| arg.fit(&receiver.with(receiver.name.clone(), ty.clone()), schema)),
        )
    }
}

impl Assignable for Expression<'_> {
    fn fit(&self, receiver: &ColumnSpec, schema: &Schema) -> Fit {
        let (args, parts) = (&self.args[..], receiver.ty.children());
        let each = || Self::fit_all(args, parts.iter().copied().cycle(), receiver, schema);
        match (&self.node, &receiver.ty) {
            (Node::Term(term), _) => term.fit(receiver, schema),
            (Node::List, Type::List { .. }) | (Node::Set, Type::Set { .. } | Type::Map { .. }) if args.is_empty() => {
                Fit::Weak
            }
            (Node::List, Type::List { .. }) | (Node::Set, Type::Set { .. }) | (Node::Map, Type::Map { .. }) => each(),
            (Node::List, Type::Vector { dimension, .. }) if *dimension == args.len() => each(),
            (Node::Tuple, Type::Tuple(_)) if args.len() <= parts.len() => Fit::all([each(), Fit::Weak]),
            (Node::Tuple, ty) if args.len() == 1 && !matches!(ty, Type::Tuple(_)) => args[0].fit(receiver, schema),
            (Node::Map, Type::Udt { definition, .. }) => {
                let field = |entry: &[Self]| match entry[0].node {
                    Node::Name(name) => definition.position(name).map_or(Fit::None, |at| {
                        Self::fit_all(&entry[1..], parts[at..].iter().copied(), receiver, schema)
                    }),
                    _ => Fit::None,
                };
                Fit::all(args.chunks(2).map(field).chain([Fit::Weak]))
            }
            (Node::List | Node::Set | Node::Map | Node::Tuple, _) => Fit::None,
            _ => self.ty.as_ref().map_or(Fit::None, |ty| Fit::of_type(ty, &receiver.ty)),
        }
    }

    fn array_length(&self) -> Option<usize> {
        matches!(self.node, Node::List).then_some(self.args.len())
    }

    fn known_type(&self, table: &ColumnSpec, schema: &Schema) -> Option<Type> {
        match &self.node {
            _ if self.ty.is_some() => self.ty.clone(),
            Node::Term(term) => term.known_type(table, schema),
            Node::List | Node::Set => {
                let element = common_type(self.args.iter().filter_map(|arg| arg.known_type(table, schema)));
                composite_type(&self.node, [element].into_iter())
            }
            node => composite_type(node, self.args.iter().map(|arg| arg.known_type(table, schema))),
        }
    }
}

/// The type of a list, set or tuple literal whose items have these types, where they are known.
fn composite_type(node: &Node<'_>, items: impl ExactSizeIterator<Item = Option<Type>>) -> Option<Type> {
    match node {
        Node::List => items.flatten().next().map(|element| Type::list(element).freeze()),
        Node::Set => items.flatten().next().map(|element| Type::set(element).freeze()),
        Node::Tuple if items.len() > 1 => items.collect::<Option<Vec<_>>>().map(Type::tuple),
        _ => None,
    }
}

/// Whether this is `count(1)`, or the count of another constant.
fn counts_rows(name: &QualifiedName, args: &[Selectable]) -> bool {
    name.keyspace.as_deref().is_none_or(|keyspace| keyspace == "system")
        && name.name == "count"
        && matches!(args, [Selectable::Term(ast::Term::Constant(_))])
}

fn call<'a>(
    name: &QualifiedName,
    args: Vec<Expression<'a>>,
    notation: Notation,
    binder: &Binder<'_>,
) -> Result<(Node<'a>, Vec<Expression<'a>>)> {
    Ok((Node::Call(resolve_function(name, &args, binder)?, notation), args))
}

pub(super) fn resolve_function(name: &QualifiedName, args: &[Expression<'_>], binder: &Binder<'_>) -> Result<Function> {
    let args: Vec<&dyn Assignable> = args.iter().map(|arg| arg as &dyn Assignable).collect();
    functions::resolve(name, &args, &binder.spec("", Type::Blob), None, binder.schema)
}

pub(super) fn unknown_type(what: impl std::fmt::Display) -> crate::Error {
    invalid!("Cannot infer type for term {what} in the selection; put its type before it, as in (int) 1")
}
