//! Terms: the expressions that stand for values, typed by what receives them.
//!
//! `infer` finds the types that an expression can have, `prepare` turns it into a [`Term`] of one and collects its bind
//! markers (`variables`), and `eval` gives its value for one execution. `eval_budget` limits many values together.

mod eval;
mod eval_budget;
mod infer;
mod prepare;
#[cfg(test)]
mod tests;
mod variables;

pub use eval::{Evaluated, Term};
pub use eval_budget::EvalBudget;
pub use infer::common_type;
pub use variables::Variables;

pub use crate::binding::{Assignable, ColumnSpec, Env, Fit, Value};
pub use crate::compat::term::*;
