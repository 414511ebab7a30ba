//! What a statement does to one column of a row.

use std::collections::HashSet;

use super::edits::RowEdits;
use super::statement::Scope;
use crate::functions::{self, Function};
use crate::schema::Column;
use crate::syntax::ast::{self, Assignment, Part, Target};
use crate::term::{ColumnSpec, Env, Evaluated, Term};
use crate::types::{Type, cells, number, packed};
use crate::{Error, Result, ensure, invalid};

/// A change to the column at `position` of the table.
#[derive(Debug)]
pub(super) struct Operation {
    pub position: usize,
    change: Change,
    /// The right side; null for a deletion.
    pub value: Term,
}

#[derive(Debug)]
enum Change {
    /// Replaces the whole value.
    Set,
    /// Deletes the whole value. Unlike a collection that is set to null, it covers writes of its own timestamp.
    Delete,
    /// Sets the element of a list, a set or a map that the term names.
    SetElement(Term),
    /// Deletes the element that the term names.
    DeleteElement(Term),
    /// Sets the field of a user type at this position.
    SetField(usize),
    /// Adds elements to a collection; to a list, at its end.
    Append,
    Prepend,
    /// Removes a set's elements, a map's keys, or every occurrence of values from a list.
    Remove,
    /// Adds the value, times this sign, to a counter.
    Count(i64),
    /// Adds to a number or a text, which only a conditional write may do.
    Add(Function),
}

impl Operation {
    /// `column = value`.
    pub fn set(name: &str, value: &ast::Term, scope: &mut Scope<'_>) -> Result<Operation> {
        let (position, column) = scope.value_column(name, "SET")?;
        ensure!(column.ty != Type::Counter, "the counter {name} cannot be set; write {name} = {name} + 1");
        Ok(Operation { position, change: Change::Set, value: scope.term(value, &ColumnSpec::of(scope.table, column))? })
    }

    /// One item of `SET`.
    pub fn update(assignment: &Assignment, is_conditional: bool, scope: &mut Scope<'_>) -> Result<Operation> {
        use ast::Operation as Written;
        let (position, column) = scope.value_column(&assignment.column, "SET")?;
        let whole = ColumnSpec::of(scope.table, column);
        let has_elements = column.ty.is_collection() && column.ty.is_multi_cell();
        let (change, value, receiver) = match (&assignment.operation, &column.ty) {
            (Written::Set(value), _) => return Operation::set(&column.name, value, scope),
            (Written::Add(value), Type::Counter) => (Change::Count(1), value, whole),
            (Written::Subtract(value), Type::Counter) => (Change::Count(-1), value, whole),
            (Written::Add(value), _) if has_elements => (Change::Append, value, whole),
            (Written::Add(value), ty) => match functions::addition(ty).filter(|_| is_conditional) {
                Some(addition) => (Change::Add(addition), value, whole),
                None => return Err(unfit(column, "be added to", "a counter, or a collection")),
            },
            (Written::Subtract(keys), Type::Map { key, .. }) if has_elements => {
                (Change::Remove, keys, whole.with(whole.name.clone(), Type::set(Type::clone(key)).freeze()))
            }
            (Written::Subtract(value), _) if has_elements => (Change::Remove, value, whole),
            (Written::Subtract(_), _) => return Err(unfit(column, "be subtracted from", "a counter, or a collection")),
            (Written::Prepend(value), Type::List { .. }) if has_elements => (Change::Prepend, value, whole),
            (Written::Prepend(_), _) => return Err(unfit(column, "be prepended to", "a list")),
            (Written::SetElement(key, value), Type::List { .. } | Type::Map { .. }) if has_elements => {
                (Change::SetElement(scope.term(key, &whole.key_spec())?), value, whole.value_spec())
            }
            (Written::SetElement(..), _) => return Err(unfit(column, "have one element set", "a list or a map")),
            (Written::SetField(name, value), _) => {
                let (field, receiver) = cell_field(column, &whole, name)?;
                (Change::SetField(field), value, receiver)
            }
        };
        Ok(Operation { position, change, value: scope.term(value, &receiver)? })
    }

    /// One item between `DELETE` and `FROM`.
    pub fn delete(target: &Target, scope: &mut Scope<'_>) -> Result<Operation> {
        let (position, column) = scope.value_column(&target.column, "the columns of DELETE")?;
        let whole = ColumnSpec::of(scope.table, column);
        let change = match &target.part {
            Part::Whole => Change::Delete,
            Part::Element(key) if column.ty.is_collection() && column.ty.is_multi_cell() => {
                Change::DeleteElement(scope.term(key, &whole.key_spec())?)
            }
            Part::Element(_) => return Err(unfit(column, "have one element deleted", "a collection")),
            Part::Field(name) => Change::SetField(cell_field(column, &whole, name)?.0),
        };
        Ok(Operation { position, change, value: Term::from_value(None) })
    }

    /// Whether the operation needs the stored value of `column`, which is its column.
    pub fn reads(&self, column: &Column) -> bool {
        match self.change {
            Change::Count(_) | Change::Add(_) => true,
            Change::SetElement(_) | Change::DeleteElement(_) | Change::Remove => matches!(column.ty, Type::List { .. }),
            _ => false,
        }
    }

    /// Whether the operation does no more than write its value as the one cell of `column`, or that cell's tombstone.
    pub fn writes_one_cell(&self, column: &Column) -> bool {
        matches!(self.change, Change::Set | Change::Delete) && !column.ty.is_multi_cell()
    }

    /// Makes the change to `column` in one row.
    pub fn apply(&self, column: &Column, env: Env<'_>, row: &mut RowEdits<'_>) -> Result<()> {
        let evaluated = self.value.eval(env)?;
        let value = if let Evaluated::Bytes(value) = &evaluated { Some(&**value) } else { None };
        match (&self.change, value) {
            (Change::SetElement(key), _) => set_element(column, key.eval(env)?, &evaluated, row)?,
            (Change::DeleteElement(key), _) => match key.eval(env)? {
                Evaluated::Unset if !matches!(column.ty, Type::Map { .. }) => {}
                key => set_element(column, key, &Evaluated::Null, row)?,
            },
            _ if evaluated == Evaluated::Unset => {}
            (Change::Set, _) if column.ty.is_multi_cell() => {
                row.clear_before(column);
                add_parts(column, value.unwrap_or_default(), false, row);
            }
            (Change::Set | Change::Delete, _) => row.write(column, &[], value),
            (Change::SetField(position), _) => row.write(column, &cells::field_path(*position), value),
            (Change::Append | Change::Prepend | Change::Remove, None) => {}
            (Change::Append, Some(value)) => add_parts(column, value, false, row),
            (Change::Prepend, Some(value)) => add_parts(column, value, true, row),
            (Change::Remove, Some(value)) => remove(column, value, row),
            (Change::Count(sign), Some(amount @ [_, ..])) => {
                let amount = number::integer(amount).checked_mul(*sign);
                row.count(column, amount.ok_or_else(|| invalid!("{} cannot be subtracted from a counter", i64::MIN))?);
            }
            (Change::Add(addition), amount) => {
                let stored = row.current(column).next().map(|(_, stored)| stored);
                if let Some(sum) = addition.call(&[stored, amount], env)? {
                    row.write(column, &[], Some(&sum));
                }
            }
            (Change::Count(_), _) => return Err(invalid!("null cannot be added to {}", column.name)),
        }
        Ok(())
    }
}

fn unfit(column: &Column, action: &str, needed: &str) -> Error {
    invalid!("{} has type {}, so it cannot {action}: that takes {needed} that is not frozen", column.name, column.ty)
}

/// The position and the spec of a field of a user type that is not frozen.
fn cell_field(column: &Column, whole: &ColumnSpec, name: &str) -> Result<(usize, ColumnSpec)> {
    if column.ty.is_multi_cell() {
        whole.field(name)
    } else {
        Err(unfit(column, "have one field changed", "a user type"))
    }
}

/// Sets or deletes one element of a collection. The key must be valid even if the value is unset.
fn set_element(column: &Column, key: Evaluated<'_>, value: &Evaluated<'_>, row: &mut RowEdits<'_>) -> Result<()> {
    let key = key.required(format_args!("the element of {} to change", column.name))?;
    let bytes = if let Evaluated::Bytes(bytes) = value { &**bytes } else { &[] };
    let (path, cell) = match column.ty {
        Type::List { .. } => (list_path(column, &key, row)?, bytes.into()),
        _ => cells::keyed_cell(&column.ty, &key, bytes),
    };
    match value {
        Evaluated::Unset => {}
        Evaluated::Null => row.write(column, &path, None),
        Evaluated::Bytes(_) => row.write(column, &path, Some(&cell)),
    }
    Ok(())
}

/// The path of the element that is now at `index` of a list.
fn list_path(column: &Column, index: &[u8], row: &RowEdits<'_>) -> Result<Vec<u8>> {
    ensure!(!index.is_empty(), "a list index cannot be empty");
    let (index, size) = (number::integer(index), || row.current(column).count());
    let element = usize::try_from(index).ok().and_then(|index| row.current(column).nth(index));
    let missing = || invalid!("List index {index} out of bound: {} has {} elements", column.name, size());
    element.map(|(path, _)| path.to_vec()).ok_or_else(missing)
}

/// Writes a cell for each element or field of `value`.
fn add_parts(column: &Column, value: &[u8], in_front: bool, row: &mut RowEdits<'_>) {
    let mut keyed = |key, value| {
        let (path, cell) = cells::keyed_cell(&column.ty, key, value);
        row.write(column, &path, Some(&cell));
    };
    match column.ty {
        Type::Set { .. } => packed::elements(value).for_each(|element| keyed(element, &[])),
        Type::Map { .. } => packed::entries(value).for_each(|(key, value)| keyed(key, value)),
        Type::List { .. } => {
            for (position, element) in row.list_positions(packed::count(value), in_front).zip(packed::elements(value)) {
                row.write(column, &cells::list_path(position), Some(element));
            }
        }
        _ => {
            for (position, field) in packed::components(value).enumerate().filter(|(_, field)| field.is_some()) {
                row.write(column, &cells::field_path(position), field);
            }
        }
    }
}

fn remove(column: &Column, unwanted: &[u8], row: &mut RowEdits<'_>) {
    let paths: Vec<_> = if let Type::List { .. } = column.ty {
        let unwanted: HashSet<_> = packed::elements(unwanted).collect();
        let found = row.current(column).filter(|(_, element)| unwanted.contains(element));
        found.map(|(path, _)| path.to_vec()).collect()
    } else {
        packed::elements(unwanted).map(|key| cells::element_path(&column.ty, key)).collect()
    };
    paths.iter().for_each(|path| row.write(column, path, None));
}
