//! A typed expression over a row, and its evaluation.

use std::borrow::Cow;
use std::ops::Range;

use smallvec::SmallVec;

use super::metadata;
use super::row::RowView;
use crate::functions::Function;
use crate::masks::MaskCall;
use crate::syntax::ast::CellMetadata;
use crate::term::{Env, Evaluated, Term};
use crate::types::{Type, collect_parts, packed};
use crate::{Error, Result, ensure, invalid};

/// A value, or null.
pub(super) type Nullable<'a> = Option<Cow<'a, [u8]>>;

#[derive(Clone, Debug)]
pub(super) struct Selector {
    pub op: Op,
    pub args: Vec<Selector>,
}

#[derive(Clone, Debug)]
pub(super) enum Op {
    /// The column at this position of the table.
    Column(usize),
    /// The value at this position among those that a group was folded into.
    Folded(usize),
    Term(Term),
    Call(Function),
    /// What a reader without `UNMASK` sees of the argument, which is a column.
    Mask(MaskCall),
    Metadata(CellMetadata),
    /// The field at this position of a user type.
    Field(usize),
    /// One element of a set or a map of this type.
    Element(Type, Term),
    /// The elements between two keys, inclusive.
    Range(Type, [Option<Term>; 2]),
    /// A collection, tuple, vector or user type of the arguments. For a map, they alternate between keys and values.
    Compose(Type),
    /// A field that the literal of a user type leaves out.
    Null,
}

/// What a selector is evaluated over.
#[derive(Clone, Copy)]
pub(super) enum Input<'a, 'r> {
    Row(&'a RowView<'r>),
    Group(&'a [Option<Vec<u8>>]),
}

impl Selector {
    pub fn leaf(op: Op) -> Self {
        Self { op, args: Vec::new() }
    }

    pub fn is_aggregate(&self) -> bool {
        matches!(&self.op, Op::Call(function) if function.is_aggregate())
    }

    pub fn has_aggregate(&self) -> bool {
        self.any(&Selector::is_aggregate)
    }

    /// Whether the selector depends on no row.
    fn is_constant(&self) -> bool {
        !self.any(&|it| it.is_aggregate() || matches!(it.op, Op::Column(_) | Op::Folded(_)))
    }

    /// Whether it, or any selector inside it, passes `test`.
    pub fn any(&self, test: &impl Fn(&Selector) -> bool) -> bool {
        test(self) || self.args.iter().any(|arg| arg.any(test))
    }

    /// The positions of the columns that the selector reads.
    pub fn columns(&self) -> Vec<usize> {
        match self.op {
            Op::Column(position) => vec![position],
            _ => self.args.iter().flat_map(Selector::columns).collect(),
        }
    }

    /// Whether the selector's value never falls as the column that it reads rises.
    pub fn is_monotonic(&self) -> bool {
        let constant: Vec<bool> = self.args.iter().map(Selector::is_constant).collect();
        match &self.op {
            Op::Column(_) => true,
            _ if !constant.contains(&false) => true,
            Op::Call(function) => function.is_monotonic(&constant) && self.args.iter().all(Selector::is_monotonic),
            _ => false,
        }
    }

    /// Refuses bound values that no row could be evaluated with, so that the error does not depend on the data.
    pub fn check_values(&self, env: Env<'_>) -> Result<()> {
        match &self.op {
            Op::Element(_, key) => drop(key.eval(env)?.required("the element selected")?),
            Op::Range(_, ends) => drop(range_ends(ends, env)?),
            _ => {}
        }
        for arg in &self.args {
            match (&self.op, &arg.op) {
                // Elsewhere an unset value is the empty one.
                (Op::Call(_), Op::Term(term)) => drop(term.eval(env)?.nullable("an argument in the selection")?),
                _ => arg.check_values(env)?,
            }
        }
        if self.is_constant() { self.eval(Input::Group(&[]), env).map(drop) } else { Ok(()) }
    }

    pub fn eval<'a>(&'a self, input: Input<'a, '_>, env: Env<'a>) -> Result<Nullable<'a>> {
        match (&self.op, input) {
            (Op::Column(position), Input::Row(row)) => row.value(*position),
            (Op::Metadata(kind), Input::Row(row)) => {
                Ok(metadata::eval(*kind, &self.args[0], row, env)?.map(Cow::Owned))
            }
            (Op::Folded(position), Input::Group(values)) => Ok(values[*position].as_deref().map(Cow::Borrowed)),
            (Op::Column(_) | Op::Metadata(_) | Op::Folded(_), _) => {
                Err(Error::Server("a selector was evaluated over the wrong kind of input".into()))
            }
            (Op::Null, _) => Ok(None),
            (Op::Term(term), _) => Ok(match term.eval(env)? {
                Evaluated::Bytes(value) => Some(value),
                Evaluated::Null => None,
                Evaluated::Unset => Some(Cow::default()),
            }),
            (Op::Call(function), _) => {
                let args = self.eval_args(input, env)?;
                let args: SmallVec<[Option<&[u8]>; 3]> = args.iter().map(Option::as_deref).collect();
                Ok(function.call(&args, env)?.map(Cow::Owned))
            }
            (Op::Mask(mask), _) => Ok(mask.apply(self.args[0].eval(input, env)?.as_deref(), env)?.map(Cow::Owned)),
            (Op::Compose(ty), _) => Ok(Some(compose(ty, self.eval_args(input, env)?)?.into())),
            (Op::Field(_) | Op::Element(..) | Op::Range(..), _) => match self.args[0].eval(input, env)? {
                Some(whole) => Ok(self.extract(&whole, env)?.map(Cow::Owned)),
                None => Ok(None),
            },
        }
    }

    /// Which elements, entries or fields of `whole` this selector picks.
    pub fn picked(&self, whole: &[u8], env: Env<'_>) -> Result<Range<usize>> {
        let (ty, [from, to]) = match &self.op {
            Op::Element(ty, key) => {
                let key = key.eval(env)?.required("the element selected")?;
                (ty, [Some(key.clone()), Some(key)])
            }
            Op::Range(ty, ends) => (ty, range_ends(ends, env)?),
            Op::Field(position) if packed::components(whole).nth(*position).flatten().is_some() => {
                return Ok(*position..position + 1);
            }
            _ => return Ok(0..0),
        };
        let (key_type, keys) = (ty.children()[0], packed::elements(whole).step_by(stride(ty)));
        let start = from.map_or(0, |from| keys.clone().take_while(|key| key_type.compare(key, &from).is_lt()).count());
        let within = keys.skip(start).take_while(|key| to.as_ref().is_none_or(|to| key_type.compare(key, to).is_le()));
        Ok(start..start + within.count())
    }

    fn extract(&self, whole: &[u8], env: Env<'_>) -> Result<Option<Vec<u8>>> {
        let picked = self.picked(whole, env)?;
        let items = |ty| packed::elements(whole).take(picked.end * stride(ty)).skip(picked.start * stride(ty));
        Ok(match &self.op {
            Op::Element(ty, _) => items(ty).last().map(<[u8]>::to_vec),
            Op::Range(ty, _) if picked.is_empty() && ty.is_multi_cell() => None,
            Op::Range(_, _) if whole.is_empty() => Some(Vec::new()),
            Op::Range(ty, _) => Some(packed::pack_collection(picked.len(), items(ty))),
            _ => packed::components(whole).take(picked.end).nth(picked.start).flatten().map(<[u8]>::to_vec),
        })
    }

    fn eval_args<'a>(&'a self, input: Input<'a, '_>, env: Env<'a>) -> Result<Vec<Nullable<'a>>> {
        collect_parts(self.args.iter().map(|arg| arg.eval(input, env)))
    }
}

/// How many items each element of a set or a map takes.
fn stride(ty: &Type) -> usize {
    if matches!(ty, Type::Map { .. }) { 2 } else { 1 }
}

/// The ends of `[from..to]`. An end that is unset is open, like one that is not written.
fn range_ends<'a>([from, to]: &'a [Option<Term>; 2], env: Env<'a>) -> Result<[Nullable<'a>; 2]> {
    let end = |term: &'a Option<Term>| match term.as_ref().map(|term| term.eval(env)).transpose()? {
        Some(Evaluated::Bytes(key)) => Ok(Some(key)),
        Some(Evaluated::Null) => Err(invalid!("Invalid null value for the end of a slice; leave the end out instead")),
        Some(Evaluated::Unset) | None => Ok(None),
    };
    Ok([end(from)?, end(to)?])
}

/// Unlike a stored one, a list or a map that is made here may have null values.
fn compose(ty: &Type, items: Vec<Nullable<'_>>) -> Result<Vec<u8>> {
    Ok(match ty {
        Type::List { .. } => pack_nullable(items.len(), items),
        Type::Map { key, .. } => {
            let mut entries: Vec<_> = items.chunks(2).rev().collect();
            ensure!(entries.iter().all(|entry| entry[0].is_some()), "a null cannot be a key of a {ty}");
            let order = |a: &[Nullable<'_>], b: &[Nullable<'_>]| {
                key.compare(a[0].as_deref().unwrap_or_default(), b[0].as_deref().unwrap_or_default())
            };
            entries.sort_by(|a, b| order(a, b));
            entries.dedup_by(|a, b| order(a, b).is_eq());
            pack_nullable(entries.len(), entries.concat())
        }
        _ => ty.assemble(items)?,
    })
}

/// A collection whose items, unlike those of a stored one, may be null.
pub(super) fn pack_nullable(count: usize, items: impl IntoIterator<Item = Option<impl AsRef<[u8]>>>) -> Vec<u8> {
    [(count as u32).to_be_bytes().to_vec(), packed::pack_components(items)].concat()
}
