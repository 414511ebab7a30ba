//! `USING TIMESTAMP` and `USING TTL`.

use terrace_storage::Timestamp;

use crate::schema::MAX_TTL;
use crate::schema::{Schema, Table};
use crate::syntax::ast;
use crate::term::{ColumnSpec, Env, Evaluated, Term, Variables};
use crate::types::{Type, number};
use crate::{Result, ensure};

/// A prepared `USING` clause.
#[derive(Debug, Default)]
pub(super) struct Using {
    timestamp: Option<Term>,
    ttl: Option<Term>,
}

impl Using {
    /// `owner` gives the keyspace and the table that its markers are said to belong to.
    pub fn prepare(
        using: &ast::Using,
        owner: &ColumnSpec,
        schema: &Schema,
        variables: &mut Variables,
    ) -> Result<Using> {
        let mut prepare = |term: &Option<ast::Term>, name: &str, ty| {
            term.as_ref().map(|term| Term::prepare(term, &owner.with(name, ty), schema, variables)).transpose()
        };
        Ok(Using {
            timestamp: prepare(&using.timestamp, "[timestamp]", Type::BigInt)?,
            ttl: prepare(&using.ttl, "[ttl]", Type::Int)?,
        })
    }

    pub fn has_timestamp(&self) -> bool {
        self.timestamp.is_some()
    }

    pub fn has_marker(&self) -> bool {
        self.timestamp.iter().chain(&self.ttl).any(|term| term.marker_index().is_some())
    }

    pub fn has_ttl(&self) -> bool {
        self.ttl.is_some()
    }

    /// The timestamp, unless there is none or it is unset.
    pub fn timestamp(&self, env: Env<'_>) -> Result<Option<Timestamp>> {
        let value = match &self.timestamp {
            Some(term) => term.eval(env)?,
            None => Evaluated::Unset,
        };
        if value == Evaluated::Unset {
            return Ok(None);
        }
        let value = value.required("the timestamp")?;
        ensure!(!value.is_empty(), "a timestamp cannot be empty");
        Ok(Some(number::integer(&value)))
    }

    /// The time to live in seconds; zero for none. Null means none, and unset means the table's default.
    pub fn ttl(&self, table: &Table, env: Env<'_>) -> Result<u32> {
        let ttl = match self.ttl.as_ref().map(|term| term.eval(env)).transpose()? {
            None | Some(Evaluated::Unset) => table.options.default_time_to_live.into(),
            Some(Evaluated::Null) => 0,
            Some(Evaluated::Bytes(value)) => number::integer(&value),
        };
        ensure!((0..=MAX_TTL).contains(&ttl), "a TTL is from 0 to {MAX_TTL} seconds (20 years), not {ttl}");
        Ok(ttl as u32)
    }
}
