//! What a `SELECT` gives for each row, or for each group of rows.
//!
//! A group is folded row by row: into the value of each aggregate, and into the first value of each column that is read
//! outside an aggregate. The selectors are then evaluated over those values.

use std::borrow::Cow;

use super::expression::Expression;
use super::row::RowView;
use super::selector::{Input, Op, Selector};
use super::size::check_size;
use crate::functions::Accumulator;
use crate::masks::MaskCall;
use crate::restrictions::Binder;
use crate::schema::Table;
use crate::syntax::ast;
use crate::term::{ColumnSpec, Env};
use crate::types::{Type, json, packed};
use crate::{Result, ensure};

const MAX_SELECTORS: usize = u16::MAX as usize;

#[derive(Clone, Debug)]
pub(super) struct Selection {
    outputs: Vec<Selector>,
    /// The aggregates and bare columns that a group is folded into.
    folds: Vec<Selector>,
    is_aggregate: bool,
    /// Whether every output is a bare column.
    is_plain: bool,
    /// The outputs' names and types, if they are to be written as one JSON object.
    json: Option<Vec<ColumnSpec>>,
}

/// The running state of one group.
pub(super) struct Folds {
    states: Vec<Fold>,
    has_rows: bool,
}

enum Fold {
    First(Option<Vec<u8>>),
    Aggregate(Accumulator),
}

impl Selection {
    /// The selection of a statement, and the columns of its result.
    pub fn prepare(select: &ast::Select, binder: &mut Binder<'_>) -> Result<(Self, Vec<ColumnSpec>)> {
        ensure!(select.selectors.len() <= MAX_SELECTORS, "a statement can select at most {MAX_SELECTORS} values");
        let (mut outputs, mut specs) = (Vec::new(), Vec::new());
        let table = binder.spec("[json]", Type::Text);
        for (position, column) in binder.table.columns().iter().enumerate().filter(|_| select.selectors.is_empty()) {
            outputs.push(Selector::leaf(Op::Column(position)));
            specs.push(table.with(column.name.as_str(), column.ty.clone()));
        }
        for selector in &select.selectors {
            let typed = Expression::resolve(&selector.selectable, binder)?.build(None, binder)?;
            specs.push(table.with(selector.alias.as_deref().unwrap_or(&typed.name), typed.ty));
            outputs.push(typed.selector);
        }
        let this = Self {
            is_aggregate: outputs.iter().any(Selector::has_aggregate),
            is_plain: outputs.iter().all(|output| matches!(output.op, Op::Column(_))),
            outputs,
            folds: Vec::new(),
            json: select.json.then(|| std::mem::replace(&mut specs, vec![table])),
        };
        Ok((this, specs))
    }

    /// The selection for readers without `UNMASK`. Call this before [`Self::prepare_folds`].
    pub fn masked(&self, table: &Table) -> Result<Self> {
        fn mask(selector: &mut Selector, table: &Table) -> Result<()> {
            match selector.op {
                Op::Column(position) => {
                    if let Some(mask) = MaskCall::of(table, &table.columns()[position])? {
                        *selector = Selector { op: Op::Mask(mask), args: vec![selector.clone()] };
                    }
                    Ok(())
                }
                Op::Metadata(_) => Ok(()),
                _ => selector.args.iter_mut().try_for_each(|arg| mask(arg, table)),
            }
        }
        let mut masked = Self { is_plain: false, ..self.clone() };
        masked.outputs.iter_mut().try_for_each(|output| mask(output, table)).map(|()| masked)
    }

    /// Rewrites the outputs to be evaluated over groups instead of rows.
    pub fn prepare_folds(&mut self) {
        fn lift(selector: &mut Selector, folds: &mut Vec<Selector>) {
            if selector.is_aggregate() || matches!(selector.op, Op::Column(_) | Op::Metadata(_)) {
                folds.push(std::mem::replace(selector, Selector::leaf(Op::Folded(folds.len()))));
            }
            selector.args.iter_mut().for_each(|arg| lift(arg, folds));
        }
        self.outputs.iter_mut().for_each(|output| lift(output, &mut self.folds));
    }

    pub fn is_aggregate(&self) -> bool {
        self.is_aggregate
    }

    /// Whether the selection holds the literal of a map or a user type. Cassandra takes those to read columns of every
    /// kind.
    pub fn has_keyed_literal(&self) -> bool {
        self.outputs
            .iter()
            .any(|output| output.any(&|it| matches!(it.op, Op::Compose(Type::Map { .. } | Type::Udt { .. }))))
    }

    /// The positions of the columns that the selection reads.
    pub fn columns(&self) -> Vec<usize> {
        self.outputs.iter().chain(&self.folds).flat_map(Selector::columns).collect()
    }

    #[inline]
    pub fn check_values(&self, env: Env<'_>) -> Result<()> {
        if self.is_plain {
            return Ok(());
        }
        self.outputs.iter().chain(&self.folds).try_for_each(|selector| selector.check_values(env))
    }

    /// Appends the cells of one row of the result.
    #[inline]
    pub fn write(&self, input: Input<'_, '_>, env: Env<'_>, out: &mut Vec<u8>) -> Result<()> {
        if let Some(specs) = &self.json {
            return self.write_json(specs, input, env, out);
        }
        let start = out.len();
        for output in &self.outputs {
            check_size(out.len() - start)?;
            match (&output.op, input) {
                (Op::Column(position), Input::Row(row)) => row.append(*position, out)?,
                _ => packed::put(out, output.eval(input, env)?.as_deref()),
            }
        }
        Ok(())
    }

    fn write_json(&self, specs: &[ColumnSpec], input: Input<'_, '_>, env: Env<'_>, out: &mut Vec<u8>) -> Result<()> {
        let mut object = String::new();
        for (output, spec) in self.outputs.iter().zip(specs) {
            check_size(object.len())?;
            object.push_str(if object.is_empty() { "{" } else { ", " });
            json::write_name(&spec.name, &mut object);
            object.push_str(": ");
            spec.ty.write_json(output.eval(input, env)?.as_deref(), &mut object)?;
        }
        object.push('}');
        packed::put(out, Some(object.as_bytes()));
        Ok(())
    }

    /// A group without rows.
    pub fn start_folds(&self) -> Folds {
        let start = |fold: &Selector| match &fold.op {
            Op::Call(function) => function.accumulator().map_or(Fold::First(None), Fold::Aggregate),
            _ => Fold::First(None),
        };
        Folds { states: self.folds.iter().map(start).collect(), has_rows: false }
    }

    /// Adds a row to a group.
    pub fn fold(&self, folds: &mut Folds, row: &RowView<'_>, env: Env<'_>) -> Result<()> {
        let mut bytes = 0;
        for (fold, state) in self.folds.iter().zip(&mut folds.states) {
            let value = match (&state, fold.args.first()) {
                (Fold::First(_), _) if folds.has_rows => continue,
                (Fold::First(_), _) => fold.eval(Input::Row(row), env)?,
                (Fold::Aggregate(_), Some(arg)) => arg.eval(Input::Row(row), env)?,
                (Fold::Aggregate(_), None) => None,
            };
            bytes += value.as_ref().map_or(0, |value| value.len());
            check_size(bytes)?;
            match state {
                Fold::First(first) => *first = value.map(Cow::into_owned),
                Fold::Aggregate(total) => total.add(value.as_deref())?,
            }
        }
        folds.has_rows = true;
        Ok(())
    }
}

impl Folds {
    /// The values that the outputs are evaluated over.
    pub fn finish(self) -> Result<Vec<Option<Vec<u8>>>> {
        let finish = |state| match state {
            Fold::First(value) => Ok(value),
            Fold::Aggregate(total) => total.finish(),
        };
        self.states.into_iter().map(finish).collect()
    }
}
