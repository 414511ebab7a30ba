//! Functions of one collection: its keys, its values, its size, and the aggregates of its elements.

use super::resolve::Generic;
use super::{Function, aggregate};
use crate::types::{Type, packed};
use crate::{Result, ensure, invalid};

/// `map_keys` and `map_values`.
pub(super) fn map_part(call: &Generic<'_>) -> Result<Function> {
    let map = call.only_type()?;
    let Type::Map { key, value, .. } = &map else { return Err(invalid!("{} takes a map, not a {map}", call.name)) };
    let (first, returns) =
        if call.name == "map_keys" { (0, Type::set(Type::clone(key))) } else { (1, Type::list(Type::clone(value))) };
    Ok(Function::strict(call.name, &[map], returns.freeze(), move |_, map| {
        Ok(packed::pack_collection(packed::count(map[0]), packed::elements(map[0]).skip(first).step_by(2)))
    }))
}

pub(super) fn count(call: &Generic<'_>) -> Result<Function> {
    let ty = call.only_type()?;
    ensure!(ty.is_collection(), "{} takes a collection, not a {ty}", call.name);
    Ok(Function::strict(call.name, &[ty], Type::Int, |_, value| Ok((packed::count(value[0]) as i32).to_be_bytes())))
}

/// `collection_min`, `collection_max`, `collection_sum` and `collection_avg`.
pub(super) fn aggregate(call: &Generic<'_>) -> Result<Function> {
    let ty = call.only_type()?;
    let (Type::List { element, .. } | Type::Set { element, .. }) = &ty else {
        return Err(invalid!("{} takes a list or a set, not a {ty}", call.name));
    };
    let (name, element) = (call.name.trim_start_matches("collection_"), Type::clone(element));
    ensure!(matches!(name, "min" | "max") || element.is_numeric(), "{} takes numbers, not a {ty}", call.name);
    let start = aggregate::over(name, element.clone()).accumulator().expect("it is an aggregate");
    Ok(Function::scalar(call.name, &[ty], element, move |call| {
        let Some(collection) = call.argument(0) else { return Ok(None) };
        let mut accumulator = start.clone();
        // The lists that `ttl` and `writetime` make may hold nulls.
        packed::components(collection.get(4..).unwrap_or_default()).try_for_each(|element| accumulator.add(element))?;
        accumulator.finish()
    }))
}
