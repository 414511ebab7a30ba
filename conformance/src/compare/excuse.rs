//! The differences that `docs/compatibility.md` lists. They are counted, but do not fail a comparison.

use super::pair::Answers;
use crate::client::ErrorCode;
use crate::generate::Statement;
use crate::golden::Outcome;

/// A known reason for a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Excuse {
    InternalError,
    Paging,
}

impl Excuse {
    pub fn find(_statement: &Statement, answers: &Answers) -> Option<Self> {
        (broke_down(&answers.expected) && !broke_down(&answers.actual)).then_some(Self::InternalError)
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::InternalError => "Cassandra failed with an internal error",
            Self::Paging => "Cassandra's paged answer is not its unpaged one, which Terrace gave",
        }
    }
}

/// Whether the server failed to give an answer.
pub(super) fn broke_down(outcome: &Outcome) -> bool {
    outcome.code().is_some_and(ErrorCode::blames_server)
}
