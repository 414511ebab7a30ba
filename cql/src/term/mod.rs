//! Terms: the expressions that stand for values, typed by what receives them.
//!
//! `fit` says whether an expression can have a type, `prepare` turns it into a [`Term`] of that type and collects its
//! bind markers (`variables`), and `eval` gives its value for one execution. `held` limits many values together.

mod eval;
mod held;
mod infer;
mod prepare;
#[cfg(test)]
mod tests;
mod variables;

pub use eval::{Evaluated, Term};
pub use held::Held;
pub use infer::common_type;
pub use variables::Variables;

pub use crate::binding::{Assignable, ColumnSpec, Env, Fit, Value};
