//! `token`: where a partition key of the statement's table lies on the ring.

use terrace_storage::Token;

use super::Function;
use super::resolve::Generic;
use crate::Result;
use crate::keys;
use crate::types::Type;

pub(super) fn token(call: &Generic<'_>) -> Result<Function> {
    let table = call.schema.keyspace(&call.table.keyspace)?.table(&call.table.table)?;
    let parameters: Vec<Type> = table.partition_key().iter().map(|column| column.ty.clone()).collect();
    Ok(Function::scalar(call.name, &parameters, Type::BigInt, |call| {
        let token = match call.arguments.iter().copied().collect::<Option<Vec<_>>>().as_deref() {
            None => return Ok(None),
            Some([[]]) => Token::MIN,
            Some([key]) => Token::of(key),
            Some(values) => Token::of(&keys::composite(values)),
        };
        Ok(Some(token.0.to_be_bytes().into()))
    }))
}
