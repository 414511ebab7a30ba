//! Evaluates terms whose values are all kept, such as those of an `IN` list. Each may be large, so they share a limit.

use std::borrow::Cow;

use super::{Env, Evaluated, Term};
use crate::Result;
use crate::types::check_value_size;

/// Evaluates terms, and limits the bytes computed in total. Constants and bound values are borrowed, and cost nothing.
#[derive(Default)]
pub struct EvalBudget(usize);

impl EvalBudget {
    /// Like [`Term::eval`].
    #[inline]
    pub fn eval<'a>(&mut self, term: &'a Term, env: Env<'a>) -> Result<Evaluated<'a>> {
        let value = term.eval(env)?;
        if let Evaluated::Bytes(Cow::Owned(computed)) = &value {
            self.0 += computed.len();
            check_value_size(self.0)?;
        }
        Ok(value)
    }
}
