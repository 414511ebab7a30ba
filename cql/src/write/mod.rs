//! `INSERT`, `UPDATE`, `DELETE` and batches of them. None is supported yet.

use crate::engine::{Context, Outcome};
use crate::schema::Schema;
use crate::syntax::ast::{self, BatchKind};
use crate::term::{Value, Variables};
use crate::{Error, Result, invalid};

pub(crate) enum Write {}
pub(crate) enum Batch {}

fn unsupported() -> Error {
    invalid!("writes are not supported yet")
}

impl Write {
    pub fn prepare(_: &ast::Modification, _: &Schema, _: Option<&str>, _: &mut Variables) -> Result<Self> {
        Err(unsupported())
    }

    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        match *self {}
    }
}

impl Batch {
    pub fn prepare(_: &ast::Batch, _: &Schema, _: Option<&str>, _: &mut Variables) -> Result<Self> {
        Err(unsupported())
    }

    pub fn partition_key_markers(&self) -> Option<Vec<u16>> {
        match *self {}
    }

    pub async fn execute(&self, _: &Context<'_>) -> Result<Outcome> {
        match *self {}
    }
}

pub(crate) async fn execute(write: &Write, _: &Context<'_>) -> Result<Outcome> {
    match *write {}
}

pub(crate) async fn execute_batch(_: BatchKind, _: &[(&Write, &[Value<'_>])], _: &Context<'_>) -> Result<Outcome> {
    Err(unsupported())
}
