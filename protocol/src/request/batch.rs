//! BATCH: several writes in one request.
//!
//! A batch's values are always bound by position. The specification has a flag for names, but puts it after the values
//! that it would describe, and no server honours it.

use super::{Parameters, Values};
use crate::notation::Reader;
use crate::{Malformed, Version};

/// A BATCH request.
#[derive(Clone, Debug)]
pub struct Batch<'a> {
    /// The batch's type.
    pub kind: BatchKind,
    /// The statements, in order.
    pub entries: Vec<BatchEntry<'a>>,
    /// The parameters of all the statements. The values are with each entry, not here.
    pub parameters: Parameters<'a>,
}

/// The type of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    /// `BEGIN BATCH`.
    Logged,
    /// `BEGIN UNLOGGED BATCH`.
    Unlogged,
    /// `BEGIN COUNTER BATCH`.
    Counter,
}

/// A statement in a batch, with its values.
#[derive(Clone, Debug)]
pub struct BatchEntry<'a> {
    /// The statement.
    pub statement: BatchStatement<'a>,
    /// The statement's values.
    pub values: Values<'a>,
}

/// How a batch names a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchStatement<'a> {
    /// By its text.
    Text(&'a str),
    /// By the id it was prepared under.
    Prepared(&'a [u8]),
}

impl<'a> Batch<'a> {
    pub(super) fn decode(body: &mut Reader<'a>, version: Version) -> Result<Self, Malformed> {
        let kind = match body.byte()? {
            0 => BatchKind::Logged,
            1 => BatchKind::Unlogged,
            2 => BatchKind::Counter,
            other => return Err(Malformed::BatchType(other)),
        };
        let entries = body.list(|body| {
            let statement = match body.byte()? {
                0 => BatchStatement::Text(body.long_string()?),
                1 => BatchStatement::Prepared(body.short_bytes()?),
                other => return Err(Malformed::BatchStatement(other)),
            };
            Ok(BatchEntry { statement, values: Values::decode(body, version, false)? })
        })?;
        Ok(Self { kind, entries, parameters: Parameters::decode(body, version)? })
    }
}
