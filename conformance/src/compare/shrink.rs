//! Cuts the steps before a difference down to those that it needs.

use anyhow::Result;

use super::pair::{Answers, SessionPair, Verdict};
use crate::generate::{Statement, Step};

/// Each trial truncates the tables, which is slow on Cassandra.
const MAX_TRIALS: usize = 80;

/// Returns the part of `writes` after which `statement` still differs, and its answers then.
/// Returns nothing if it does not differ again. Leaves the tables with any rows.
pub(super) fn shrink(
    pair: &mut SessionPair,
    writes: &[Step],
    statement: &Statement,
) -> Result<Option<(Vec<Step>, Answers)>> {
    let mut trial = |steps: &[Step]| -> Result<Option<Answers>> {
        if !pair.clear()? {
            return Ok(None);
        }
        for step in steps {
            pair.step(step)?;
        }
        Ok(if let Verdict::Different(answers) = pair.statement(statement)? { Some(answers) } else { None })
    };
    if let Some(answers) = trial(&[])? {
        return Ok(Some((Vec::new(), answers)));
    }
    let Some(mut answers) = trial(writes)? else { return Ok(None) };
    let mut steps = writes.to_vec();
    let (mut start, mut length) = (0, steps.len().div_ceil(2));
    for _ in 0..MAX_TRIALS {
        if start >= steps.len() {
            if length <= 1 {
                break;
            }
            (start, length) = (0, length.min(steps.len()).div_ceil(2));
        }
        let without = [&steps[..start], &steps[steps.len().min(start + length)..]].concat();
        match trial(&without)? {
            Some(still) => (steps, answers) = (without, still),
            None => start += length,
        }
    }
    Ok(Some((steps, answers)))
}
