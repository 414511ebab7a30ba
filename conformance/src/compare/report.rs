//! The counts of a comparison.

use std::collections::BTreeMap;
use std::fmt;

use super::known_differences::KnownDifference;
use super::pair::Answers;
use crate::golden::Outcome;

/// What a comparison has found so far.
#[derive(Debug, Default)]
pub struct Report {
    pub(super) schemas: usize,
    pub(super) statements: usize,
    /// Statements that both servers refused with the same code.
    pub(super) refused: usize,
    /// Statements for which both returned the same rows, and at least one.
    pub(super) with_rows: usize,
    /// Cases given up because the servers could not be brought back to the same data.
    pub(super) abandoned: usize,
    pub(super) known: BTreeMap<KnownDifference, usize>,
    /// The number of differences of each kind.
    pub(super) differences: BTreeMap<String, usize>,
}

impl Report {
    /// Whether every difference has a known reason.
    pub fn is_clean(&self) -> bool {
        self.differences.is_empty()
    }

    /// Whether there was no difference at all.
    pub fn is_identical(&self) -> bool {
        self.is_clean() && self.known.is_empty()
    }
}

/// Names the kind of a difference, so that many with one cause are shown once.
pub(super) fn kind(statement: &str, answers: &Answers) -> String {
    let class = |outcome: &Outcome| match &outcome.error {
        Some((code, message)) => {
            let plain = message.split(' ').filter(|word| word.chars().all(|letter| letter.is_ascii_alphabetic()));
            format!("{code} ({})", plain.take(4).collect::<Vec<_>>().join(" "))
        }
        None => "an answer".to_owned(),
    };
    let (expected, actual) = (&answers.expected, &answers.actual);
    let verb = statement.split(' ').next().unwrap_or_default();
    if expected.error.is_some() || actual.error.is_some() {
        return format!("{} in place of {}", class(actual), class(expected));
    }
    let headings = |outcome: &Outcome| outcome.text.lines().nth(1).map(|line| line.replace(' ', ""));
    let what = match () {
        () if headings(expected) != headings(actual) => "columns or markers",
        () if expected.text.lines().count() != actual.text.lines().count() => "rows",
        () => "values",
    };
    format!("{verb} gave other {what}")
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { schemas, statements, refused, with_rows, abandoned, .. } = self;
        writeln!(f, "{statements} statements over {schemas} schemas ({abandoned} cut short)")?;
        writeln!(
            f,
            "{with_rows:>7} returned the same rows, at least one\n{refused:>7} were refused with the same code"
        )?;
        for (known, count) in &self.known {
            writeln!(f, "{count:>7} known: {}", known.0)?;
        }
        for (kind, count) in &self.differences {
            writeln!(f, "{count:>7} DIFFERENT: {kind}")?;
        }
        write!(f, "{} differences without a known reason", self.differences.values().sum::<usize>())
    }
}
