//! The masks of columns: functions that stand between a column and the readers who lack `UNMASK`.

use crate::binding::{Assignable, ColumnSpec, Env, Fit};
use crate::functions::{self, Function};
use crate::schema::{Column, Mask, Schema, Table};
use crate::syntax::ast::{self, QualifiedName};
use crate::term::{Term, Variables};
use crate::types::Type;
use crate::{Result, ensure};

/// A column's mask, ready to be applied.
#[derive(Clone, Debug)]
pub(crate) struct MaskCall {
    function: Function,
    arguments: Vec<Option<Vec<u8>>>,
}

/// An argument of a mask: the column, with its type, or another whose type follows from that.
struct Argument<'a>(Option<&'a Type>);

impl Assignable for Argument<'_> {
    fn fit(&self, receiver: &ColumnSpec, _: &Schema) -> Fit {
        self.0.map_or(Fit::Weak, |ty| Fit::of_type(ty, &receiver.ty))
    }

    fn known_type(&self, _: &ColumnSpec, _: &Schema) -> Option<Type> {
        self.0.cloned()
    }
}

/// The mask that `MASKED WITH` gives a column.
pub(crate) fn define(written: &ast::Mask, table: &Table, column: &Column, schema: &Schema) -> Result<Mask> {
    let (name, spec) = (&written.function, ColumnSpec::of(table, column));
    let function = resolve(name, written.arguments.len(), &spec, schema)?;
    ensure!(name.name.starts_with("mask_"), "a column is masked by one of the mask_ functions, and not by {name}");
    ensure!(
        function.returns().freeze() == column.ty.freeze(),
        "{name} gives a {}, so it cannot mask {}, which is a {}",
        function.returns(),
        column.name,
        column.ty
    );
    let argument = |(position, term): (usize, &ast::Term)| {
        let mut variables = Variables::new(usize::from(u16::MAX));
        let term = Term::prepare(term, &function.argument_spec(position + 1, &spec), schema, &mut variables)?;
        let value = term.eval(Env { values: &[], now_micros: 0 })?.nullable("the argument of a mask")?;
        Ok(value.map(Vec::from))
    };
    let arguments = written.arguments.iter().enumerate().map(argument).collect::<Result<_>>()?;
    Ok(Mask { function: name.name.clone(), arguments })
}

fn resolve(name: &QualifiedName, further: usize, column: &ColumnSpec, schema: &Schema) -> Result<Function> {
    let (first, other) = (Argument(Some(&column.ty)), Argument(None));
    let arguments: Vec<&dyn Assignable> = (0..=further).map(|at| if at == 0 { &first } else { &other } as _).collect();
    functions::resolve(name, &arguments, column, Some(&column.ty), schema)
}

impl MaskCall {
    /// The mask of a column, if it has one.
    pub fn of(table: &Table, column: &Column) -> Result<Option<Self>> {
        let Some(Mask { function, arguments }) = table.masks.get(&column.id) else { return Ok(None) };
        let (name, spec) = (QualifiedName { keyspace: None, name: function.clone() }, ColumnSpec::of(table, column));
        let function = resolve(&name, arguments.len(), &spec, &Schema::default())?;
        Ok(Some(Self { function, arguments: arguments.clone() }))
    }

    pub fn name(&self) -> &str {
        self.function.name()
    }

    /// The arguments after the column, with their types.
    pub fn arguments(&self) -> impl ExactSizeIterator<Item = (&Type, Option<&[u8]>)> {
        self.function.parameters()[1..].iter().zip(self.arguments.iter().map(Option::as_deref))
    }

    /// What a reader sees in place of a value.
    pub fn apply(&self, value: Option<&[u8]>, env: Env<'_>) -> Result<Option<Vec<u8>>> {
        let arguments: Vec<_> = [value].into_iter().chain(self.arguments.iter().map(Option::as_deref)).collect();
        self.function.call(&arguments, env)
    }
}
